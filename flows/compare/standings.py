"""How the variants stand on each score: against the microphone, and against the best variant."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rcscme.flows.report.measures import JUDGED, SCORES, Measure
from rcscme.metrics.intervals import Interval, interval
from rcscme.metrics.totals import share_of
from rcscme.storage.output.rows import Row

# The first of these that can be had ranks the variants.
METRICS = {
    name: next(measure for measure in (*JUDGED, *SCORES) if measure.name == name)
    for name in ("wer", "sdr", "stoi", "si_sdr", "dnsmos")
}


@dataclass(frozen=True)
class Standing:
    score: float
    microphone: float
    against_microphone: Interval
    against_best: Interval | None  # None for the best itself


@dataclass(frozen=True)
class Board:
    """One score, over the recordings that have it from every variant that has it at all."""

    measure: Measure
    recordings: int
    standings: Mapping[str, Standing]

    def gain(self, difference: float) -> float:
        return -difference if self.measure.lower_is_better else difference

    def verdict(self, difference: Interval) -> str:
        if not difference.excludes_zero:
            return "unclear"
        return "better" if self.gain(difference.mean) > 0 else "worse"


@dataclass(frozen=True)
class Standings:
    boards: Sequence[Board]  # the first one ranks
    order: Sequence[str]  # of the variants, best first
    tied: Sequence[str]  # the leader, and those that the sample cannot tell from it; empty without a score

    @property
    def best(self) -> str | None:
        return self.tied[0] if len(self.tied) == 1 else None


def rank(rows: Mapping[str, Sequence[Row]], rank_by: str | None = None) -> Standings:
    """`rows` holds each variant's rows, for the same recordings in the same order."""
    names = sorted(METRICS, key=lambda name: name != rank_by)
    columns = {name: found for name in names if (found := _common_shares(rows, name))}
    if not columns:
        return Standings((), list(rows), ())
    ranking, shares = next(iter(columns.items()))
    sign = 1 if METRICS[ranking].lower_is_better else -1
    ranked = sorted(shares, key=lambda variant: sign * shares[variant][0].sum())
    boards = [_board(METRICS[name], found, ranked[0]) for name, found in columns.items()]
    gaps = {variant: boards[0].standings[variant].against_best for variant in ranked}
    tied = [variant for variant, gap in gaps.items() if gap is None or not gap.excludes_zero]
    return Standings(boards, [*ranked, *(variant for variant in rows if variant not in shares)], tied)


def input_scores(scores: Mapping[str, float]) -> dict[str, float]:
    """The microphone's scores against the reference, which a row holds only as improvements."""
    improved = (name for name in METRICS if f"{name}_improvement" in scores)
    return {f"input_{name}": scores[name] - scores[f"{name}_improvement"] for name in improved}


def _common_shares(rows: Mapping[str, Sequence[Row]], name: str) -> dict[str, np.ndarray]:
    """By variant: the output's amounts, the microphone's amounts, and the weights of the recordings."""

    def shares(row: Row) -> tuple[float, float, float]:
        scores = row.scores | input_scores(row.scores)
        after, before = share_of(scores, name), share_of(scores, f"input_{name}")
        return (after[0], *before) if after and before else (np.nan,) * 3

    every = {
        variant: np.array([shares(row) for row in own]).reshape(-1, 3).T for variant, own in rows.items()
    }
    scored = {variant: found for variant, found in every.items() if not np.isnan(found).all()}
    common = np.all([~np.isnan(found[0]) for found in scored.values()], axis=0)
    return {variant: found[:, common] for variant, found in scored.items() if found[2, common].sum() > 0}


def _board(measure: Measure, shares: Mapping[str, np.ndarray], leader: str) -> Board:
    standings = {}
    for variant, (after, before, weights) in shares.items():
        has_rival = variant != leader and leader in shares
        standings[variant] = Standing(
            score=float(after.sum() / weights.sum()),
            microphone=float(before.sum() / weights.sum()),
            against_microphone=interval(after - before, weights),
            against_best=interval(after - shares[leader][0], weights) if has_rival else None,
        )
    return Board(measure, len(weights), standings)
