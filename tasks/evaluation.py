"""The Prefect task for the evaluation stage. It scores the file as it was written."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field

import xarray as xr
from prefect import task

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
from rcscme.tasks.job import OUTPUT_VERSION, SCORES_VERSION, Job
from rcscme.tasks.judging import HASHED_AT_ONCE, STAGE, Channel, Judging
from rcscme.tasks.scoring import score_estimate
from rcscme.tasks.stages import UNCACHED
from rcscme.tasks.work import RecordingWork


@dataclass
class Evaluated:
    """One recording's scores, and what kept any from being had."""

    row: Row
    key: str | None = None  # of the store that holds them
    computed: bool = False
    errors: list[Exception] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # of the scorers that failed


@task(name=STAGE, task_run_name=STAGE, **UNCACHED)
def evaluate(job: Job, recordings: Sequence[RecordingWork]) -> list[Evaluated]:
    results = [Evaluated(work.row.unscored()) for work in recordings]
    for work, result in zip(recordings, results, strict=True):
        for score in [_against_reference] * job.scored + [_by_scorers] * bool(job.scorers):
            try:
                score(job, work, result)
            except Exception as error:
                result.errors.append(error)
    return results


def book_scores(recordings: Sequence[RecordingWork], results: Sequence[Evaluated]) -> None:
    """An error of this stage costs a score, and never the audio."""
    for work, result in zip(recordings, results, strict=True):
        work.row = work.entry.row = result.row
        work.entry.evaluation = result.key
        if result.computed and result.row.is_evaluated:
            work.outcome.computed.add(STAGE)
        for error in result.errors:
            with work.guard(or_note=NOT_SCORED):
                raise error
        work.notes += result.notes
        if result.notes:
            # The next run tries again. This one does not: a broken recogniser would fail on every recording.
            work.entry.fingerprint = ""


def _against_reference(job: Job, work: RecordingWork, result: Evaluated) -> None:
    row, recording, cache = result.row, work.item.recording, job.stage_cache
    rate, length, channel = row.sample_rate or 0, row.samples or 0, row.reference_channel or 0
    with open_reference(work.item.reference, recording, rate, length, channel) as reference:
        starts = range(0, length, HASHED_AT_ONCE)
        target = content_key((reference.read(at, at + HASHED_AT_ONCE) for at in starts), rate)
    audio = [work.entry.blocks, job.recipes[job.last], job.settings.blocks, job.settings.output]
    key = digest(audio, *_origin(job, work), length, target, OUTPUT_VERSION, SCORES_VERSION)
    dataset = None if job.forces(STAGE) else cache.load(STAGE, key)
    if dataset is None:
        written, column = _written(job, row)
        scores = score_estimate(written, column, recording, channel, work.item.reference).scores
        dataset = xr.Dataset(scores, attrs={"stage": STAGE, "settings": {}})
        cache.save(STAGE, key, dataset, replace=job.forces(STAGE))
        result.computed = True
    row.scores = {str(name): float(value.values) for name, value in dataset.variables.items()}
    result.key = key


def _origin(job: Job, work: RecordingWork) -> tuple[object, object]:
    """The input's encoding, and which part of its blocks' audio the output is."""
    recording = work.item.recording
    if job.cut != TURNS and not work.item.finished:
        return work.encoding, work.keep.start
    with open_recording(recording, job.settings.blocks.context_s) as reader:
        place = (recording.start, recording.speaker) if job.cut == TURNS else reader.keep.start
        return reader.encoding, place


def _by_scorers(job: Job, work: RecordingWork, result: Evaluated) -> None:
    row, recording = result.row, work.item.recording
    judging, (written, column) = Judging(job.scorers, job.stage_cache, job.forces(STAGE)), _written(job, row)
    with open_recording(written) as output, open_recording(recording) as mixture:
        microphone = Channel(mixture, row.reference_channel or 0)
        judging.fill(row, Channel(output, column if output.channels > 1 else 0), microphone, recording.text)
    result.notes, result.computed = judging.notes, result.computed or judging.computed
    if row.is_evaluated and job.keep != "lean":
        result.key = _store_together(job, row)


def _store_together(job: Job, row: Row) -> str:
    """All of a recording's scores in the one store that `open_stage` gives."""
    dataset = score_dataset(row)
    key, cache = digest(row.scores, dataset.attrs), job.stage_cache
    if cache.load(STAGE, key) is None:
        cache.save(STAGE, key, dataset)
    return key


def _written(job: Job, row: Row) -> tuple[Recording, int]:
    """The output, and the column of its reference microphone."""
    written = Recording(row.id, (Source(files.join(job.output, row.output)),))
    return written, reference_column(row.reference_channel or 0, asdict(job.settings))
