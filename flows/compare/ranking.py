"""Rank the variants on each score, against the microphone and against the leader."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rcscme.flows.report.measures import MEASURES, Measure
from rcscme.metrics.intervals import Interval, interval
from rcscme.metrics.totals import CHARACTER, WORD, share_of, unit_of
from rcscme.storage.output.rows import Row

# The first of these that can be had ranks the variants. A variant within the margin is nearly as good.
MARGINS = {"wer": 1.0, "sdr": 0.5, "stoi": 0.01, "si_sdr": 0.5, "dnsmos": 0.05}
FEWEST_TO_MATCH = 10  # recordings; on fewer, two variants agree by chance too often


@dataclass(frozen=True)
class Entry:
    """One variant's place in a table."""

    score: float
    microphone: float
    against_microphone: Interval
    against_leader: Interval | None  # None for the leader itself


@dataclass(frozen=True)
class ScoreTable:
    """One score, over the recordings that have it from every variant that has it at all."""

    measure: Measure
    recordings: int
    margin: float
    entries: Mapping[str, Entry]

    @property
    def microphone(self) -> float:
        return next(iter(self.entries.values())).microphone

    def is_nearly_as_good(self, variant: str) -> bool:
        """Tell whether the whole interval of a variant's loss against the leader lies within the margin."""
        gap = self.entries[variant].against_leader
        if gap is None or gap.margin is None or self.recordings < FEWEST_TO_MATCH:
            return False
        return abs(gap.mean) + gap.margin <= self.margin


@dataclass(frozen=True)
class Ranking:
    tables: Sequence[ScoreTable]  # the first one ranks
    order: Sequence[str]  # of the variants, the leader first
    tied: Sequence[str]  # the leader, and those that the sample cannot tell from it; empty without a score

    @property
    def leader(self) -> str | None:
        return self.tied[0] if self.tied else None

    @property
    def best(self) -> str | None:
        """The leader, if its lead over every other variant is clear."""
        return self.leader if len(self.tied) == 1 else None


def rank(rows: Mapping[str, Sequence[Row]], rank_by: str | None = None) -> Ranking:
    """Rank variants by their rows, which are of the same recordings in the same order."""
    names = sorted(MARGINS, key=lambda name: name != rank_by)
    columns = [(name, *each) for name in names for each in _by_measure(rows, name)]
    if not columns:
        return Ranking((), list(rows), ())
    _, measure, shares = columns[0]
    ranked = sorted(shares, key=lambda name: -measure.gain(shares[name][0].sum() / shares[name][2].sum()))
    tables = [_table(measure, MARGINS[name], found, ranked[0]) for name, measure, found in columns]
    gaps = {variant: tables[0].entries[variant].against_leader for variant in ranked}
    tied = [variant for variant, gap in gaps.items() if gap is None or not gap.excludes_zero]
    return Ranking(tables, [*ranked, *(variant for variant in rows if variant not in shares)], tied)


def input_scores(scores: Mapping[str, float]) -> dict[str, float]:
    """Recover the microphone's scores against the reference, which a row holds only as improvements.

    >>> input_scores({"sdr": 12.0, "sdr_improvement": 9.0})
    {'input_sdr': 3.0}
    """
    improved = (name for name in MARGINS if f"{name}_improvement" in scores)
    return {f"input_{name}": scores[name] - scores[f"{name}_improvement"] for name in improved}


def _by_measure(rows: Mapping[str, Sequence[Row]], name: str) -> list[tuple[Measure, dict[str, np.ndarray]]]:
    """Gather one score. Errors in words and in characters make two measures, the commoner first."""
    if name != "wer":
        found = [(MEASURES[name], _common_shares(rows, name))]
    else:
        words, characters = (_common_shares(rows, name, unit) for unit in (WORD, CHARACTER))
        # Where all rows count characters, they fill the columns of WER.
        cer = MEASURES["cer"] if words else replace(MEASURES["cer"], name="wer")
        found = [(MEASURES[name], words), (cer, characters)]
    return sorted((each for each in found if each[1]), key=lambda each: -next(iter(each[1].values())).size)


def _common_shares(
    rows: Mapping[str, Sequence[Row]], name: str, unit: str | None = None
) -> dict[str, np.ndarray]:
    """Return, by variant, the output's amounts, the microphone's amounts and the recordings' weights."""

    def shares(row: Row) -> tuple[float, float, float]:
        scores = row.scores | input_scores(row.scores)
        after, before = share_of(scores, name), share_of(scores, f"input_{name}")
        return (after[0], *before) if after and before and unit in (None, unit_of(scores)) else (np.nan,) * 3

    every = {
        variant: np.array([shares(row) for row in own]).reshape(-1, 3).T for variant, own in rows.items()
    }
    scored = {variant: found for variant, found in every.items() if not np.isnan(found).all()}
    common = np.all([~np.isnan(found[0]) for found in scored.values()], axis=0)
    return {variant: found[:, common] for variant, found in scored.items() if found[2, common].sum() > 0}


def _table(measure: Measure, margin: float, shares: Mapping[str, np.ndarray], leader: str) -> ScoreTable:
    entries = {}
    for variant, (after, before, weights) in shares.items():
        has_rival = variant != leader and leader in shares
        entries[variant] = Entry(
            score=float(after.sum() / weights.sum()),
            microphone=float(before.sum() / weights.sum()),
            against_microphone=interval(after - before, weights),
            against_leader=interval(after - shares[leader][0], weights) if has_rival else None,
        )
    return ScoreTable(measure, len(weights), margin, entries)
