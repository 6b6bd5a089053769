"""Praat's TextGrid, long or short: a tier for each talker, and a labelled interval for each turn."""

import re
from collections import defaultdict
from collections.abc import Iterator

from rcscme.errors import InputError
from rcscme.storage.formats.times import Utterance
from rcscme.storage.text import Findings, first_few, trim

# Praat reads the quoted texts and the free-standing numbers. All else is there for people.
_TOKEN = re.compile(
    r'"(?P<text>[^"]*(?:""[^"]*)*)"|![^\n]*|\[[^\]\n"]*\]'
    r"|(?<![^\s=])(?P<number>[-+]?(?:[0-9]+(?:[.,][0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]{1,2})?)(?![^\s!])"
)
_PAUSES = frozenset({"", "sil", "<sil>", "[sil]", "sp", "<sp>", "<p:>", "silent", "<eps>"})
_NO_TALKER = re.compile(r"(?:.*[ _-])?(?:word|phone|phoneme|syllable|comment|note|noise)s?", re.IGNORECASE)
_NAMES_TALKERS = re.compile(r"(?:speaker|talker)s?", re.IGNORECASE)

# ELAN's users name a talker's tiers KIND@TALKER. An e-mail address has a dot in its second part.
_OF_A_TALKER = re.compile(r"(?P<kind>[^@]+)@(?P<talker>[^@.]+)")
_HOLDS_WORDS = re.compile(r"tx|te?xt|transcri.*|orth.*|utterances?|speech", re.IGNORECASE)
_LEAST_REPEATS = 3  # intervals whose times two talkers do not share by chance

_Interval = tuple[float, float, str]
_Tier = tuple[str, list[_Interval]]


def read_textgrid(location: str, text: str, name: str, findings: Findings) -> list[Utterance]:
    """Read the turns of the recording `name` from the tiers that are talkers'."""
    tiers = list(_interval_tiers(_Tokens(location, text)))
    naming = [tier for tier in tiers if _NAMES_TALKERS.fullmatch(tier[0])]
    # Under "speaker", labels that recur are the talkers' names, and labels that do not are their words.
    labels = [label for _, intervals in naming for _, _, label in intervals]
    if len(set(labels)) < len(labels) or (labels and not any(" " in label for label in labels)):
        used = naming
        utterances = [Utterance(name, *interval) for _, intervals in used for interval in intervals]
    else:
        talkers = _talkers([tier for tier in tiers if not _NO_TALKER.fullmatch(tier[0])])
        used = [tier for _, tier in talkers]
        utterances = [
            Utterance(name, start, end, talker, label)
            for talker, (_, intervals) in talkers
            for start, end, label in intervals
        ]
    unused = [tier[0] for tier in tiers if tier not in used]
    if unused and not used:
        raise InputError(
            f"{location} has only tiers that are no talker's: {first_few(unused)}. "
            "Give each talker a tier of their name, with an interval for each turn."
        )
    findings.add("Passed over TextGrid tiers that are no talker's turns", *unused)
    return utterances


def _talkers(tiers: list[_Tier]) -> list[tuple[str, _Tier]]:
    """Pair the talkers with their tiers, without those that depend on another, such as a translation."""
    names = {name for name, intervals in tiers if intervals}
    kinds: dict[str, list[_Tier]] = defaultdict(list)
    found = []
    for tier in tiers:
        if not (match := _OF_A_TALKER.fullmatch(tier[0])):
            found.append((tier[0], tier))
        elif tier[1] and match["talker"] not in names:
            kinds[match["talker"]].append(tier)
    for talker, own in kinds.items():
        spoken = next((tier for tier in own if _HOLDS_WORDS.fullmatch(tier[0].partition("@")[0])), own[0])
        found.append((talker if own[1:] else spoken[0], spoken))

    def is_named_after_another(talker: str) -> bool:
        return any(other != talker and other in re.split(r"[\W_]+", talker) for other in names)

    talkers, starts, ends = [], set[float](), set[float]()
    for talker, tier in sorted(found, key=lambda one: is_named_after_another(one[0])):
        own_starts, own_ends = {one[0] for one in tier[1]}, {one[1] for one in tier[1]}
        # A dependent tier repeats its parent's intervals, or divides them.
        repeats = own_starts - own_ends <= starts and own_ends - own_starts <= ends
        if not (tier[1] and repeats and (len(tier[1]) >= _LEAST_REPEATS or is_named_after_another(talker))):
            talkers.append((talker, tier))
            starts, ends = starts | own_starts, ends | own_ends
    return talkers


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


def _interval_tiers(tokens: _Tokens) -> Iterator[_Tier]:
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
            if (label := tokens.take("text")).lower() not in _PAUSES:
                intervals.append((start, end, " ".join(label.split())))
        if kind == "intervaltier":
            yield name or f"tier{tier + 1}", intervals
    tokens.finish()
