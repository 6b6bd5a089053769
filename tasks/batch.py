"""The task that a worker is given: a batch of recordings, through every stage."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import TypeVar

from prefect import task
from prefect.utilities.annotations import quote

from rcscme.blocks.joining import plan_enhancement
from rcscme.blocks.stream import EnhancedStream
from rcscme.channels.limits import check_recording
from rcscme.channels.reader import BlockReader
from rcscme.signals import Enhanced
from rcscme.storage import files
from rcscme.storage.audio import open_recording
from rcscme.storage.corpus import output_name
from rcscme.storage.cuts import TURNS
from rcscme.storage.output.lock import check_claim
from rcscme.tasks.evaluation import book_scores, evaluate
from rcscme.tasks.job import BatchResult, Item, Job
from rcscme.tasks.meeting import chunk_blocks
from rcscme.tasks.output import write_output
from rcscme.tasks.stages import STAGE_TASKS, UNCACHED
from rcscme.tasks.work import BlockWork, RecordingWork

T = TypeVar("T")

# Samples of all channels that go through the stages together, for a method with one spectrogram.
# It bounds a worker's memory whatever the recordings' length: about 25 bytes for each.
GROUP_SAMPLES = 16_000_000


@task(name="batch", **UNCACHED)
def enhance_batch(job: Job, items: Sequence[Item]) -> BatchResult:
    seconds = defaultdict[str, float](float)
    recordings = [RecordingWork(item) for item in items]
    suited = [job.suited_to(item.recording) for item in items]
    for own in {id(each): each for each in suited}.values():
        _enhance(own, [work for work, each in zip(recordings, suited, strict=True) if each is own], seconds)
    # In a corpus of several kinds, some recordings may go through a stage that the run does not list.
    listed = {stage: taken for stage, taken in seconds.items() if stage in job.stages}
    return BatchResult([recording.outcome for recording in recordings], listed)


def _enhance(job: Job, recordings: list[RecordingWork], seconds: dict[str, float]) -> None:
    unfinished = [work for work in recordings if not work.item.finished]
    blocks = (block for work in unfinished for block in _blocks(job, work))
    _run_pass(job, chunk_blocks(job, unfinished) if job.cut == TURNS else blocks, seconds)
    _run_pass(job, (block for work in _alive(recordings) for block in _pauses(job, work)), seconds)
    if job.reaches("audio"):
        with _timed(seconds, "audio"):
            for recording in _alive(unfinished):
                with recording.guard():
                    _write(job, recording)
    if job.reaches("evaluation") and _alive(recordings):
        with _timed(seconds, "evaluation"):
            book_scores(_alive(recordings), evaluate(job, quote(_alive(recordings))))
    for recording in _alive(recordings):
        recording.row.message = "; ".join(dict.fromkeys(recording.notes))
        recording.entry.seals = _seals(job, recording)
    for recording in recordings:
        if not recording.outcome.passing:  # or another attempt will resume from these
            for span in recording.contents:
                recording.store(job, slice(*span)).drop_interim()


def _blocks(job: Job, work: RecordingWork) -> Iterator[BlockWork]:
    settings, row = job.settings, work.row
    with work.guard(), open_recording(work.item.recording, settings.blocks.context_s) as reader:
        rate = reader.sample_rate
        check_recording(reader.length, reader.channels, rate, settings)
        work.spans = plan_enhancement(reader.keep, rate, settings)
        work.keep, work.encoding = reader.keep, reader.encoding
        row.sample_rate, row.channels = rate, reader.channels
        row.samples = reader.keep.stop - reader.keep.start
        row.seconds = row.samples / rate
        block_reader = BlockReader(reader.read, reader.length, reader.channels, rate, settings)
        for span in work.spans:
            if work.failed:
                return
            block = BlockWork.read(job, work, block_reader, span)
            work.entry.blocks.append(work.contents[span.start, span.stop])
            yield block
        work.notes += reader.notes


def _pauses(job: Job, work: RecordingWork) -> Iterator[BlockWork]:
    if work.pauses:
        with work.guard(), open_recording(work.item.recording, job.settings.blocks.context_s) as reader:
            block_reader = BlockReader(
                reader.read, reader.length, reader.channels, reader.sample_rate, job.settings
            )
            yield from (BlockWork.read(job, work, block_reader, span) for span in work.pauses)


def _run_pass(job: Job, blocks: Iterable[BlockWork], seconds: dict[str, float]) -> None:
    limit = GROUP_SAMPLES // max(1, sum(step.stage == "stft" for step in job.recipes) - 1)
    group: list[BlockWork] = []
    for block in blocks:
        group.append(block)
        if sum(work.execution.block.samples.size for work in group) >= limit:
            _run_group(job, group, seconds)
            group = []
    if group:
        _run_group(job, group, seconds)


def _run_group(job: Job, group: list[BlockWork], seconds: dict[str, float]) -> None:
    check_claim(job.records, job.token)
    for stage, stage_task in STAGE_TASKS.items():
        due = [work for work in group if work.is_due(stage)]
        if due:
            with _timed(seconds, stage):
                # Unquoted, Prefect would walk and copy every array.
                results = stage_task(stage, quote(executions := [work.execution for work in due]))
            for work, result in zip(due, results, strict=True):
                with work.recording.guard():
                    work.execution = _or_raise(result)
                    work.recording.outcome.computed.add(stage)
            # Prefect holds on to a task's arguments and result, which would keep every block alive.
            executions.clear()
            results.clear()
    for work in group:
        work.recording.take(work.span, work.execution.results.get(job.last))


def _write(job: Job, work: RecordingWork) -> None:
    def stored(span: slice) -> Enhanced:
        result = work.only_result or work.store(job, span).read(job.last)
        if result is None:
            raise FileNotFoundError(f"A store in {job.cache} went missing during the run")
        return result

    name = output_name(work.row.id, job.settings.output.format)
    stream = work.stream or EnhancedStream(work.spans, stored)
    location, claimed = files.join(job.output, name), partial(check_claim, job.records, job.token)
    work.notes += write_output(
        work.row, stream, work.keep, work.encoding, location, job.settings.output, claimed
    )
    written = files.state(location)
    work.row.output, work.entry.output_stamp, work.only_result = (
        name,
        written.stamp if written else None,
        None,
    )


def _or_raise(result: T | Exception) -> T:
    if isinstance(result, Exception):
        raise result
    return result


def _seals(job: Job, work: RecordingWork) -> list[tuple[str, str, int]]:
    cache, blocks = job.stage_cache, work.entry.blocks
    stores = [
        (step.stage, key) for content in blocks for step in job.stored for key in job.keys(content, step)
    ]
    if work.entry.evaluation:
        stores.append(("evaluation", work.entry.evaluation))
    return [(stage, key, seal) for stage, key in stores if (seal := cache.seal(stage, key)) is not None]


def _alive(recordings: list[RecordingWork]) -> list[RecordingWork]:
    return [recording for recording in recordings if not recording.failed]


@contextlib.contextmanager
def _timed(seconds: dict[str, float], stage: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    seconds[stage] += time.perf_counter() - started
