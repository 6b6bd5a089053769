"""The task that the corpus flow gives a worker: a batch of recordings, through the stage tasks."""

from collections.abc import Callable, Iterator
from typing import Any

from prefect import Task, task
from prefect.transactions import CommitMode, transaction

from rcscme.tasks.attempts import RETRIED, Batch, Report, Result
from rcscme.tasks.diarisation import Meeting, diarise_meeting
from rcscme.tasks.handle import Handle
from rcscme.tasks.job import Finished, Item, Job
from rcscme.tasks.reading import Groups
from rcscme.tasks.stages import STAGE_TASKS, StageError, listed, load_group
from rcscme.tasks.tracks import TrackSet, write_cached_tracks
from rcscme.tasks.work import CacheStore, Failure, RecordingWork


def _named(name: str) -> dict[str, Any]:
    def run_name(parameters: dict[str, Any]) -> str:
        return f"{name} {listed([item.recording.id for item in parameters['batch'].items], 3)}"

    return {"name": name, "task_run_name": run_name, **RETRIED}


@task(**_named("batch"))
def enhance_batch(batch: Batch[Item]) -> Report:
    """Enhance a batch. A retry takes only the recordings whose errors were transient."""
    # What a stage has stored stays, so Prefect must not show it as rolled back if the batch fails.
    with transaction(commit_mode=CommitMode.EAGER):
        return batch.attempt(lambda items: _chain_stages(batch, items))


@task(**_named("diarise"))
def diarise_batch(batch: Batch[Meeting]) -> Report:
    """Diarise some whole recordings, or shares of long ones."""
    return batch.attempt(lambda items: [_guarded(diarise_meeting, batch.job, each) for each in items])


@task(name="tracks", **RETRIED)
def tracks_batch(batch: Batch[TrackSet]) -> Report:
    """Write each talker's track of some meetings."""
    return batch.attempt(lambda items: [_guarded(write_cached_tracks, batch.job, each) for each in items])


def _guarded(work: Callable[[Job, Any], Any], job: Job, item: Any) -> Result:
    """Let an error fail this item alone. Its `Failure` is then the value."""
    try:
        return Result(work(job, item))
    except Exception as error:
        failure = Failure.of(error)
        return Result(failure, failure.message, failure.is_transient)


def _chain_stages(batch: Batch[Item], items: list[Item]) -> list[Result]:
    def run(stage: Task[..., Handle], *inputs: Any) -> Handle:
        try:
            return (stage if batch.in_detail and batch.report.is_recorded else stage.fn)(*inputs)
        except StageError as error:
            return error.handle

    groups, group = Groups(batch.job, items), None
    results, seconds = dict[str, Result](), dict[str, float]()
    while groups.has_more:
        group = run(load_group, groups, group)
        for name, stage in STAGE_TASKS.items():
            if any(_is_due(work, name) for work in group.works.values()):
                group = run(stage, group)
        seconds = {name: seconds.get(name, 0) + group.seconds.get(name, 0) for name in batch.job.stages}
        results.update(_finished(group))
    results[items[-1].recording.id].value.seconds = seconds
    return [results[item.recording.id] for item in items]


def _is_due(work: RecordingWork, stage: str) -> bool:
    has_work = work.is_read if stage == "evaluation" else not work.item.finished
    return has_work and not work.has_failed and stage in work.job.stages


def _finished(group: Handle) -> Iterator[tuple[str, Result]]:
    for name, work in group.works.items():
        if not work.is_read:
            continue
        if not work.has_failed:
            work.entry.seals = _store_stamps(work)
        elif not work.is_transient:  # or another attempt will resume from these
            for number, _ in work.parts:
                CacheStore(group.blocks[number]).drop_interim()
        finished = Finished(work.entry, work.computed, [each.traceback for each in work.failures], {})
        error = f"{name}: {work.failures[-1].message}" if work.has_failed or work.is_transient else None
        yield name, Result(finished, error, work.is_transient and work.item.was_there)


def _store_stamps(work: RecordingWork) -> list[tuple[str, str, int]]:
    """Stamp the recording's stores, so that the next run sees without reading them if one was touched."""
    job, entry = work.job, work.entry
    stores = [
        (step.stage, key) for each in entry.blocks for step in job.stored for key in job.keys(each, step)
    ]
    stores += [("evaluation", entry.evaluation)] if entry.evaluation else []
    return [
        (stage, key, stamp)
        for stage, key in stores
        if (stamp := job.stage_cache.stamp(stage, key)) is not None
    ]
