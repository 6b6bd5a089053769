"""The files that a comparison leaves: comparison.csv, scores.zarr, the report, and last of all run.json."""

import json
from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from rcscme.flows.compare.comparison import Comparison
from rcscme.flows.compare.page import write_comparison_page
from rcscme.flows.compare.ranking import input_scores
from rcscme.flows.plan import RUN_FILE
from rcscme.flows.report.measures import BLIND, LENGTH, MEASURES, change_of
from rcscme.metrics.totals import language_scores
from rcscme.steps import STAGES
from rcscme.storage import files
from rcscme.storage.cache.found_turns import DIARISATION
from rcscme.storage.output.results import write_table
from rcscme.storage.versions import FORMAT_VERSION

if TYPE_CHECKING:
    import xarray as xr

TABLE_FILE = "comparison.csv"
DATASET_FILE = "scores.zarr"
_UNITS = {measure.name: measure.unit for measure in MEASURES.values() if measure.unit}


def write_outputs(comparison: Comparison, times: dict[str, Any], report: bool) -> dict[str, Any]:
    """Write them all, and return what run.json holds."""
    from rcscme.storage.output.datasets import write_dataset

    output, table = comparison.trial.request.output, _table(comparison)
    columns = list(dict.fromkeys(name for row in table for name in row if name != "command"))
    columns.append("command")
    write_table(files.join(output, TABLE_FILE), columns, (map(row.get, columns) for row in table))
    write_dataset(files.join(output, DATASET_FILE), _dataset(comparison))
    summary = _summary(comparison, times)
    if report:
        write_comparison_page(comparison, summary)
    files.write_bytes(files.join(output, RUN_FILE), json.dumps(summary, indent=2).encode() + b"\n")
    return summary


def _table(comparison: Comparison) -> list[dict[str, Any]]:
    ranking, table = comparison.ranking, []
    for name in ranking.order:
        run = comparison.runs[name]
        row: dict[str, Any] = {
            "variant": name,
            "method": run.variant.method,
            "standing": "best" if name == ranking.best else "tied" if name in ranking.tied else "",
            "recordings": len(run.rows),
            "failed": len(run.failed),
            # As text, since a small corpus would round to zero.
            "core_hours": run.core_hours and f"{run.core_hours:.4g}",
            **run.variant.varied,
        }
        for scores in ranking.tables:
            if entry := scores.entries.get(name):
                score, change = scores.measure.name, change_of(scores.measure).name
                row |= {score: entry.score, f"input_{score}": entry.microphone}
                gaps = {change: entry.against_microphone, f"{score}_vs_best": entry.against_leader}
                for column, gap in gaps.items():
                    values = (gap.mean, *gap.bounds) if gap else (None,) * 3
                    row |= dict(zip((column, f"{column}_low", f"{column}_high"), values, strict=True))
        table.append(row | {"command": comparison.trial.command(run.variant)})
    return table


def _dataset(comparison: Comparison) -> "xr.Dataset":
    import xarray as xr

    runs, sample, both = list(comparison.runs.values()), comparison.trial.sample, ("variant", "recording")
    blind = [measure.name for measure in (*BLIND, LENGTH)]
    numbers = [
        [
            row.scores | input_scores(row.scores) | {name: getattr(row, name) for name in blind}
            for row in run.rows
        ]
        for run in runs
    ]
    variables: dict[str, Any] = {"ok": (both, [[row.status == "ok" for row in run.rows] for run in runs])}
    for name in dict.fromkeys(name for own in numbers for scores in own for name in scores):
        unit = _UNITS.get(name.removeprefix("input_"))
        values = np.array([[scores.get(name) for scores in own] for own in numbers], float)
        variables[name] = both, values, {"units": unit} if unit else {}
    variables["core_hours"] = "variant", np.array([run.core_hours for run in runs], float)
    coordinates: dict[str, Any] = {
        "variant": _texts(comparison.runs),
        "recording": _texts(recording.id for recording in sample),
        "method": ("variant", _texts(run.variant.method for run in runs)),
    }
    # Texts are coordinates, since arithmetic on the whole Dataset would fail on them as variables.
    if comparison.trial.request.asr:
        coordinates["text"] = "recording", _texts(recording.text for recording in sample)
        for name in ("hypothesis", "input_hypothesis", "language"):
            coordinates[name] = (
                both,
                np.stack([_texts(getattr(row, name) for row in run.rows) for run in runs]),
            )
    return xr.Dataset(variables, coordinates, {"seed": comparison.trial.seed})


def _texts(texts: Iterable[str | None]) -> np.ndarray:
    """Make an array of texts that zarr can store: a file name need not be valid Unicode."""
    return np.array([(text or "").encode(errors="backslashreplace").decode() for text in texts], object)


def _summary(comparison: Comparison, times: dict[str, Any]) -> dict[str, Any]:
    trial, ranking = comparison.trial, comparison.ranking
    summaries = [run.summary for run in comparison.runs.values()]
    stages = {stage: Counter[str]() for stage in (DIARISATION, *STAGES)}
    for summary in summaries:
        for stage, counts in summary["stages"].items():
            stages[stage].update(counts)
    kept = ("settings_read", "recordings", "stages", "stage_seconds", "mean_scores", "output")
    return {
        "format_version": FORMAT_VERSION,
        "corpus": trial.request.corpus,
        "output": trial.request.output,
        **{name: summaries[0][name] for name in ("cache", "versions", "asr", "dnsmos")},
        **{name: summaries[0].get(name) for name in ("asr_model", "asr_revision", "language")},
        **times,
        "sample": {
            "recordings": len(trial.drawn),
            "of": len(trial.whole.corpus.recordings),
            "seed": trial.seed,
        },
        "notes": list(trial.notes),
        "stages": {stage: dict(counts) for stage, counts in stages.items() if counts},
        "ranked_by": ranking.tables[0].measure.name if ranking.tables else None,
        "best": ranking.best,
        "tied": [] if ranking.best else list(ranking.tied),
        "command": comparison.command(ranking.best),
        "leader": ranking.leader,
        "leader_command": comparison.command(ranking.leader),
        "cheaper": comparison.cheaper,
        "verdict": comparison.verdict,
        "warnings": comparison.warnings,
        "variants": {
            name: {"method": run.variant.method, "core_hours": run.core_hours}
            | {"languages": language_scores(run.rows)}
            | {key: run.summary[key] for key in kept}
            for name, run in comparison.runs.items()
        },
    }
