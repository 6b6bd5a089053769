"""Put the comparison's report.html together."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rcscme.flows.compare.comparison import INTERVALS, Comparison, core_hours, difference
from rcscme.flows.compare.ranking import ScoreTable, input_scores
from rcscme.flows.compare.trial import VARIANTS
from rcscme.flows.report.examples import CLIP_SECONDS, PAGE_SECONDS, Example, choose_examples, make_examples
from rcscme.flows.report.measures import Axis
from rcscme.flows.report.page import write_page
from rcscme.flows.report.table import Table
from rcscme.metrics.totals import language_scores, rate_name, unit_of


def write_comparison_page(comparison: Comparison, summary: dict[str, Any]) -> None:
    """Write report.html into the comparison's folder. `summary` is the content of its run.json."""
    order, sample = comparison.ranking.order, comparison.trial.sample
    runs = [comparison.runs[name] for name in order]
    rows = (
        replace(row, output=row.output and f"{VARIANTS}/{run.variant.folder}/{row.output}")
        for same in zip(*(run.rows for run in runs), strict=True)
        for run, row in zip(runs, same, strict=True)
    )
    table = Table(rows, variants=[*order] * len(sample))
    write_page(
        summary["output"],
        Path(__file__).with_name("comparison.html"),
        table,
        {recording.id: recording for recording in sample},
        list(_examples(comparison, table)),
        run=summary,
        comparison=comparison,
        ranking=comparison.ranking,
        numbers={name: number for number, name in enumerate(order, 1)},
        languages=_by_language(comparison),
        intervals=INTERVALS,
        axis_holding=Axis.holding,
        difference_axis=_difference_axis,
        difference=difference,
        core_hours=core_hours,
        input_scores=input_scores,
        rate_name=lambda scores: rate_name(unit_of(scores)),
    )


def _examples(comparison: Comparison, table: Table) -> Iterator[Example]:
    """Choose by what the leader did, and add the recording on which the variants differ most."""
    order, sample = comparison.ranking.order, comparison.trial.sample
    gains = table.audible_gains().reshape(len(sample), len(order))
    roles = choose_examples(gains[:, 0], table.ranks_by_change, count=3)
    spreads = np.nan_to_num(np.fmax.reduce(gains, axis=1) - np.fmin.reduce(gains, axis=1))
    if table.ranks_by_change and spreads.any():
        roles.setdefault(int(spreads.argmax()), "Largest difference")
    count = max(1, PAGE_SECONDS // ((1 + len(order)) * CLIP_SECONDS))
    runs, chosen = {name: comparison.runs[name] for name in order}, []
    for index in sorted(roles, key=lambda index: roles[index] != "Typical")[:count]:
        outputs = {
            name: (run.summary, run.rows[index]) for name, run in runs.items() if run.rows[index].output
        }
        chosen.append((roles[index], sample[index], outputs))
    return make_examples(chosen, "microphone")


def _by_language(comparison: Comparison) -> dict[str, dict[str, dict[str, Any]]]:
    """Gather each variant's error rates, under a heading for each language."""
    found: dict[str, dict[str, dict[str, Any]]] = {}
    for name in comparison.ranking.order:
        for rates in language_scores(comparison.runs[name].rows):
            found.setdefault(f"{rates['language'] or 'unknown'}, {rate_name(rates['unit'])}", {})[name] = (
                rates
            )
    return found


def _difference_axis(scores: ScoreTable, against: str) -> Axis:
    """Find an axis that holds zero and every interval: `against_microphone` or `against_leader`."""
    gaps = filter(None, (getattr(entry, against) for entry in scores.entries.values()))
    return Axis.holding([0.0, *(gap.mean + side * (gap.margin or 0) for gap in gaps for side in (-1, 1))])
