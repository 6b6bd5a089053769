"""Score audio that is already written, by rcscme or by anything else."""

import json
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from prefect import State, flow, task
from prefect.states import Completed, Failed
from prefect.task_runners import ThreadPoolTaskRunner

from rcscme.errors import InputError
from rcscme.flows.plan import RUN_FILE
from rcscme.flows.runners.batching import batches
from rcscme.flows.runners.clusters import prepare_local_workers
from rcscme.flows.runners.pool import OwnWorkers, start_workers
from rcscme.flows.runners.record import Record, call_from_command, last_state, prepared
from rcscme.flows.summary import SDR_UNDERSTATES
from rcscme.metrics.scorers import Scorers
from rcscme.storage import files
from rcscme.storage.cache.stores import StageCache
from rcscme.storage.corpus import CorpusOptions, find_corpus
from rcscme.storage.corpus.folder import as_id
from rcscme.storage.corpus.naming import first_few
from rcscme.storage.headers import split_suffix
from rcscme.storage.output.progress import read_progress
from rcscme.storage.output.results import RESULTS_FILE, read_outcomes, reference_column
from rcscme.storage.output.rows import Row
from rcscme.storage.output.shards import shard_folders
from rcscme.storage.recording import Recording, Source
from rcscme.storage.references import References
from rcscme.tasks.attempts import RETRIED, Batch, Needs, Report, Result
from rcscme.tasks.scoring import CachedScorers, score_estimate

_RECORDINGS_A_WORKER = 8  # fewer do not repay its start
_LOAD = 40.0  # of a usual recording, for batching


@dataclass(frozen=True)
class _Estimate:
    recording: Recording
    microphone: int  # of the mixture, and of a reference that has several
    column: int  # of the estimate, if it has several


@dataclass(frozen=True, eq=False)
class _Pairing:
    """An estimate with all that scoring it takes, which may happen in another process."""

    estimate: _Estimate
    mixture: Recording | None
    reference: str | None
    with_reference: bool
    scorers: Scorers
    cache: StageCache | None

    def score(self) -> Row:
        one, scorers = self.estimate, CachedScorers(self.scorers, self.cache)
        try:
            with files.explained("Its audio cannot be read"):
                return score_estimate(
                    one.recording,
                    one.column,
                    self.mixture,
                    one.microphone,
                    self.reference,
                    scorers,
                    self.with_reference,
                )
        except InputError as error:
            return Row(one.recording.id, "failed", str(error))


