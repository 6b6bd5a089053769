"""The evaluation stage. It scores each file as it was written."""

import time
from dataclasses import asdict

import xarray as xr

from rcscme.steps import digest
from rcscme.storage import files
from rcscme.storage.audio import open_recording
from rcscme.storage.cache.keys import content_key
from rcscme.storage.cache.labels import score_dataset
from rcscme.storage.cuts import TURNS
from rcscme.storage.output.results import reference_column
from rcscme.storage.output.rows import NOT_SCORED, Row
from rcscme.storage.recording import Recording, Source
from rcscme.storage.references import open_reference
from rcscme.tasks.handle import Handle
from rcscme.tasks.job import OUTPUT_VERSION, SCORES_VERSION, Job
from rcscme.tasks.scoring import HASHED_AT_ONCE, STAGE, CachedScorers, Channel, score_estimate
from rcscme.tasks.work import Failure, RecordingWork


def score_recordings(recordings: Handle) -> None:
    """Score each recording that has been written. An error here costs a score, and never the audio."""
    began = time.perf_counter()
    for work in recordings.works.values():
        if work.row.output and work.job.scored:
            with work.guard(or_note=NOT_SCORED):
                _against_reference(work, [recordings.blocks[number].replaced for number, _ in work.parts])
        if work.row.output and work.job.scorers:
            with work.guard(or_note=NOT_SCORED):
                _by_scorers(work)
    recordings.seconds[STAGE] = time.perf_counter() - began
    recordings.note_blocks()


def _against_reference(work: RecordingWork, replaced: list[object]) -> None:
    job, row, recording = work.job, work.row, work.item.recording
    rate, length, channel = row.sample_rate or 0, row.samples or 0, row.reference_channel or 0
    with open_reference(work.item.reference, recording, rate, length, channel) as reference:
        starts = range(0, length, HASHED_AT_ONCE)
        target = content_key((reference.read(at, at + HASHED_AT_ONCE) for at in starts), rate)
    audio = [work.entry.blocks, job.recipes[job.last], job.settings.blocks, job.settings.output]
    audio += replaced if any(replaced) else []
    key = digest(audio, *_origin(work), length, target, OUTPUT_VERSION, SCORES_VERSION)
    dataset = None if job.forces(STAGE) else job.stage_cache.load(STAGE, key)
    if dataset is None:
        written, column = _written(job, row)
        scores = score_estimate(written, column, recording, channel, work.item.reference).scores
        dataset = xr.Dataset(scores, attrs={"stage": STAGE, "settings": {}})
        job.stage_cache.save(STAGE, key, dataset, replace=job.forces(STAGE))
        work.computed |= {STAGE} if scores else set()
    row.scores = {str(name): float(value.values) for name, value in dataset.variables.items()}
    work.entry.evaluation = key


def _origin(work: RecordingWork) -> tuple[object, object]:
    """Give the input's encoding, and which part of its blocks' audio the output is."""
    job, recording = work.job, work.item.recording
    if job.cut != TURNS and not work.item.finished:
        return work.encoding, work.keep.start
    with open_recording(recording, job.settings.blocks.context_s) as reader:
        place = (recording.start, recording.speaker) if job.cut == TURNS else reader.keep.start
        return reader.encoding, place


def _by_scorers(work: RecordingWork) -> None:
    job, row, recording = work.job, work.row, work.item.recording
    scorers, (written, column) = (
        CachedScorers(job.scorers, job.stage_cache, job.forces(STAGE)),
        _written(job, row),
    )
    with open_recording(written) as output, open_recording(recording) as mixture:
        enhanced = Channel(output, column if output.channels > 1 else 0)
        scorers.fill(
            row, enhanced, Channel(mixture, row.reference_channel or 0), recording.text, recording.language
        )
    if scorers.computed and row.is_evaluated:
        work.computed.add(STAGE)
    if scorers.notes:
        # The next run tries again. This one does not: a broken recogniser would fail on every recording.
        work.notes += scorers.notes
        work.failures += map(Failure.of, scorers.errors)
        work.entry.fingerprint = ""
    if row.is_evaluated and job.keep != "lean":
        work.entry.evaluation = _store_together(job, row)


def _store_together(job: Job, row: Row) -> str:
    """Put all of a recording's scores in the one store that `open_stage` gives."""
    dataset = score_dataset(row)
    key, cache = digest(row.scores, dataset.attrs), job.stage_cache
    if cache.load(STAGE, key) is None:
        cache.save(STAGE, key, dataset)
    return key


def _written(job: Job, row: Row) -> tuple[Recording, int]:
    """Give the output, and the column of its reference microphone."""
    written = Recording(row.id, (Source(files.join(job.output, row.output)),))
    return written, reference_column(row.reference_channel or 0, asdict(job.settings))
