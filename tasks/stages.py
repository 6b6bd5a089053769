"""The public Prefect tasks. Each takes a `Handle`, runs one stage of whichever method, and gives a new one.

A recording that fails is noted in the handle's `failed`, and the others go on. A task run costs as much as a
short recording's maths, which is why it takes a group of recordings.
"""

import logging
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from prefect import get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.exceptions import MissingContextError

from rcscme.diarisation.talkers import checked_speakers
from rcscme.errors import InputError
from rcscme.methods import DEFAULT_METHOD
from rcscme.steps import Method
from rcscme.storage import files
from rcscme.storage.cache.found_turns import FoundTurns, with_found_turns, without_labels
from rcscme.storage.corpus import CorpusOptions
from rcscme.storage.output.lock import FolderBusyError
from rcscme.storage.output.progress import read_progress
from rcscme.storage.recording import Corpus
from rcscme.tasks.diarisation import Meeting, diarise_meeting
from rcscme.tasks.evaluation import score_recordings
from rcscme.tasks.handle import Handle
from rcscme.tasks.job import Item
from rcscme.tasks.reading import Groups
from rcscme.tasks.request import Location, Request, as_corpus, survey
from rcscme.tasks.work import Failure
from rcscme.tasks.writing import write_recordings

# The stage cache, not Prefect's task state, says what is done.
UNCACHED: dict[str, Any] = {"cache_policy": NO_CACHE, "persist_result": False}
_IDS_IN_A_NAME, _IDS_IN_A_LOG = 3, 200


class StageError(InputError):
    """Every recording failed in a stage. `handle` holds each one's error."""

    handle: Handle


def _stage(name: str) -> dict[str, Any]:
    def run_name(parameters: Mapping[str, Any]) -> str:
        return f"{name} {listed(getattr(parameters['recordings'], 'ids', []), _IDS_IN_A_NAME)}"

    return {"name": name, "task_run_name": run_name, **UNCACHED}


@task(name="load", task_run_name="load", **UNCACHED)
def load(
    corpus: Location | Iterable[Location],
    output: Location,
    cache: Location | None = None,
    method: str | Method = DEFAULT_METHOD,
    settings: Mapping[str, Any] | None = None,
    references: Location | None = None,
    *,
    corpus_options: CorpusOptions | None = None,
    keep: str = "default",
    asr: str | None = None,
    asr_model: str | None = None,
    language: str | None = None,
    dnsmos: bool = False,
) -> Handle:
    """Read a folder, a manifest or a list of audio files, check the channels, and cut it into blocks.

    The arguments are those of `rcscme run`, and hold for all later stages. `cache` is `output/cache` unless
    it is given, and `rcscme run` can share it.
    """
    request = Request(
        as_corpus(corpus),
        os.fspath(output),
        method,
        dict(settings or {}),
        references=None if references is None else os.fspath(references),
        cache=None if cache is None else os.fspath(cache),
        options=corpus_options or CorpusOptions(),
        keep=keep,
        asr=asr,
        asr_model=asr_model,
        language=language,
        dnsmos=dnsmos,
    )
    found = survey(request, run_logger().info)
    job = replace(found.job, token="")  # several flows of a user's may write into one folder, but no run
    if (progress := read_progress(job.output)) and progress.state == "running":
        raise FolderBusyError(f"A run is writing into {job.output}. Wait for it, or choose another folder.")
    for role, folder in (("output folder", job.output), ("cache", job.cache)):
        files.check_writable(folder, role)
    job.stage_cache.create()
    for note in found.corpus.notes:
        run_logger().info("%s", note)
    items = [Item(each, found.references.find(each)) for each in found.corpus.recordings]
    return _logged("load", None, Groups(job, items).next(whole=True))


@task(name="load", task_run_name="load", **UNCACHED)
def load_group(groups: Groups, after: Handle | None) -> Handle:
    """Read as many blocks of a batch as fit in a worker's memory."""
    groups.job.check_claim()
    return _logged("load", None, groups.next(after))


@task(**_stage("diarise"))
def diarise(recordings: Handle, speakers: int | None = None) -> Handle:
    """Find who speaks when in each whole recording, and give a handle of the turns, which `stft` takes.

    The corpus's own labels are passed over. `open` takes the id of a whole recording, and gives the
    variable `activity` (talker, frame).
    """
    if _checked(recordings).stage is not None:
        raise InputError(f"diarise comes before {recordings.stage}. Give it the handle of load.")
    job, count, found = recordings.job, checked_speakers(speakers), dict[str, FoundTurns]()
    wholes, _ = without_labels(Corpus([work.item.recording for work in recordings.works.values()], []))
    for whole in (each for each in wholes.recordings if not each.problem):
        try:
            found[whole.id] = diarise_meeting(job, Meeting(whole, count)).found
        except Exception as error:
            found[whole.id] = FoundTurns(problem=whole.with_file_name(Failure.of(error).message))
    corpus = with_found_turns(wholes, found)
    for note in corpus.notes:
        run_logger().info("%s", printable(note))
    turns = Groups(job, [Item(each, None) for each in corpus.recordings]).next(whole=True)
    turns.diarisations = {name: own.key for name, own in found.items() if own.key}
    return _logged("load", None, turns)


