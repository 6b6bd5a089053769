"""The files that end a run: results.csv, the exports, the report, and last of all run.json."""

import functools
import json
import platform
import time
from collections.abc import Callable, Iterable, Iterator
from importlib import metadata
from typing import Any

from rcscme import __version__
from rcscme.flows import diarisation
from rcscme.flows.plan import RUN_FILE, Plan, without_stage
from rcscme.flows.report import REPORT_FILE, write_report
from rcscme.flows.run import Run, timestamp
from rcscme.flows.settings_read import dereverberates, settings_read
from rcscme.methods import DEFAULT_METHOD
from rcscme.metrics.scorers import NO_TRANSCRIPTS
from rcscme.metrics.totals import corpus_scores, language_scores, paired_changes
from rcscme.steps import STAGES, digest
from rcscme.storage import files
from rcscme.storage.cache.found_turns import DIARISATION, by_meeting
from rcscme.storage.cache.keys import plain
from rcscme.storage.cuts import cut_of
from rcscme.storage.output.exports import write_exports
from rcscme.storage.output.results import RESULTS_FILE, write_results
from rcscme.storage.output.rows import NOT_SCORED, Row
from rcscme.storage.versions import FORMAT_VERSION
from rcscme.tasks.job import Job

FOR_RECOGNITION = (
    "This corpus has transcripts. For speech recognition, use --method rcscme-wpe, which also removes "
    "reverberation."
)
SDR_UNDERSTATES = (
    "If the references hold reverberation, SDR and STOI understate a dereverberated output, because they "
    "count the removed reverberation as distortion. In that case, score against dry speech, or use --asr "
    "or --dnsmos."
)
ROWS_SHOWN = 10
_LIBRARIES = "numpy scipy numba soundfile xarray prefect distributed mir_eval pystoi"


def finish_run(run: Run) -> Run:
    """Write the tables, the exports and the report, and fill in `run.summary`."""
    plan, job, rows = run.plan, run.job, functools.partial(read_rows, run)
    run.tidy()
    write_results(files.join(job.records, RESULTS_FILE), rows(), *scores_shown(job, rows()))
    export_notes = [] if job.shard else write_exports(job.output, rows, plan.corpus)
    run.summary = _sum_up(run, rows(), corpus_scores(row.scores for row in rows())) | _scores_and_advice(
        plan, rows
    )
    run.summary["export_notes"] = export_notes
    run.summary["not_scored"] = _not_scored(job, rows()) + run.track_problems
    _finish_meetings(run, rows())
    report, shown = (
        files.join(job.records, REPORT_FILE),
        digest(plan.job_name, plan.ids, *filter(None, [run.summary.get(DIARISATION)])),
    )
    if run.ledger.fact("report") != shown or files.state(report) is None:
        files.remove(report)
        if plan.request.report and not job.shard:
            write_report(job.output, run.summary, rows, plan.corpus.recordings)
            run.ledger.note_fact("report", shown)
    files.write_bytes(files.join(job.records, RUN_FILE), json.dumps(run.summary, indent=2).encode() + b"\n")
    return run


def _finish_meetings(run: Run, rows: Iterable[Row]) -> None:
    """Write the found turns and the transcripts, and add the diarisation to `run.summary`."""
    plan, summary = run.plan, run.summary
    heard = diarisation.write_transcripts(plan, run.ledger, rows)
    summary["export_notes"] += diarisation.write_turns(plan, run.ledger)
    if plan.request.tracks and not any(each.turns for each in plan.corpus.recordings):
        summary["export_notes"].append(diarisation.NO_TURNS)
    if plan.request.diarise:
        summary[DIARISATION] = scores = diarisation.score_meetings(plan, run.ledger, heard)
        summary["mean_scores"] |= {name: scores[name] for name in ("der", "cpwer") if name in scores}
        advice = (line for line in summary["advice"] if line != NO_TRANSCRIPTS or "cpwer" not in scores)
        summary["advice"] = [diarisation.describe_meetings(scores), *advice]
        computed = run.computed[DIARISATION]
        counts = {"computed": computed, "cached": len(scores["meetings"]) - computed}
        summary["stages"] = {DIARISATION: counts} | summary["stages"]
        summary["stage_seconds"].setdefault(DIARISATION, 0.0)


def verdict(run: Run) -> tuple[str, str]:
    """Give the name of a finished run's last state, and its message."""
    counts = run.summary["recordings"]
    left = f" {counts['deferred']:,} were deferred to the next run, as they have just changed." * bool(
        counts["deferred"]
    )
    if counts["failed"]:
        return "Failed", f"{counts['failed']} of {counts['total']} recordings failed; see results.csv.{left}"
    if run.summary["not_scored"]:
        return "Failed", " ".join(["The audio is written.", *run.summary["not_scored"]]) + left
    if left and not run.plan.pending:
        cure = "To take files that are complete, give them as a list, or set settle_s (--settle) to 0."
        return "Deferred", f"Nothing was enhanced.{left} {cure}"
    return "Completed", f"All {counts['total']} recordings are done.{left}"


