"""Score audio that is already written, by rcscme or by anything else."""

import json
import multiprocessing
import os
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

from rcscme.errors import InputError
from rcscme.flows.corpus.findings import ENGLISH_ONLY, NO_TRANSCRIPTS, SDR_UNDERSTATES
from rcscme.flows.corpus.plan import RUN_FILE
from rcscme.metrics.recognition import BUNDLED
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
from rcscme.tasks.judging import Judging
from rcscme.tasks.scoring import score_estimate

_RECORDINGS_A_WORKER = 8  # fewer do not repay its start


@dataclass(frozen=True)
class _Estimate:
    recording: Recording
    microphone: int  # of the mixture, and of a reference that has several
    column: int  # of the estimate, if it has several


@dataclass(frozen=True)
class _Pairing:
    """An estimate with all that scoring it takes, which may happen in another process."""

    estimate: _Estimate
    mixture: Recording | None
    reference: str | None
    with_reference: bool
    scorers: Scorers
    cache: StageCache | None

    def score(self) -> Row:
        one, judging = self.estimate, Judging(self.scorers, self.cache)
        try:
            with files.explained("Its audio cannot be read"):
                return score_estimate(
                    one.recording,
                    one.column,
                    self.mixture,
                    one.microphone,
                    self.reference,
                    judging,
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
        self._judges = scorers
        self._references = References(references)
        self._mixtures: dict[str, Recording] | None = None
        if mixtures is not None:
            corpus = find_corpus(mixtures, options)
            self._mixtures = {recording.id: recording for recording in corpus.recordings}
            self.notes += corpus.notes

        location = files.absolute(estimates)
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
        if scorers.recogniser:
            self.notes += [ENGLISH_ONLY] * (scorers.recogniser == BUNDLED)
            self.notes += [NO_TRANSCRIPTS] * all(one.text is None for one in everything)
        # A zip for each verdict, whichever kind of cache this is.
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
        """Where a table of that name goes. One that cannot be written is refused before the work."""
        location = files.absolute(name)
        if not location.lower().endswith(".csv") or files.is_folder(location):
            raise InputError(f"The scores cannot be written to {location}. Name a file that ends in .csv.")
        if location in self._kept:
            raise InputError(f"The scores would replace the input {location}. Give another name with -o.")
        files.check_writable(location.rpartition("/")[0] or "/", "folder")
        return location

    def rows(self, workers: int | None = None) -> Iterator[Row]:
        """In the estimates' order. By default the recogniser and DNSMOS get a process for each core."""
        if workers is None:
            workers = min(_cores(), len(self) // _RECORDINGS_A_WORKER) if self._judges else 1
        pairings = map(self._pair, self._estimates)
        if min(workers, len(self)) < 2:
            yield from map(_Pairing.score, pairings)
            return
        pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), initializer=_one_thread)
        try:
            yield from pool.map(_Pairing.score, pairings, chunksize=1 + min(len(self) // 1000, 15))
        except BrokenExecutor:
            raise InputError(
                "A scoring process died. The recogniser may need more memory: try fewer --workers."
            ) from None
        finally:
            pool.shutdown(cancel_futures=True)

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
        return _Pairing(estimate, mixture, reference, self.has_references, self._judges, self._cache)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _one_thread() -> None:
    import threadpoolctl

    threadpoolctl.threadpool_limits(1)


def _is_writable_cache(location: str) -> bool:
    return StageCache(location).identity() is not None and (
        files.is_url(location) or os.access(location, os.W_OK)
    )


def _run_transcripts(folder: str) -> dict[str, str | None]:
    """By id, from the Lhotse manifests that the run wrote."""
    manifest = files.join(folder, "cuts.jsonl.gz")
    try:
        return {one.id: one.text for one in find_corpus(manifest, CorpusOptions()).recordings}
    except InputError:  # a run that wrote no audio, or one of an earlier release
        return {}


def _read_run(folder: str) -> dict[str, Any]:
    location = files.join(folder, RUN_FILE)
    try:
        return json.loads(files.read_bytes(location))
    except ValueError as error:
        raise InputError(f"{location} is damaged. Repeat the run to write it anew.") from error


def _run_outputs(folder: str, run: dict[str, Any], with_transcripts: bool) -> Iterator[_Estimate]:
    """By the run's own table, which knows its failures and each recording's reference microphone."""
    transcripts = _run_transcripts(folder) if with_transcripts else {}
    for row in read_outcomes(files.join(folder, RESULTS_FILE)):
        problem = None if row.output else f"The run wrote no audio for it. {row.message}".strip()
        sources = (Source(files.join(folder, row.output)),)
        recording = Recording(row.id, sources, problem=problem, text=transcripts.get(row.id))
        yield _Estimate(
            recording, row.reference_channel or 0, reference_column(row.reference_channel, run["settings"])
        )
