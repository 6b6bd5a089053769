"""The files that a comparison leaves: comparison.csv, scores.zarr, the report, and last of all run.json."""

import json
from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from rcscme.flows.compare.outcome import Outcome
from rcscme.flows.compare.page import write_comparison_page
from rcscme.flows.compare.standings import input_scores
from rcscme.flows.plan import RUN_FILE
from rcscme.flows.report.measures import BLIND, JUDGED, LENGTH, SCORES
from rcscme.steps import STAGES
from rcscme.storage import files
from rcscme.storage.output.results import write_table
from rcscme.storage.versions import FORMAT_VERSION

if TYPE_CHECKING:
    import xarray as xr

TABLE_FILE = "comparison.csv"
DATASET_FILE = "scores.zarr"
_UNITS = {measure.name: measure.unit for measure in (*JUDGED, *SCORES, *BLIND, LENGTH) if measure.unit}


def write_outputs(outcome: Outcome, times: dict[str, Any], report: bool) -> dict[str, Any]:
    """Returns what run.json holds."""
    from rcscme.storage.output.datasets import write_dataset

    output, table = outcome.trial.request.output, _table(outcome)
    columns = list(dict.fromkeys(name for row in table for name in row if name != "command"))
    columns.append("command")
    write_table(files.join(output, TABLE_FILE), columns, (map(row.get, columns) for row in table))
    write_dataset(files.join(output, DATASET_FILE), _dataset(outcome))
    summary = _summary(outcome, times)
    if report:
        write_comparison_page(outcome, summary)
    files.write_bytes(files.join(output, RUN_FILE), json.dumps(summary, indent=2).encode() + b"\n")
    return summary


def _table(outcome: Outcome) -> list[dict[str, Any]]:
    standings, table = outcome.standings, []
    for name in standings.order:
        run = outcome.runs[name]
        row: dict[str, Any] = {
            "variant": name,
            "method": run.variant.method,
            "standing": "best" if name == standings.best else "tied" if name in standings.tied else "",
            "recordings": len(run.rows),
            "failed": len(run.failed),
            # As text, since a small corpus would round to zero.
            "core_hours": run.core_hours and f"{run.core_hours:.4g}",
            **run.variant.varied,
        }
        for board in standings.boards:
            if standing := board.standings.get(name):
                score = board.measure.name
                change = f"{score}_change" if board.measure in JUDGED else f"{score}_improvement"
                row |= {score: standing.score, f"input_{score}": standing.microphone}
                gaps = {change: standing.against_microphone, f"{score}_vs_best": standing.against_best}
                for column, gap in gaps.items():
                    values = (gap.mean, *gap.bounds) if gap else (None,) * 3
                    row |= dict(zip((column, f"{column}_low", f"{column}_high"), values, strict=True))
        table.append(row | {"command": outcome.trial.command(run.variant)})
    return table


def _dataset(outcome: Outcome) -> "xr.Dataset":
    import xarray as xr

    runs, sample, both = list(outcome.runs.values()), outcome.trial.sample, ("variant", "recording")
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
        "variant": _texts(outcome.runs),
        "recording": _texts(recording.id for recording in sample),
        "method": ("variant", _texts(run.variant.method for run in runs)),
    }
    # Texts are coordinates, since arithmetic on the whole Dataset would fail on them as variables.
    if outcome.trial.request.asr:
        coordinates["text"] = "recording", _texts(recording.text for recording in sample)
        for name in ("hypothesis", "input_hypothesis"):
            coordinates[name] = (
                both,
                np.stack([_texts(getattr(row, name) for row in run.rows) for run in runs]),
            )
    return xr.Dataset(variables, coordinates, {"seed": outcome.trial.seed})


def _texts(texts: Iterable[str | None]) -> np.ndarray:
    """A file name need not be valid Unicode."""
    return np.array([(text or "").encode(errors="backslashreplace").decode() for text in texts], object)


def _summary(outcome: Outcome, times: dict[str, Any]) -> dict[str, Any]:
    trial, standings = outcome.trial, outcome.standings
    summaries = [run.summary for run in outcome.runs.values()]
    stages = {stage: Counter[str]() for stage in STAGES}
    for summary in summaries:
        for stage, counts in summary["stages"].items():
            stages[stage].update(counts)
    kept = ("settings_read", "recordings", "stages", "stage_seconds", "mean_scores", "output")
    return {
        "format_version": FORMAT_VERSION,
        "corpus": trial.request.corpus,
        "output": trial.request.output,
        **{name: summaries[0][name] for name in ("cache", "versions", "asr", "dnsmos")},
        **times,
        "sample": {
            "recordings": len(trial.sample),
            "of": len(trial.whole.corpus.recordings),
            "seed": trial.seed,
        },
        "notes": list(trial.notes),
        "stages": {stage: dict(counts) for stage, counts in stages.items() if counts},
        "ranked_by": standings.boards[0].measure.name if standings.boards else None,
        "best": standings.best,
        "tied": [] if standings.best else list(standings.tied),
        "command": outcome.command,
        "variants": {
            name: {"method": run.variant.method, "core_hours": run.core_hours}
            | {key: run.summary[key] for key in kept}
            for name, run in outcome.runs.items()
        },
    }
