"""What a comparison found, and the verdict that says so."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from rcscme.flows.compare.ranking import Ranking, rank
from rcscme.flows.compare.trial import Trial
from rcscme.flows.report.causes import Causes
from rcscme.flows.report.measures import Measure, change_of
from rcscme.flows.summary import FOR_RECOGNITION
from rcscme.metrics.intervals import LEVEL, Interval
from rcscme.storage.output.rows import Row
from rcscme.tasks.experiment.variants import Variant

INTERVALS = f"Brackets hold paired {100 * LEVEL:g} % confidence intervals over the recordings."
CHEAPER = 0.5  # of the leader's cost; smaller differences are within the noise of the timing
MOST_WARNINGS = 10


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
class Comparison:
    trial: Trial
    runs: Mapping[str, VariantRun]  # by the variant's name

    @cached_property
    def ranking(self) -> Ranking:
        return rank({name: run.rows for name, run in self.runs.items()}, self.trial.rank_by)

    def command(self, name: str | None) -> str | None:
        """Return the command that enhances the whole corpus with a variant, if one is named."""
        return name and self.trial.command(self.runs[name].variant)

    @property
    def cheaper(self) -> str | None:
        """The cheapest variant that is shown to be nearly as good as the leader, at half its cost or less."""
        if self.ranking.leader is None:
            return None
        table, leader = self.ranking.tables[0], self.runs[self.ranking.leader]
        costs = {
            name: run.core_hours
            for name, run in self.runs.items()
            if name in table.entries and table.is_nearly_as_good(name)
            if run.core_hours and run.core_hours <= CHEAPER * (leader.core_hours or 0)
            if len(run.failed) <= len(leader.failed)
        }
        return min(costs, key=costs.__getitem__, default=None)

    @property
    def verdict(self) -> list[str]:
        """Sentences that name the leader, say how sure its lead is, and offer a cheaper variant."""
        if (leader := self.ranking.leader) is None:
            unranked = "No score could be had, so the sample cannot rank the variants. Listen in the report."
            return self._cpwer() or [unranked]
        table = self.ranking.tables[0]
        measure, entry = table.measure, table.entries[leader]
        others = [
            (name, table.entries[name].score) for name in self.ranking.order[1:2] if name in table.entries
        ]
        against = " and ".join(
            f"{measure.with_unit(score)} for {name}"
            for name, score in [*others, ("the microphone", entry.microphone)]
        )
        place = "leads" if others else "is the only variant with a score"
        lines = [f"{leader} {place}: {measure.label} {measure.with_unit(entry.score)}, against {against}."]
        change = f"{measure.label} changes by {difference(measure, entry.against_microphone)}"
        if (effect := measure.verdict(entry.against_microphone)) == "worse":
            lines.append(f"No variant beats the microphone: even with {leader}, {change}.")
        lines += self._certainty() if others else []
        if effect == "unclear":
            lines.append(f"The sample does not show that {leader} beats the microphone: {change}.")
        if cheaper := self.cheaper:
            share = (self.runs[cheaper].core_hours or 0) / (self.runs[leader].core_hours or 1)
            lines.append(
                f"{cheaper} is nearly as good at {100 * share:.0f} % of the cost: its {measure.label} "
                f"differs by {difference(measure, table.entries[cheaper].against_leader)}."
            )
        if failed := self.runs[leader].failed:
            lines.append(f"{leader} failed on {len(failed):,} of the recordings, which its score leaves out.")
        return lines + self._cpwer()

    def _cpwer(self) -> list[str]:
        scores = {name: run.summary["mean_scores"].get("cpwer") for name, run in self.runs.items()}
        rates = sorted((rate, name) for name, rate in scores.items() if rate is not None)
        listed = ", ".join(f"{rate:.1f} % for {name}" for rate, name in rates)
        return [f"cpWER against the corpus's labels: {listed}."] if rates else []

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
    def warnings(self) -> list[str]:
        """The commonest warnings, each with the variants that gave it and how often."""
        causes, size = Causes(), len(self.trial.sample)
        numbers = {
            name: [
                number
                for row in self.runs[name].rows
                if row.status == "ok" and (notes := row.unscored().message)
                for number in causes.add(row.id, notes, is_failure=False)
            ]
            for name in self.ranking.order
        }
        lines = []
        for cause in causes.commonest_first(is_failure=False)[:MOST_WARNINGS]:
            counts = {name: count for name, own in numbers.items() if (count := own.count(cause.number))}
            if len(counts) == len(numbers) > 1 and len(set(counts.values())) == 1:
                counts = {"every variant": max(counts.values())}
            who = ", ".join(f"{name} ({count:,} of {size:,} recordings)" for name, count in counts.items())
            lines.append(f"Warning from {who}: {cause.summary}")
        return lines

    @property
    def advice(self) -> list[str]:
        lines = dict.fromkeys(line for run in self.runs.values() for line in run.summary["advice"])
        return [line for line in lines if line != FOR_RECOGNITION]

    def _certainty(self) -> list[str]:
        """Say how sure the lead is over the rivals, and how large a sample would settle it."""
        table, (_, *tied) = self.ranking.tables[0], self.ranking.tied
        measure, size = table.measure, table.recordings
        if size < 2:
            return ["One recording cannot show how sure that is. Compare on more."]
        gaps = {name: gap for name, entry in table.entries.items() if (gap := entry.against_leader)}
        if not tied:
            closest = min(gaps, key=lambda name: gaps[name].certainty)
            return [
                f"On {size:,} recordings, its lead over every other variant is clear. The least clear is "
                f"that over {closest}, which differs by {difference(measure, gaps[closest])}."
            ]
        lines = []
        if matching := [name for name in tied if table.is_nearly_as_good(name) or gaps[name].margin == 0]:
            margin = f"{table.margin:g} {change_of(measure).unit.removesuffix('s')}".strip()
            lines.append(f"On {size:,} recordings, its lead is under {margin} over {', '.join(matching)}.")
        if open_ := [name for name in tied if name not in matching]:
            chances = ", ".join(f"{100 * gaps[name].certainty:.0f} % over {name}" for name in open_[:4])
            more = f", and under {50 * (1 + LEVEL):g} % over {len(open_) - 4} more" * (len(open_) > 4)
            lines.append(
                f"The lead is not yet certain. On {size:,} recordings, the confidence in it is "
                f"{chances}{more}."
            )
            lines.append(self._to_settle(max(gaps[name].count_to_settle(table.margin) for name in open_)))
        return lines

    def _to_settle(self, count: int) -> str:
        """`count` is of recordings with the ranking score, which not all of a sample need have."""
        sample, whole = len(self.trial.drawn), len(self.trial.whole.corpus.recordings)
        more = int(float(f"{max(count * sample / self.ranking.tables[0].recordings - sample, 1):.2g}") + 0.5)
        how = f"--sample {sample + more} reuses this work" if sample + more <= whole else ""
        how = how or f"the corpus has {f'only {whole - sample:,}' if whole > sample else 'no'} more"
        return f"Roughly {more:,} more recording{'s' * (more > 1)} would settle it; {how}."


def difference(measure: Measure, found: Interval | None) -> str:
    """Write a difference with its interval."""
    if found is None:
        return ""
    form, (low, high) = f"+z.{measure.decimals}f", found.bounds
    return f"{found.mean:{form}}" + ("" if found.margin is None else f" [{low:{form}}, {high:{form}}]")


def core_hours(hours: float | None) -> str:
    """Write a cost to two figures.

    >>> core_hours(0.00421), core_hours(1234.5), core_hours(None)
    ('0.0042', '1,234', '-')
    """
    if hours is None:
        return "-"
    return f"{hours:,.0f}" if hours >= 10 else f"{float(f'{hours:.2g}'):.7f}".rstrip("0").rstrip(".")
