"""Scores of a corpus from those of its recordings. Errors in characters are never added to those in words."""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, Protocol

from rcscme.metrics.intervals import LEVEL, interval
from rcscme.metrics.sdr import SCORE_NAMES

WORD, CHARACTER = "word", "character"
_NAMES = (*SCORE_NAMES, "wer", "input_wer", "dnsmos", "input_dnsmos")

Scores = Mapping[str, float]  # of one recording, by the columns of results.csv


class Scored(Protocol):
    """What is read here of a row of results.csv."""

    scores: dict[str, float]
    text: str | None
    hypothesis: str | None
    language: str | None


def unit_of(scores: Scores) -> str | None:
    """Tell whether a recording's `words` and `wer` count words or characters. None without a transcript."""
    return None if "words" not in scores else CHARACTER if "characters" in scores else WORD


def rate_name(unit: str | None) -> str:
    """Name the error rate in that unit."""
    return "CER" if unit == CHARACTER else "WER"


def share_of(scores: Scores, name: str) -> tuple[float, float] | None:
    """Return what a recording adds to the numerator and the denominator of a corpus's score, if anything."""
    if name.endswith("wer"):
        errors = scores.get(name.replace("wer", "word_errors"))
        return None if errors is None else (100 * errors, scores["words"])
    return (scores[name], 1) if name in scores else None


class Totals:
    """Sums over recordings. Where some count words and others characters, the WER is that of the words."""

    def __init__(self, scored: Iterable[Scores] = ()) -> None:
        # Columns of numbers, by score and unit. Arrays keep a million recordings small.
        self._shares = defaultdict[tuple[str, str | None], list[array]](lambda: [array("d"), array("d")])
        self._pairs = defaultdict[tuple[str, str | None], list[array]](lambda: [array("d") for _ in range(3)])
        for scores in scored:
            self.add(scores)

    def add(self, scores: Scores) -> None:
        for name in _NAMES if scores else ():
            if share := share_of(scores, name):
                key = name, unit_of(scores) if name.endswith("wer") else None
                for column, value in zip(self._shares[key], share, strict=True):
                    column.append(value)
                if before := share_of(scores, f"input_{name}"):
                    for column, value in zip(self._pairs[key], (before[0], *share), strict=True):
                        column.append(value)

    @property
    def unit(self) -> str:
        has_words = ("wer", WORD) in self._shares and any(self._shares["wer", WORD][1])
        return CHARACTER if ("wer", CHARACTER) in self._shares and not has_words else WORD

    def means(self) -> dict[str, float]:
        """Average each score over the recordings that have it. WER is all errors over all words."""
        found = {name: self._shares.get(self._key(name)) for name in _NAMES}
        return {name: math.fsum(of[0]) / sum(of[1]) for name, of in found.items() if of and any(of[1])}

    def change(self, name: str) -> dict[str, Any] | None:
        """Compare the output with the microphone in WER or DNSMOS, recording by recording."""
        befores, afters, weights = self._pairs.get(self._key(name), [array("d")] * 3)
        if not (total := sum(weights)):
            return None
        differences = [new - old for old, new in zip(befores, afters, strict=True)]
        change, sign = interval(differences, weights), -1 if name == "wer" else 1
        return {
            "input": math.fsum(befores) / total,
            "output": math.fsum(afters) / total,
            "change": change.mean,
            "interval": None if change.margin is None else list(change.bounds),
            "recordings": len(weights),
            "better": sum(sign * each > 0 for each in differences),
            "worse": sum(sign * each < 0 for each in differences),
        } | ({"words": round(total), "unit": self.unit} if name == "wer" else {})

    def error_rates(self) -> dict[str, Any] | None:
        """Return the change in WER or, where no microphone was scored, the output's WER alone."""
        if (change := self.change("wer")) or (rate := self.means().get("wer")) is None:
            return change
        words = self._shares[self._key("wer")][1]
        return {"output": rate, "recordings": len(words), "words": round(sum(words)), "unit": self.unit}

    def _key(self, name: str) -> tuple[str, str | None]:
        return name, self.unit if name.endswith("wer") else None


def corpus_scores(scored: Iterable[Scores]) -> dict[str, float]:
    """Average each score over the recordings that have it. WER is all errors over all words.

    >>> corpus_scores([{"words": 1, "word_errors": 1}, {"words": 9, "word_errors": 0}])
    {'wer': 10.0}
    """
    return Totals(scored).means()


def paired_changes(scored: Iterable[Scores]) -> dict[str, dict[str, Any]]:
    """Compare the output with the microphone in WER and DNSMOS, as `changes` of run.json holds it."""
    totals = Totals(scored)
    return {name: change for name in ("wer", "dnsmos") if (change := totals.change(name))}


def language_scores(rows: Iterable[Scored]) -> list[dict[str, Any]]:
    """List the error rates of each language, the largest first, as `languages` of run.json holds them."""
    groups = defaultdict[tuple[str | None, str], Totals](Totals)
    for row in rows:
        if unit := unit_of(row.scores):
            groups[row.language, unit].add(row.scores)
    found = [
        {"language": language} | rates
        for (language, _), totals in groups.items()
        if (rates := totals.error_rates())
    ]
    return sorted(found, key=lambda each: (-each["recordings"], each["language"] or "", each["unit"]))


def change_lines(
    changes: Mapping[str, Mapping[str, Any]], languages: Iterable[Mapping[str, Any]] = ()
) -> list[str]:
    """Put `changes` and `languages` of run.json into sentences. Several languages get a line each."""
    languages = list(languages)
    apart = [("wer", each) for each in languages] if len(languages) > 1 else []
    together = [(name, each) for name, each in changes.items() if name != "wer" or not apart]
    return [_change_line(name, each) for name, each in (*apart, *together)]


def _change_line(name: str, found: Mapping[str, Any]) -> str:
    label, sign, step, digits = (
        (rate_name(found.get("unit")), " %", " points", 1) if name == "wer" else ("DNSMOS", "", "", 2)
    )
    line = f"{found['language'] or 'Unknown language'}: {label}" if "language" in found else label
    if "change" in found:
        line += f" {found['input']:.{digits}f}{sign} at the microphone, "
        line += f"{found['output']:.{digits}f}{sign} enhanced: {found['change']:+z.{digits}f}{step}"
    else:
        line += f" {found['output']:.{digits}f}{sign}"
    if found.get("interval"):
        low, high = found["interval"]
        line += f" ({100 * LEVEL:g} % interval {low:+z.{digits}f} to {high:+z.{digits}f})"
    sizes = {found.get("unit", WORD): found.get("words"), "recording": found["recordings"]}
    return f"{line}, over {' in '.join(f'{n:,} {noun}' + 's' * (n != 1) for noun, n in sizes.items() if n)}."