@task(**_stage("stft"))
def stft(recordings: Handle) -> Handle:
    """Take the short-time Fourier transform, after WPE if the method has it.

    Variables: `spectrogram` (frequency, channel, frame), of the input at unit power.
    """
    return _through("stft", recordings)


@task(**_stage("ilrma"))
def ilrma(recordings: Handle) -> Handle:
    """Separate the sources blindly, by independent low-rank matrix analysis.

    Variables: `demixing` (frequency, source, channel), `bases` (source, frequency, basis),
    `activations` (source, basis, frame) and `cost` (iteration).
    """
    return _through("ilrma", recordings)


@task(**_stage("scm"))
def scm(recordings: Handle) -> Handle:
    """Pick the talker's output, and estimate the noise's rank-deficient spatial covariance matrix.

    Variables: `demixing`, `steering` (frequency, channel), `noise_covariance` (frequency, channel,
    channel_conjugate) and `target_score` (source). The attribute `target` is the talker's output.
    """
    return _through("scm", recordings)


@task(**_stage("em"))
def em(recordings: Handle) -> Handle:
    """Estimate the missing basis of the noise, and the variances of speech and noise.

    Variables: `target_variance` and `noise_variance` (frequency, frame), `missing_basis` (frequency,
    channel), and with the setting trace.enabled `log_likelihood` (iteration).
    """
    return _through("em", recordings)


@task(**_stage("audio"))
def write_audio(recordings: Handle) -> Handle:
    """Apply the method's filters, and write each recording as `output/audio/ID.wav`.

    Variables: `samples` (sample, microphone), of one block.
    """
    written = _checked(recordings).after("audio")
    write_recordings(written)
    return _logged("audio", recordings, written)


@task(**_stage("evaluation"))
def evaluate(recordings: Handle) -> Handle:
    """Score the written audio with the references, the recogniser and DNSMOS, as `load` was asked.

    Variables: one number for each score, such as `sdr_improvement`. The handle's `rows` hold them too.
    """
    works = _checked(recordings).works.values()
    if any(work.is_read and not (work.has_failed or work.row.output) for work in works):
        raise InputError(
            "evaluate scores the files that write_audio has written. Give it that task's handle."
        )
    if recordings.stage == "evaluation":
        return recordings
    scored = recordings.after("evaluation")
    if not scored.job.reaches("evaluation"):
        return scored
    score_recordings(scored)
    return _logged("evaluation", recordings, scored)


STAGE_TASKS = {each.name: each for each in (stft, ilrma, scm, em, write_audio, evaluate)}


def _through(stage: str, recordings: Handle) -> Handle:
    advanced = _checked(recordings).after(stage)
    advanced.advance_blocks(stage)
    return _logged(stage, recordings, advanced)


def _checked(recordings: Handle) -> Handle:
    if not isinstance(recordings, Handle):
        raise InputError(
            f"A stage takes the Handle of load or of the last stage, not {type(recordings).__name__}."
        )
    return recordings


def _logged(stage: str, before: Handle | None, after: Handle) -> Handle:
    """Log what a stage did with each recording, and each new error. Raises if it failed on all of them."""
    log, groups = run_logger(), {"computed": list[str](), "cached": list[str](), "failed": list[str]()}
    for name, work in after.works.items():
        earlier = before.works[name] if before else None
        is_waiting = stage == "evaluation" and not work.row.output
        if (earlier and earlier.has_failed) or is_waiting:
            continue
        failures = work.failures[len(earlier.failures) if earlier else 0 :]
        for failure in failures:
            log.error("%s", printable(f"{name}: {failure.message}\n{failure.traceback}"))
        if work.has_failed or (failures and not work.row.is_evaluated):
            groups["failed"].append(name)
        elif stage == "load" or stage in work.job.stages:
            groups["computed" if stage == "load" or stage in work.computed else "cached"].append(name)
    counts = ", ".join(f"{len(ids)} {kind}" for kind, ids in groups.items())
    names = "".join(f"\n{kind}: {listed(ids, _IDS_IN_A_LOG)}" for kind, ids in groups.items() if ids)
    log.info("%s", f"{stage}: {counts}{names}")
    if groups["failed"] and not groups["computed"] and not groups["cached"]:
        first = after.works[groups["failed"][0]]
        cause = f"{first.row.id}: {first.failures[-1].message}"
        error = StageError(printable(f"Every recording failed in {stage}. The first was {cause}"))
        error.handle = after
        raise error
    return after


def run_logger() -> Any:
    """Give the logger of the current task run or flow run, or rcscme's own outside any."""
    try:
        return get_run_logger()
    except MissingContextError:
        return logging.getLogger("rcscme")


def listed(ids: list[str], most: int) -> str:
    return printable(", ".join(ids[:most]) + f" and {len(ids) - most} more" * (len(ids) > most))


def printable(text: str) -> str:
    """Make text fit for Prefect's API. A file name need not be valid Unicode."""
    return text.encode(errors="replace").decode()
