"""A corpus run as its user asked for it, checked against the corpus. Nothing is written here."""

import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from rcscme.diarisation.talkers import SPEAKERS_ALONE, checked_speakers
from rcscme.errors import InputError, unknown_name
from rcscme.methods import DEFAULT_METHOD, find_method
from rcscme.metrics.scorers import Scorers
from rcscme.settings import FORMATS
from rcscme.steps import STAGES, Method, result_type
from rcscme.storage import files
from rcscme.storage.audio import check_output
from rcscme.storage.cache.found_turns import Labels, without_labels
from rcscme.storage.corpus import CorpusOptions, find_corpus, output_name
from rcscme.storage.cuts import cut_of
from rcscme.storage.formats.transcripts import RTTM_FILE
from rcscme.storage.output.results import RESULTS_FILE
from rcscme.storage.recording import Corpus, Recording
from rcscme.storage.references import References
from rcscme.tasks.job import Job
from rcscme.user_code import UserObject

Location = str | os.PathLike[str]
KEEPS = ("default", "lean", "all")
TABLES = (RESULTS_FILE, "wav.scp", "recordings.jsonl.gz", "supervisions.jsonl.gz")


@dataclass(frozen=True)
class Request:
    corpus: str | list[str]  # a location, or a list of audio files
    output: str
    method: str | Method = DEFAULT_METHOD
    settings: dict[str, Any] = field(default_factory=dict)  # changes to the method's defaults
    references: str | None = None
    cache: str | None = None
    workers: int | None = None
    cluster: str | None = None
    report: bool = True
    settle_s: float = 0.0  # files changed more recently are left for the next run
    options: CorpusOptions = field(default_factory=CorpusOptions)
    keep: str = "default"
    until: str | None = None
    rerun: str | None = None
    asr: str | None = None
    dnsmos: bool = False
    shard: str | None = None  # K/N
    space_check: bool = True
    asr_model: str | None = None
    language: str | None = None
    diarise: bool = False
    speakers: int | None = None
    tracks: bool = False

    def job(self) -> Job:
        """Check all that can be checked without the corpus, and give the job. `survey` completes it."""
        is_reference = isinstance(self.method, str) and ":" in self.method
        given = UserObject.find(str(self.method), "method") if is_reference else self.method
        method = find_method(given)
        settings = method.settings(self.settings)
        check_output(settings.output.format, settings.output.encoding)
        for stage in (self.until, self.rerun):
            if stage is not None and stage not in STAGES:
                raise unknown_name("stage", stage, STAGES)
        if self.until and self.rerun and STAGES.index(self.rerun) > STAGES.index(self.until):
            raise InputError(f"--rerun {self.rerun} comes after --until {self.until}. Drop one of them.")
        if self.keep not in KEEPS:
            raise unknown_name("value of keep", self.keep, KEEPS)
        if self.workers and self.cluster:
            raise InputError("--workers counts local processes, and --cluster brings its own. Drop one.")
        if checked_speakers(self.speakers) and not self.diarise:
            raise InputError(SPEAKERS_ALONE)
        if not self.output.strip():
            raise InputError("The output folder's name is empty. Give one with -o.")
        output = files.absolute(self.output)
        scorers = Scorers.find(self.asr, self.dnsmos, self.asr_model, self.language)
        return Job(
            method=method.name,
            own_method=None if isinstance(given, str) else given,
            settings=settings,
            output=output,
            cache=files.absolute(self.cache) if self.cache else files.join(output, "cache"),
            scored=self.references is not None,
            until=self.until or STAGES[-1],
            rerun=self.rerun,
            keep=self.keep,
            scorers=scorers if self.until in (None, STAGES[-1]) else Scorers(),
            shard="{}-of-{}".format(*self.shard_numbers()) if self.shard else "",
        )

    def shard_numbers(self) -> tuple[int, int]:
        """Give K from 1, and N. Job arrays count from 0 or from 1, so shard 0 is shard N."""
        match = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", self.shard or "1/1")
        if not match or not int(match[1]) <= int(match[2]) > 0:
            raise InputError(f"--shard takes K/N with K from 1 to N, such as 3/10, not {self.shard!r}.")
        return int(match[1]) or int(match[2]), int(match[2])

    @property
    def location(self) -> str | list[str]:
        """The corpus, as it is found from any working directory."""
        return (
            files.absolute(self.corpus)
            if isinstance(self.corpus, str)
            else list(map(files.absolute, self.corpus))
        )


