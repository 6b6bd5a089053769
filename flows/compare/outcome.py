"""What a comparison found, and the sentences that say so."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from rcscme.flows.compare.standings import Standings, rank
from rcscme.flows.compare.trial import Trial
from rcscme.flows.compare.variants import Variant
from rcscme.flows.report.measures import Measure
from rcscme.flows.summary import FOR_RECOGNITION
from rcscme.metrics.intervals import LEVEL, Interval
from rcscme.storage.output.rows import Row


@dataclass(frozen=True)
class VariantRun:
    variant: Variant
    rows: Sequence[Row]  # in the sample's order
    summary: Mapping[str, Any]  # its own run.json
    core_hours: float | None  # an estimate for the whole corpus

    @property
    def failed(self) -> list[Row]:
        return [row for row in self.rows if row.status == "failed"]


@dataclass(frozen=True)
class Outcome:
    trial: Trial
    runs: Mapping[str, VariantRun]  # by the variant's name

    @cached_property
    def standings(self) -> Standings:
        return rank({name: run.rows for name, run in self.runs.items()}, self.trial.rank_by)

    @property
    def command(self) -> str | None:
        """Of the best variant, if the sample shows one."""
        best = self.standings.best
        return best and self.trial.command(self.runs[best].variant)

    @property
    def verdict(self) -> list[str]:
        standings = self.standings
        if not standings.boards:
            return [
                "No score could be had, so the sample cannot tell the variants apart. Listen in the report."
            ]
        board, (leader, *rivals) = standings.boards[0], standings.tied
        label, standing = board.measure.label, board.standings[leader]
        if rivals:
            is_whole = len(self.trial.sample) == len(self.trial.whole.corpus.recordings)
            lines = [
                f"The sample cannot tell these variants apart by {label}: {'; '.join(standings.tied)}.",
                ("" if is_whole else "A larger --sample may separate them, and reuses this work. ")
                + "comparison.csv has the command for each variant.",
            ]
            costs = {name: hours for name in standings.tied if (hours := self.runs[name].core_hours)}
            # Smaller differences are within the noise of the timing.
            if costs and min(costs.values()) < max(costs.values()) / 2:
                lines.insert(
                    1, f"Of these, {min(costs, key=costs.__getitem__)} has the lowest estimated cost."
                )
        elif len(board.standings) > 1:
            second = standings.order[1]
            gap = difference(board.measure, board.standings[second].against_best)
            lines = [f"The best variant by {label} is {leader}. The next, {second}, differs by {gap}."]
        else:
            lines = [f"{leader} is the only variant with a score."]
        if all(
            board.verdict(board.standings[name].against_microphone) != "better" for name in standings.tied
        ):
            change = difference(board.measure, standing.against_microphone)
            lines.append(
                f"The sample does not show that {leader} beats the microphone: {label} changes by {change}."
            )
        if failed := self.runs[leader].failed:
            lines.append(f"{leader} failed on {len(failed):,} of the recordings, which its score leaves out.")
        return lines

    @property
    def problems(self) -> list[str]:
        """For each variant, how many recordings failed or lack a score, with the first cause."""
        lines = []
        for name, run in self.runs.items():
            unscored = [
                row for row in run.rows if row.status == "ok" and row.unscored().message != row.message
            ]
            for rows, what in ((run.failed, "failed on"), (unscored, "lacks a score for")):
                if rows:
                    count = f"{len(rows):,} of {len(run.rows):,}"
                    lines.append(f"{name} {what} {count} recordings, such as {rows[0].id}: {rows[0].message}")
        return lines

    @property
    def advice(self) -> list[str]:
        lines = dict.fromkeys(line for run in self.runs.values() for line in run.summary["advice"])
        return [line for line in lines if line != FOR_RECOGNITION]


INTERVALS = f"Brackets hold paired {100 * LEVEL:g} % confidence intervals over the recordings."


def difference(measure: Measure, found: Interval | None) -> str:
    if found is None:
        return ""
    form, (low, high) = f"+z.{measure.decimals}f", found.bounds
    return f"{found.mean:{form}}" + ("" if found.margin is None else f" [{low:{form}}, {high:{form}}]")


def core_hours(hours: float | None) -> str:
    if hours is None:
        return "-"
    return f"{hours:,.0f}" if hours >= 10 else f"{float(f'{hours:.2g}'):.7f}".rstrip("0").rstrip(".")
