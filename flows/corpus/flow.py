"""The flow that takes a plan's pending recordings through the stages."""

from collections.abc import Iterator
from dataclasses import replace

from rcscme.errors import InputError
from rcscme.flows.corpus.conclusion import conclude
from rcscme.flows.corpus.plan import RUN_FILE, Plan
from rcscme.flows.corpus.publishing import summary_artifact, verdict
from rcscme.flows.corpus.state import Run, Watcher
from rcscme.flows.execution.batching import batches
from rcscme.flows.execution.dispatch import Dispatcher, Lost
from rcscme.flows.execution.engine import Engine, start_engine
from rcscme.storage import files
from rcscme.storage.audio import estimate_load
from rcscme.storage.output.ledger import Entry
from rcscme.storage.output.rows import NOT_SCORED, Row
from rcscme.tasks.job import Item, Outcome

FLOW_NAME = "rcscme-run"
_BATCH_TASK = "rcscme.tasks.batch:enhance_batch"  # by name, as only workers need what it imports


def work_through(run: Run, watcher: Watcher) -> Run:
    plan, request, job = run.plan, run.plan.request, run.job
    _refuse_absent_corpus(plan)  # before any job is queued
    shown = {name: getattr(request, name) for name in ("corpus", "output", "method", "settings")}
    with start_engine(
        request.workers,
        request.cluster,
        most_needed=len(plan.pending),
        readable=readable_by_workers(plan),
        writable={"output folder": job.records, "cache": job.cache},
        flow=(FLOW_NAME, shown),
        guard=run.check_claim,
        scorers=job.scorers if job.reaches("evaluation") else None,
    ) as engine:
        enhance_pending(engine, run, watcher)
        engine.dismiss()
        run.tidy()
        conclude(run)
        if run.failed_beside_audio:
            raise InputError(
                f"{run.failed_beside_audio:,} of the finished recordings failed with --until {job.until}. "
                f"Their earlier audio and rows stand. The last was {run.last_failure}"
            )
        engine.record.end(*verdict(run), summary_artifact(run))
    return run


def enhance_pending(engine: Engine, run: Run, watcher: Watcher) -> None:
    _refuse_absent_corpus(run.plan)
    run.tidy()
    run.ledger.note_fact("report", None)
    files.remove(files.join(run.job.records, RUN_FILE))  # it stands only where the last run finished
    _enhance(engine, run, watcher)


def readable_by_workers(plan: Plan) -> dict[str, Iterator[str]]:
    return {
        "corpus": _inputs(plan),
        "references": (item.reference for item in plan.pending if item.reference),
    }


def _inputs(plan: Plan) -> Iterator[str]:
    """The pending recordings' files that the plan found, each once."""
    seen = set()
    for item in plan.pending:
        for source in item.recording.sources if item.size else ():
            if not source.is_command and source.location not in seen:
                seen.add(source.location)
                yield source.location


def _refuse_absent_corpus(plan: Plan) -> None:
    """A manifest whose files have all gone, though they were enhanced before, is a mount that is missing."""
    if len(plan.pending) == len(plan.ids) and not any(map(_was_there, plan.pending)):
        enhanced = (item.recording for item in plan.pending if item.earlier_audio)
        first = next((each.sources[0].location for each in enhanced if each.sources), None)
        if first and plan.state_of(first) is None:
            raise InputError(
                f"None of the corpus's files can be found, such as {first}, which was enhanced before. "
                "Check that their storage is mounted. Nothing was changed."
            )


def _was_there(item: Item) -> bool:
    """Whether the plan found its audio, or could not tell, as with a command."""
    return bool(item.size) or not item.fingerprint


def _enhance(engine: Engine, run: Run, watcher: Watcher) -> None:
    pending = run.plan.pending
    loads = {item: estimate_load(item.recording, item.size) for item in pending}
    run.workers = engine.slots()
    places = [(item.recording.sources, item.chunks) for item in pending]
    grouped = batches(pending, list(loads.values()), run.workers, places)
    dispatcher = Dispatcher(engine, _BATCH_TASK, run.job, grouped)
    watcher.started(len(pending), sum(loads.values()))
    for batch, result in dispatcher.results():
        if isinstance(result, Lost):
            settled = {batch[0]: _lost(batch[0], result.reason)}
        else:
            settled = dict(zip(batch, result.outcomes, strict=True))
            if passing := [item for item, outcome in settled.items() if outcome.passing and _was_there(item)]:
                spent = dispatcher.try_again(passing, settled[passing[-1]].entry.row.message)
                for item in set(passing) - set(spent):
                    del settled[item]
            for stage, seconds in result.stage_seconds.items():
                run.stage_seconds[stage] += seconds
        run.record(settled)
        audio_seconds = sum(outcome.entry.row.seconds or 0.0 for outcome in settled.values())
        watcher.advanced(len(settled), sum(loads[item] for item in settled), audio_seconds)


def _lost(item: Item, reason: str) -> Outcome:
    if item.finished:  # only its scores were due, and its audio stands
        row = item.finished.row.unscored()
        row.message = "; ".join(filter(None, [row.message, f"{NOT_SCORED}: {reason}"]))
        return Outcome(replace(item.finished, row=row, fingerprint="", evaluation=None))
    entry = Entry(Row(item.recording.id), item.source)
    entry.fail(item.recording.with_file_name(reason))
    return Outcome(entry)