def as_corpus(given: Location | Iterable[Location]) -> str | list[str]:
    return os.fspath(given) if isinstance(given, str | os.PathLike) else [os.fspath(each) for each in given]


@dataclass
class Survey:
    """What a request's corpus holds, and the job that suits it."""

    request: Request
    job: Job
    corpus: Corpus
    references: References
    state_of: files.StateLookup = field(default_factory=files.StateLookup)
    labels: Labels = field(default_factory=dict)  # the corpus's, where they are only diarisation's reference

    def states_of(self, recording: Recording) -> list[files.FileState | None]:
        return [None if each.is_command else self.state_of(each.location) for each in recording.sources]


def survey(request: Request, say: Callable[[str], None] | None = None) -> Survey:
    """Find the corpus, and refuse a run that would overwrite it. With `say`, fetch the recogniser's model."""
    job, location = request.job(), request.location
    folder = files.absolute(request.references) if request.references else None
    corpus = find_corpus(location, request.options, exclude=[job.output, job.cache, *filter(None, [folder])])
    labels = Labels()
    if request.diarise:
        if request.options.rttm and files.absolute(request.options.rttm) == files.join(job.output, RTTM_FILE):
            raise InputError(
                "--diarise would overwrite the file that --rttm names. To use its turns, drop --diarise."
            )
        corpus, labels = without_labels(corpus)
    with files.explained(f"The references {folder} cannot be read"):
        references = References(folder)
    if any(recording.reference for recording in corpus.recordings):
        job = replace(job, scored=True)
    if len(cuts := set(map(cut_of, corpus.recordings))) == 1:
        job = replace(job, cut=cuts.pop())
    for step in job.stored:
        result_type(step.run)  # refuses a user's step that could not be read back
    if isinstance(location, str):
        _refuse_overwriting_corpus(location, job.output)
    found = Survey(request, job, corpus, references, labels=labels)
    _refuse_overwriting_inputs(found)
    if say and job.scorers:
        found.job = replace(job, scorers=job.scorers.fetch(say))
    return found


def _refuse_overwriting_corpus(corpus: str, output: str) -> None:
    def resolved(location: str) -> str:
        return location if files.is_url(location) else os.path.realpath(location)

    ours = [output, *(files.join(output, name) for name in ("audio", *TABLES))]
    if resolved(corpus) in map(resolved, ours):
        raise InputError(f"Writing into {output} would overwrite the corpus {corpus}. Choose another folder.")


def _refuse_overwriting_inputs(found: Survey) -> None:
    recordings, state_of = found.corpus.recordings, found.state_of
    output = found.job.output
    with files.explained(f"The output folder {output} cannot be written"):
        if not files.is_folder(files.join(output, "audio")):
            return
    outputs = {
        state.identity: recording.id
        for recording in recordings
        for state in audio_of(recording.id, output, state_of).values()
    }
    for recording in recordings:
        inputs = [source.location for source in recording.sources if not source.is_command]
        for location in filter(None, [*inputs, found.references.find(recording)]):
            if (state := state_of(location)) and state.identity in outputs:
                raise InputError(
                    f"The output of {outputs[state.identity]!r} would overwrite an input, {location}. "
                    "Choose another output folder."
                )


def audio_of(recording_id: str, output: str, state_of: files.StateLookup) -> dict[str, files.FileState]:
    """Find what the output folder holds under an id, in any format."""
    names = (output_name(recording_id, kind) for kind in FORMATS)
    return {name: state for name in names if (state := state_of(files.join(output, name)))}
