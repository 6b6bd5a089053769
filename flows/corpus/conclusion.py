"""The files that end a run: results.csv, the exports, the report, and last of all run.json."""

import functools
import json
import platform
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from importlib import metadata
from typing import Any

import numpy as np

from rcscme import __version__
from rcscme.flows.corpus.findings import findings, scores_shown
from rcscme.flows.corpus.plan import RUN_FILE, passing_by
from rcscme.flows.corpus.state import Run
from rcscme.flows.report import REPORT_FILE, write_report
from rcscme.metrics.totals import corpus_scores
from rcscme.steps import digest
from rcscme.storage import files
from rcscme.storage.audio import open_recording
from rcscme.storage.cache.keys import plain
from rcscme.storage.output.exports import write_exports
from rcscme.storage.output.results import RESULTS_FILE, write_results
from rcscme.storage.output.rows import Row
from rcscme.storage.versions import FORMAT_VERSION

ROWS_SHOWN = 10
_LIBRARIES = "numpy scipy numba soundfile xarray prefect distributed mir_eval pystoi"


def conclude(run: Run) -> Run:
    plan, job = run.plan, run.job
    rows = functools.partial(run.ledger.rows, plan.ids)
    write_results(files.join(job.records, RESULTS_FILE), rows(), *scores_shown(job, rows()))
    export_notes = [] if job.shard else write_exports(job.output, rows, plan.corpus)
    run.summary = _sum_up(run, rows(), corpus_scores(row.scores for row in rows())) | findings(plan, rows)
    run.summary["export_notes"] = export_notes
    report, shown = files.join(job.records, REPORT_FILE), digest(plan.job_name, plan.ids)
    if run.ledger.fact("report") != shown or files.state(report) is None:
        files.remove(report)
        if plan.request.report and not job.shard:
            write_report(job.output, run.summary, rows, functools.partial(_read_input, run))
            run.ledger.note_fact("report", shown)
    files.write_bytes(files.join(job.records, RUN_FILE), json.dumps(run.summary, indent=2).encode() + b"\n")
    return run


def _sum_up(run: Run, rows: Iterator[Row], scores: dict[str, float]) -> dict[str, Any]:
    plan, job = run.plan, run.job
    counts = {"total": len(plan.ids), "ok": 0, "failed": 0, "warned": 0, "deferred": plan.deferred}
    first_rows, failures, audio_seconds, scored = run.first_rows, run.first_failures, 0.0, 0
    finished_ids = set()
    for row in rows:
        counts[row.status] += 1
        if len(first_rows) < ROWS_SHOWN:
            first_rows.append(row)
        if row.status == "ok":
            finished_ids.add(row.id)
            counts["warned"] += bool(row.message)
            audio_seconds += row.seconds or 0.0
            scored += row.is_evaluated
        elif len(failures) < ROWS_SHOWN:
            failures.append(row)
    stages, passed = {}, passing_by(plan, finished_ids)
    for stage in job.stages:
        done = scored if stage == "evaluation" else counts["ok"] - passed[stage]
        stages[stage] = {"computed": run.computed[stage], "cached": done - run.computed[stage]}
    finished = time.time()
    return {
        "format_version": FORMAT_VERSION,
        "method": job.method,
        "corpus": files.absolute(plan.request.corpus),
        "output": job.output,
        "cache": job.cache,
        "until": job.until,
        "settings": plain(job.settings),
        "versions": {"rcscme": __version__, "python": platform.python_version()}
        | {name: metadata.version(name) for name in _LIBRARIES.split()},
        "started": _timestamp(run.started),
        "finished": _timestamp(finished),
        "seconds": round(finished - run.started, 3),
        "workers": run.workers,
        "recordings": counts,
        "audio_seconds": round(audio_seconds, 3),
        "notes": plan.corpus.notes,
        "stages": stages,
        "stage_seconds": {stage: round(seconds, 3) for stage, seconds in run.stage_seconds.items()},
        "mean_scores": scores,
    }


def _read_input(run: Run, row: Row, seconds: float) -> np.ndarray:
    recording = next(found for found in run.plan.corpus.recordings if found.id == row.id)
    with open_recording(recording) as reader:
        stop = min(reader.length, round(seconds * reader.sample_rate))
        return reader.read(0, stop)[:, row.reference_channel or 0]


def _timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")
