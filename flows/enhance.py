"""The corpus flow: plan, submit a task for each batch, record the rows as they come, and write the tables."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from prefect import State, flow
from prefect.exceptions import FailedRun
from prefect.states import Completed, Failed

from rcscme.errors import InputError
from rcscme.flows.meetings import diarise_pending, most_batches, write_due_tracks
from rcscme.flows.plan import Plan
from rcscme.flows.run import Run, Watcher, start_corpus_run
from rcscme.flows.runners.batching import batches
from rcscme.flows.runners.pool import OwnWorkers, Pool, start_workers
from rcscme.flows.runners.record import Record, last_state, prepared
from rcscme.flows.summary import finish_run, read_rows, verdict
from rcscme.methods import DEFAULT_METHOD
from rcscme.storage.audio import estimate_load
from rcscme.storage.corpus import CorpusOptions
from rcscme.storage.output.ledger import Entry
from rcscme.storage.output.rows import NOT_SCORED, Row
from rcscme.tasks.attempts import Needs
from rcscme.tasks.batch import enhance_batch
from rcscme.tasks.handle import as_columns
from rcscme.tasks.job import Finished, Item
from rcscme.tasks.request import Request, as_corpus
from rcscme.tasks.stages import printable, run_logger

# Prefect's UI draws no flow run of over 10,000 task runs, so beyond this only the batches are task runs.
MOST_BATCHES_IN_DETAIL = 200


@flow(name="rcscme-run", task_runner=OwnWorkers(), persist_result=False)
def enhance_corpus(
    corpus: str | Path | list[str | Path],
    output: str | Path,
    method: Any = DEFAULT_METHOD,
    settings: dict[str, Any] | None = None,
    references: str | Path | None = None,
    cache: str | Path | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    report: bool = True,
    settle_s: float = 60.0,
    corpus_options: CorpusOptions | None = None,
    keep: str = "default",
    asr: str | None = None,
    dnsmos: bool = False,
    until: str | None = None,
    rerun: str | None = None,
    shard: str | None = None,
    space_check: bool = True,
    asr_model: str | None = None,
    language: str | None = None,
    diarise: bool = False,
    speakers: int | None = None,
    tracks: bool = False,
) -> Any:
    """Enhance what is new or changed in a folder, a manifest or a list of audio files, as `rcscme run` does.

    Files changed in the last `settle_s` seconds may still be being copied, and are left for the next run,
    unless they are given as a list. Returns a `Summary`. If any recording fails, the flow run does too, and
    the error that is raised is that summary.
    """
    given: dict[str, Any] = {name: os.fspath(x) if isinstance(x, Path) else x for name, x in locals().items()}
    given |= {
        "corpus": as_corpus(corpus),
        "settings": settings or {},
        "settle_s": 0 if isinstance(corpus, list) else settle_s,
    }
    request = Request(options=given.pop("corpus_options") or CorpusOptions(), **given)
    return last_state(lambda record: _enhance(request, record))


def _enhance(request: Request, record: Record) -> State[Any]:
    with contextlib.nullcontext(prepared()) if prepared() else start_corpus_run(request, _FlowLog()) as run:
        if run.has_work:
            run.refuse_absent_corpus()  # before any job is queued
            folders = {"output folder": run.job.records, "cache": run.job.cache}
            with start_workers(
                request.workers,
                request.cluster,
                record,
                worker_needs(run.plan, folders),
                most_needed=max(most_batches(run.plan), len(run.due_tracks)),
                guard=run.job.check_claim,
                model_bytes=run.job.scorers.memory_bytes,
            ) as pool:
                diarise_pending(run, pool)
                enhance_pending(run, pool)
                write_due_tracks(run, pool)
        finish_run(run)
        record.summarise(_facts(run))
        return _last_state(run)


def enhance_pending(run: Run, pool: Pool) -> None:
    """Submit a task for each batch of the recordings that need work, and record their rows as they come."""
    pending, run.workers = run.plan.pending, pool.slots()
    loads = {item: estimate_load(item.recording, item.size) for item in pending}
    places = [(item.recording.sources, item.chunks) for item in pending]
    grouped = list(batches(pending, list(loads.values()), run.workers, places))
    run.begin_work()
    run.watcher.started(len(pending), sum(loads.values()))
    pool.record.expect(len(pending), "recordings")
    for results in pool.run(enhance_batch, run.job, grouped, len(grouped) <= MOST_BATCHES_IN_DETAIL):
        settled = {item: result.value or _given_up(item, result.error) for item, result in results.items()}
        run.record(settled)
        audio_seconds = sum(each.entry.row.seconds or 0.0 for each in settled.values())
        run.watcher.advanced(len(settled), sum(loads[item] for item in settled), audio_seconds)
        pool.record.advance(len(settled))


def worker_needs(plan: Plan, folders: dict[str, str]) -> Needs:
    """Say what a worker must reach and have, given the folders that it writes into."""
    job, references = plan.job, (item.reference for item in plan.pending if item.reference)
    return Needs.as_seen_here(
        {"corpus": _inputs(plan), "references": references}, folders, [job.check_machine]
    )


def _inputs(plan: Plan) -> Iterator[str]:
    """Give the pending recordings' files that the plan found, each once."""
    seen = set()
    for item in plan.pending:
        for source in item.recording.sources if item.size else ():
            if not source.is_command and source.location not in seen:
                seen.add(source.location)
                yield source.location