class Scoring:
    """Estimates paired by id with references and, for the improvements, with their mixtures."""

    def __init__(
        self,
        estimates: str,
        references: str | None,
        mixtures: str | None,
        channel: int | None,
        options: CorpusOptions,
        scorers: Scorers,
        cache: str | None = None,
    ) -> None:
        self.notes: list[str] = []
        self._scorers = scorers
        self._references = References(references)
        self._mixtures: dict[str, Recording] | None = None
        if mixtures is not None:
            corpus = find_corpus(mixtures, options)
            self._mixtures = {recording.id: recording for recording in corpus.recordings}
            self.notes += corpus.notes

        self._location = location = files.absolute(estimates)
        self._kept = {location, files.join(location, RESULTS_FILE), files.absolute(mixtures or location)}
        run: dict[str, Any] = {}
        if all(files.state(files.join(location, name)) for name in (RUN_FILE, RESULTS_FILE)):
            run = _read_run(location)
            found = _run_outputs(location, run, with_transcripts=scorers.recogniser is not None)
            own = files.join(location, "cache")
            cache = cache or (own if _is_writable_cache(own) else None)
        else:
            if files.is_folder(location) and (shard_folders(location) or read_progress(location)):
                self.notes.append(
                    f"The run in {location} has not finished, so all its audio is scored, without its "
                    "transcripts and at channel 0. Finish the run first, without --shard."
                )
            found = (_Estimate(recording, 0, 0) for recording in self._recordings(location, options))
        self._estimates = [
            one if channel is None else _Estimate(one.recording, channel, channel) for one in found
        ]

        recordings = [one.recording for one in self._estimates]
        known = self._mixtures or {}
        everything = [*recordings, *known.values()]
        self.has_references = references is not None or any(one.reference for one in everything)
        if not self.has_references and not scorers:
            raise InputError(
                "There is nothing to score against. Give the talkers alone with --references DIR, "
                "or ask for --asr or --dnsmos."
            )
        if self.has_references and run.get("dereverberated"):
            self.notes.append(SDR_UNDERSTATES)
        # A zip for each score, whichever kind of cache this is.
        self._cache = StageCache(cache, packed=True) if cache and scorers else None
        if self._cache:
            files.check_writable(self._cache.location, "cache")
            self._cache.create()
        if missing := sorted(known.keys() - {recording.id for recording in recordings}):
            self.notes.append(
                f"These mixtures have no estimate and are not in the means: {first_few(missing)}."
            )

    def __len__(self) -> int:
        return len(self._estimates)

    def table_location(self, name: str) -> str:
        """Give the location of a table, and refuse before the work one that cannot be written."""
        location = files.absolute(name)
        if not location.lower().endswith(".csv") or files.is_folder(location):
            raise InputError(f"The scores cannot be written to {location}. Name a file that ends in .csv.")
        if location in self._kept:
            raise InputError(f"The scores would replace the input {location}. Give another name with -o.")
        files.check_writable(location.rpartition("/")[0] or "/", "folder")
        return location

    def rows(
        self, workers: int | None = None, advance: Callable[[int], object] = lambda _: None
    ) -> list[Row]:
        """Score the estimates in a flow, and give their rows in order.

        By default the recogniser and DNSMOS get a process for each core, if there is enough for them to do.
        """
        work = _Work(list(map(self._pair, self._estimates)), workers, self._scorers, advance)
        is_small = min(workers or len(self) // _RECORDINGS_A_WORKER * bool(self._scorers), len(self)) < 2
        scoring = score_audio.with_options(task_runner=ThreadPoolTaskRunner()) if is_small else score_audio
        if is_small:
            work.workers = 1
        else:
            prepare_local_workers()
        call_from_command(scoring, work, estimates=self._location)
        return [work.rows[each] for each in work.pairings]

    def _recordings(self, location: str, options: CorpusOptions) -> Iterator[Recording]:
        corpus = find_corpus(
            location, replace(options, channel_pattern=None, close_talk=True, rttm=None, join_arrays=False)
        )
        regrouped = False
        for recording in corpus.recordings:
            apart = [
                Recording(as_id(split_suffix(source.location.removeprefix(f"{location}/"))[0]), (source,))
                for source in recording.sources
            ]
            # Estimates are mono, so take_1.wav and take_2.wav look like the channels of one recording.
            if (
                len(apart) > 1
                and not self._references.find(recording)
                and any(map(self._references.find, apart))
            ):
                regrouped = True
                yield from apart
            else:
                yield recording
        if not regrouped:
            self.notes += corpus.notes

    def _pair(self, estimate: _Estimate) -> _Pairing:
        recording = estimate.recording
        mixture = (self._mixtures or {}).get(recording.id)
        if self._mixtures is not None and mixture is None and not recording.problem:
            problem = f"No mixture has the id {recording.id!r}. Name the estimate as its mixture."
            estimate = replace(estimate, recording=replace(recording, problem=problem))
        reference = recording.reference or self._references.find(mixture or recording)
        return _Pairing(estimate, mixture, reference, self.has_references, self._scorers, self._cache)


@dataclass
class _Work:
    pairings: list[_Pairing]
    workers: int | None
    scorers: Scorers
    advance: Callable[[int], object]
    rows: dict[_Pairing, Row] = field(default_factory=dict)


@task(name="evaluation", task_run_name="evaluation", **RETRIED)
def score_batch(batch: Batch[_Pairing]) -> Report:
    """Score a batch of estimates."""

    def score(pairing: _Pairing) -> Result:
        row = pairing.score()
        return Result(row, f"{row.id}: {row.message}" if row.status == "failed" else None)

    return batch.attempt(lambda pairings: map(score, pairings))


@flow(name="rcscme-score", task_runner=OwnWorkers(), persist_result=False)
def score_audio(estimates: str) -> Any:
    """Score audio that is already written. `rcscme score` prepares and calls it."""
    return last_state(_score)


def _score(record: Record) -> State[Any]:
    work: _Work = prepared()
    count, models = len(work.pairings), work.scorers.memory_bytes
    record.expect(count, "recordings")
    with start_workers(work.workers, None, record, Needs(), most_needed=count, model_bytes=models) as pool:
        grouped = batches(work.pairings, [_LOAD] * count, pool.slots())
        for results in pool.run(score_batch, None, grouped):
            for pairing, result in results.items():
                work.rows[pairing] = result.value or Row(
                    pairing.estimate.recording.id, "failed", str(result.error)
                )
            work.advance(len(results))
            record.advance(len(results))
    if failed := sum(row.status == "failed" for row in work.rows.values()):
        return Failed(message=f"{failed} of {count} recordings could not be scored.")
    return Completed(message=f"All {count} recordings are scored.")


def _is_writable_cache(location: str) -> bool:
    return StageCache(location).identity() is not None and (
        files.is_url(location) or os.access(location, os.W_OK)
    )


def _run_transcripts(folder: str) -> dict[str, Recording]:
    """Read the transcripts and languages, by id, from the Lhotse manifests that the run wrote."""
    manifest = files.join(folder, "cuts.jsonl.gz")
    try:
        return {one.id: one for one in find_corpus(manifest, CorpusOptions()).recordings}
    except InputError:  # a run that wrote no audio, or one of an earlier release
        return {}


def _read_run(folder: str) -> dict[str, Any]:
    location = files.join(folder, RUN_FILE)
    try:
        return json.loads(files.read_bytes(location))
    except ValueError as error:
        raise InputError(f"{location} is damaged. Repeat the run to write it anew.") from error


def _run_outputs(folder: str, run: dict[str, Any], with_transcripts: bool) -> Iterator[_Estimate]:
    """List the outputs in the run's own table, which knows its failures and reference microphones."""
    transcripts = _run_transcripts(folder) if with_transcripts else {}
    for row in read_outcomes(files.join(folder, RESULTS_FILE)):
        problem = None if row.output else f"The run wrote no audio for it. {row.message}".strip()
        sources = (Source(files.join(folder, row.output)),)
        listed = transcripts.get(row.id, Recording(row.id, ()))
        language = run.get("language") or listed.language
        recording = Recording(row.id, sources, problem=problem, text=listed.text, language=language)
        yield _Estimate(
            recording, row.reference_channel or 0, reference_column(row.reference_channel, run["settings"])
        )
