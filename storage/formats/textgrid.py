"""Praat's TextGrid, long or short: a tier for each talker, and a labelled interval for each turn."""

import re
from collections.abc import Iterator

from rcscme.errors import InputError
from rcscme.storage.formats.times import Utterance
from rcscme.storage.text import first_few, trim

# Praat reads the quoted texts and the free-standing numbers. All else is there for people.
_TOKEN = re.compile(
    r'"(?P<text>[^"]*(?:""[^"]*)*)"|![^\n]*|\[[^\]\n"]*\]'
    r"|(?<![^\s=])(?P<number>[-+]?(?:[0-9]+(?:[.,][0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]{1,2})?)(?![^\s!])"
)
_PAUSES = frozenset({"", "sil", "<sil>", "[sil]", "sp", "<sp>", "<p:>", "silent", "<eps>"})
_NO_TALKER = re.compile(r"(?:.*[ _-])?(?:word|phone|phoneme|syllable|comment|note|noise)s?", re.IGNORECASE)
_NAMES_TALKERS = re.compile(r"(?:speaker|talker)s?", re.IGNORECASE)

_Interval = tuple[float, float, str]


def read_textgrid(location: str, text: str, name: str) -> tuple[list[Utterance], list[str]]:
    """The turns of the recording `name`, and notes."""
    tiers = list(_interval_tiers(_Tokens(location, text)))
    naming = [tier for tier in tiers if _NAMES_TALKERS.fullmatch(tier[0])]
    # Under "speaker", labels that recur are the talkers' names, and labels that do not are their words.
    labels = [label for _, intervals in naming for _, _, label in intervals]
    if len(set(labels)) < len(labels) or (labels and not any(" " in label for label in labels)):
        used = naming
        utterances = [Utterance(name, *interval) for _, intervals in used for interval in intervals]
    else:
        used = [tier for tier in tiers if not _NO_TALKER.fullmatch(tier[0])]
        utterances = [
            Utterance(name, start, end, talker, label)
            for talker, intervals in used
            for start, end, label in intervals
        ]
    unused = [tier[0] for tier in tiers if tier not in used]
    if unused and not used:
        raise InputError(
            f"{location} has only tiers that are no talker's: {first_few(unused)}. "
            "Give each talker a tier of their name, with an interval for each turn."
        )
    return utterances, [f"Passed over TextGrid tiers that are no talker's: {first_few(unused)}."] * bool(
        unused
    )


class _Tokens:
    def __init__(self, location: str, text: str) -> None:
        self._location, self._text, self._position = location, text, 0
        self._tokens = (token for token in _TOKEN.finditer(text) if token.lastgroup)

    def take(self, kind: str) -> str:
        token = next(self._tokens, None)
        self._position = token.start() if token else len(self._text.rstrip())
        if token is None or token.lastgroup != kind:
            raise self.refusal(f"a {kind} is missing" if token else "it is cut off")
        return trim(token[kind].replace('""', '"'))

    def number(self) -> float:
        return float(self.take("number").replace(",", "."))

    def finish(self) -> None:
        if token := next(self._tokens, None):
            self._position = token.start()
            raise self.refusal("it has more intervals or tiers than it counts")

    def refusal(self, cause: str) -> InputError:
        line = self._text.count("\n", 0, self._position) + 1
        return InputError(
            f"{self._location}, line {line}, is not a valid TextGrid: {cause}. "
            "Save it from Praat as a text file."
        )


def _interval_tiers(tokens: _Tokens) -> Iterator[tuple[str, list[_Interval]]]:
    if not tokens.take("text").lower().startswith("ootextfile") or tokens.take("text").lower() != "textgrid":
        raise tokens.refusal("it holds another kind of object")
    _, _, count = tokens.number(), tokens.number(), tokens.number()
    for tier in range(int(count)):
        kind, name = tokens.take("text").lower(), tokens.take("text")
        _, _, size = tokens.number(), tokens.number(), tokens.number()
        intervals = []
        for _ in range(int(size)):
            start = tokens.number()
            end = tokens.number() if kind == "intervaltier" else start
            if end < start:
                raise tokens.refusal("an interval ends before it starts")
            if (label := tokens.take("text")).lower() not in _PAUSES:
                intervals.append((start, end, " ".join(label.split())))
        if kind == "intervaltier":
            yield name or f"tier{tier + 1}", intervals
    tokens.finish()