def _given_up(item: Item, reason: str | None) -> Finished:
    """Make the row of a recording that no worker came back from."""
    logged = [f"{reason}\n"]
    run_logger().error("%s", printable(f"{item.recording.id}: {reason}"))
    if item.finished:  # only its scores were due, and its audio stands
        row = item.finished.row.unscored()
        row.message = "; ".join(filter(None, [row.message, f"{NOT_SCORED}: {reason}"]))
        return Finished(replace(item.finished, row=row, fingerprint="", evaluation=None), tracebacks=logged)
    entry = Entry(Row(item.recording.id), item.source)
    entry.fail(item.recording.with_file_name(str(reason)))
    return Finished(entry, tracebacks=logged)


class Summary:
    """What became of a corpus.

    `rows` has a dict for each recording, by the columns of results.csv. `failed` has the message of each
    failed recording, by id. `run` is the content of run.json.
    """

    def __init__(self, message: str, rows: list[dict[str, Any]] | None = None, run: Any = None) -> None:
        self.message, self.rows, self.run = message, rows or [], run
        self.failed = {row["id"]: row["message"] for row in self.rows if row["status"] == "failed"}

    def __repr__(self) -> str:
        return f"<Summary: {self.message}>"


class FailedSummary(Summary, FailedRun):
    """The `Summary` of a run that ended Failed, as the error that the call raises."""

    def __str__(self) -> str:
        return self.message


def _last_state(run: Run) -> State[Any]:
    if run.failed_beside_audio:
        raise InputError(
            f"{run.failed_beside_audio:,} of the finished recordings failed with --until {run.job.until}. "
            f"Their earlier audio and rows stand. The last was {run.last_failure}"
        )
    name, message = verdict(run)
    rows = [] if prepared() else list(map(as_columns, read_rows(run)))  # a command needs none in memory
    if name != "Completed":
        run_logger().warning("%s", message := printable(message))
    state, kind = (Failed, FailedSummary) if name == "Failed" else (Completed, Summary)
    return state(name=name, message=message, data=kind(message, rows, run.summary))


def _facts(run: Run) -> dict[str, object]:
    summary = run.summary
    facts: dict[str, object] = {f"recordings: {name}": count for name, count in summary["recordings"].items()}
    for stage, hits in summary["stages"].items():
        facts[f"{stage}: computed / cached"] = f"{hits['computed']} / {hits['cached']}"
    facts |= {f"mean {name}": f"{value:.3f}" for name, value in summary["mean_scores"].items()}
    return facts | {f"failed: {row.id}": row.message for row in run.first_failures}


class _FlowLog(Watcher):
    """Shows the plan in the flow run's log. The progress artifact shows the rest."""

    def say(self, line: str) -> None:
        run_logger().info("%s", printable(line))

    def surveyed(self, recordings: int, pending: int, notes: list[str]) -> None:
        for line in (*notes, f"{recordings:,} recordings, {pending:,} to work on."):
            self.say(line)