def read_rows(run: Run) -> Iterator[Row]:
    """Give the rows in the corpus's order, each with what the corpus says of its place and its speaker."""
    listed = (recording for recording in run.plan.corpus.recordings)
    segments = by_meeting(each for each in run.plan.corpus.recordings if each.is_segment and each.sources)
    meetings = {parts[0].sources[0].location: name for name, parts in segments.items()}
    for row in run.ledger.rows(run.plan.ids):
        recording = next(each for each in listed if each.id == row.id)  # deferred ones have no row
        row.recording, row.speaker = recording.cut_from or recording.id, recording.speaker
        if recording.is_segment:
            if recording.sources and not recording.cut_from:
                row.recording = meetings[recording.sources[0].location]
            row.start = recording.start or 0.0
            row.end = row.start + row.seconds if recording.end is None and row.seconds else recording.end
        yield row


def _not_scored(job: Job, rows: Iterator[Row]) -> list[str]:
    """Say which of the scores that were asked for no finished recording has, and why."""
    if not job.reaches("evaluation"):
        return []
    tests: dict[str, Callable[[Row], bool]] = {
        "the references": lambda row: not job.scored or "si_sdr" in row.scores,
        "the recogniser": lambda row: not job.scorers.recogniser or row.hypothesis is not None,
        "DNSMOS": lambda row: not job.scorers.dnsmos or "dnsmos" in row.scores,
    }
    first = None
    for row in (row for row in rows if row.status == "ok"):
        first = first or row
        if not (tests := {name: has for name, has in tests.items() if not has(row)}):
            break
    if first is None:
        return []
    cause = first.message[max(first.message.find(NOT_SCORED), 0) :]
    return [f"No recording could be scored by {name}. {first.id}: {cause}" for name in tests]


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
    stages, passed = {}, without_stage(plan, finished_ids)
    for stage in job.stages:
        done = scored if stage == "evaluation" else counts["ok"] - passed[stage]
        stages[stage] = {"computed": run.computed[stage], "cached": done - run.computed[stage]}
    finished, location = time.time(), plan.request.location
    return {
        "format_version": FORMAT_VERSION,
        "method": job.method,
        "corpus": location if isinstance(location, str) else f"a list of {len(location):,} files",
        "output": job.output,
        "cache": job.cache,
        "until": job.until,
        "settings": plain(job.settings),
        "versions": {"rcscme": __version__, "python": platform.python_version()}
        | {name: metadata.version(name) for name in _LIBRARIES.split()},
        "started": timestamp(run.started),
        "finished": timestamp(finished),
        "seconds": round(finished - run.started, 3),
        "workers": run.workers,
        "recordings": counts,
        "audio_seconds": round(audio_seconds, 3),
        "notes": plan.corpus.notes,
        "stages": stages,
        "stage_seconds": {stage: round(seconds, 3) for stage, seconds in run.stage_seconds.items()},
        "mean_scores": scores,
    }


def scores_shown(job: Job, rows: Iterable[Row]) -> tuple[bool, bool, bool]:
    """Tell whether results.csv has the columns of the references, of the recogniser and of DNSMOS."""
    if job.until == STAGES[-1]:
        return job.scored, job.scorers.recogniser is not None, job.scorers.dnsmos
    # A run that stops early keeps the scores of an earlier one.
    kept = {name for row in rows for name in (*row.scores, *["hypothesis"] * (row.hypothesis is not None))}
    return "si_sdr" in kept, "hypothesis" in kept, "dnsmos" in kept


def _scores_and_advice(plan: Plan, rows: Callable[[], Iterable[Row]]) -> dict[str, Any]:
    job, scorers = plan.job, plan.job.scorers
    has_transcripts = any(recording.text is not None for recording in plan.corpus.recordings)
    is_dry = dereverberates(job)
    advice = {
        SDR_UNDERSTATES: is_dry and job.scored and job.reaches("evaluation"),
        FOR_RECOGNITION: has_transcripts and job.method == DEFAULT_METHOD and not is_dry,
    }
    return {
        "settings_read": plain(settings_read(job, set(map(cut_of, plan.corpus.recordings)))),
        "dereverberated": is_dry,
        **scorers.summary(),
        "changes": paired_changes(row.scores for row in rows()) if any(scores_shown(job, rows())[1:]) else {},
        "languages": language_scores(rows()) if scorers.recogniser else [],
        "advice": [*scorers.notes(rows()), *(line for line, applies in advice.items() if applies)],
    }
