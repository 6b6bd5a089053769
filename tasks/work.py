"""A recording and its blocks on their way through the stages."""

import contextlib
import time
import traceback
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from rcscme.errors import InputError, describe
from rcscme.signals import Block
from rcscme.steps import STAGES, Execution, Step, Store, digest, recipe_keys
from rcscme.storage import files
from rcscme.storage.cache.keys import block_key
from rcscme.storage.cache.labels import Labeller
from rcscme.storage.cuts import OpenAudio, Part, Place
from rcscme.storage.output.ledger import Entry
from rcscme.storage.output.lock import FolderBusyError
from rcscme.storage.output.rows import Row
from rcscme.storage.recording import Recording
from rcscme.storage.versions import NewerFormatError
from rcscme.tasks.job import Item, Job


@dataclass(frozen=True)
class Failure:
    """An error, in a form that can be sent to another process."""

    message: str
    traceback: str
    is_transient: bool  # another try at the same files could go better
    lacks_package: bool

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        """Describe an error of one recording. One that would fail them all is raised again."""
        if files.is_disk_full(error) or isinstance(error, FolderBusyError):
            raise error
        text = "".join(traceback.format_exception(error))
        return cls(describe(error), text, _is_transient(error), _lacks_package(error))


def _is_transient(error: Exception) -> bool:
    if not isinstance(error, InputError) or isinstance(error, NewerFormatError):
        return True
    # Even a missing file may be back soon: that is how a mount that has gone looks.
    return isinstance(error.__cause__, InputError | OSError) and _is_transient(error.__cause__)


def _lacks_package(error: BaseException | None) -> bool:
    return error is not None and (isinstance(error, ImportError) or _lacks_package(error.__cause__))


@dataclass
class RecordingWork:
    """What is known of one recording so far. A stage changes a copy, so that earlier handles stay true."""

    item: Item
    job: Job  # as it suits this recording
    entry: Entry
    notes: list[str]
    parts: list[tuple[int, Part]] = field(default_factory=list)  # each with the number of its block
    keep: slice = field(default_factory=lambda: slice(0))  # the output, without a segment's context
    encoding: str = "float"
    is_read: bool = False  # all its blocks are known
    computed: set[str] = field(default_factory=set)  # stages
    failures: list[Failure] = field(default_factory=list)  # those that cost only a score, too
    is_transient: bool = False

    @classmethod
    def of(cls, job: Job, item: Item) -> "RecordingWork":
        row = item.finished.row.unscored() if item.finished else Row(item.recording.id)
        earlier = item.finished or Entry(row, item.source)
        entry = replace(earlier, row=row, fingerprint=item.fingerprint, evaluation=None)
        notes = [row.message] if row.message else []
        return cls(item, job.suited_to(item.recording), entry, notes, is_read=bool(item.finished))

    @property
    def row(self) -> Row:
        return self.entry.row

    @property
    def has_failed(self) -> bool:
        return self.row.status == "failed"

    def copy(self) -> "RecordingWork":
        entry = replace(self.entry, row=replace(self.row, scores=dict(self.row.scores)))
        notes, parts, failures = list(self.notes), list(self.parts), list(self.failures)
        return replace(
            self, entry=entry, notes=notes, parts=parts, failures=failures, computed={*self.computed}
        )

    @contextlib.contextmanager
    def guard(self, or_note: str | None = None) -> Iterator[None]:
        """Let an error fail this recording alone, or with `or_note` only become a note that starts so."""
        try:
            yield
        except Exception as error:
            self.fail(Failure.of(error), or_note)

    def fail(self, failure: Failure, or_note: str | None = None) -> None:
        self.failures.append(failure)
        if or_note:
            self.notes.append(f"{or_note}: {failure.message}")
        else:
            self.entry.fail(self.item.recording.with_file_name(failure.message))
        # A command's failure does not tell whether its storage was there.
        is_piped = not or_note and any(source.is_command for source in self.item.recording.sources)
        self.is_transient |= failure.is_transient or is_piped
        if self.is_transient or failure.lacks_package:
            self.entry.fingerprint = ""  # the next run tries it again, and earlier audio stays in place


class OpenFiles(contextlib.ExitStack):
    """Keeps the last recording open, since the next block is usually of the same one."""

    _recording: Recording | None = None

    def audio(self, recording: Recording, job: Job) -> OpenAudio:
        if recording is not self._recording:
            self.close()
            self._recording = None
            self._audio = self.enter_context(OpenAudio(recording, job.settings))
            self._recording = recording
        return self._audio


@dataclass
class BlockWork:
    """One block after one stage. The turns of a meeting share theirs."""

    recording: Recording  # from which it can be read again
    job: Job
    place: Place
    content: str  # the key of its samples
    is_one_of_several: bool
    stage: str | None = None  # the last that it has been through
    replaced: Mapping[str, str] = field(default_factory=dict)  # the keys of a user's results, by step
    computed: frozenset[str] = frozenset()  # stages
    failure: Failure | None = None
    # Its arrays. They pass to the next stage's block, so that only the latest handle holds any.
    live: Execution | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"live": None}

    def has_passed(self, stage: str) -> bool:
        return self.stage is not None and STAGES.index(stage) <= STAGES.index(self.stage)

    def read(self, opened: OpenFiles) -> Block:
        block = opened.audio(self.recording, self.job).block(self.place)
        if block_key(block) != self.content:
            raise InputError("Its audio has changed since it was loaded. Load it again.")
        return block

    def start(self, block: Block | None) -> Execution:
        """Load what the cache holds for the block."""
        store = CacheStore(self)
        # Reading each store that exists finds the damaged ones.
        wanted = [*self.job.goals, *filter(store.holds, self.job.stored)]
        return Execution.start(self.job.last, block, store, wanted)

    def advance(self, stage: str, opened: OpenFiles, seconds: dict[str, float]) -> tuple["BlockWork", Any]:
        """Run the steps up to the end of a stage. Gives the block after that, and its audio if it has any."""
        live, self.live = self.live, None
        execution, computed = live or self.start(None), set(self.computed)
        for name in STAGES[: STAGES.index(stage) + 1]:
            if due := [step for step in execution.missing if step.stage == name]:
                began = time.perf_counter()
                if execution.block is None and not all(step.inputs for step in due):
                    execution = replace(execution, block=self.read(opened))
                execution = execution.advance(name)
                seconds[name] = seconds.get(name, 0) + time.perf_counter() - began
                computed.add(name)
        kept = execution if live and execution.missing else None
        after = replace(self, stage=stage, computed=frozenset(computed), live=kept)
        return after, execution.results.get(self.job.last)

    def result(self, step: Step, opened: OpenFiles) -> tuple[Any, Labeller]:
        """Give a step's result, from memory, from the cache or anew, with what can label it."""
        if (live := self.live) and step in live.results and isinstance(live.store, CacheStore):
            return live.results[step], live.store.labeller
        store = CacheStore(self)
        if (execution := Execution.start(step, None, store)).missing:
            execution = replace(execution, block=self.read(opened)).advance()
        return execution.results[step], store.labeller


class CacheStore(Store):
    """The stage cache, for one block. Results go in as labelled Datasets, and come out as they were.

    A lean job keeps the audio of a long recording's blocks until the recording is written. Such an interim
    store is that recording's alone, so that dropping it cannot take it from under another.
    """

    def __init__(self, block: BlockWork) -> None:
        job = self._job = block.job
        self._content, self._replaced, self._cache = block.content, block.replaced, job.stage_cache
        self._forced = {stage for stage in STAGES if job.forces(stage) and not block.has_passed(stage)}
        self._recipes = recipe_keys(job.recipes, block.replaced) if block.replaced else job.recipes
        self.labeller, self._interim = Labeller(), ""
        if block.is_one_of_several and job.keep == "lean" and job.reaches("audio"):
            self._interim = digest(self.keys(job.last), job.output, block.recording.id)

    def keys(self, step: Step) -> list[str]:
        return self._job.keys(self._content, step, self._recipes[step])

    def holds(self, step: Step) -> bool:
        return any(self._cache.holds(step.stage, key) for key in self.keys(step))

    def load(self, step: Step) -> Any:
        for key in () if step.stage in self._forced else self._places(step):
            if (dataset := self._cache.load(step.stage, key)) is not None:
                return self.labeller.result(step, dataset)
        if step.name in self._replaced:
            raise InputError(
                f"The {step.name} that was put in its place has left the cache. Replace it again."
            )
        return None

    def save(self, step: Step, result: Any) -> Any:
        result, job = self.labeller.take(step, result), self._job
        if step in job.stored or (step is job.last and self._interim):
            kept = job.kept_of(step, self.labeller.dataset(step, result))
            self._cache.save(step.stage, self._places(step)[0], kept, replace=step.stage in self._forced)
        return result

    def drop_interim(self) -> None:
        if self._interim:
            self._cache.delete(self._cache.store(self._job.last.stage, self._interim))

    def _places(self, step: Step) -> list[str]:
        interim = [self._interim] if self._interim and step is self._job.last else []
        return [*interim, *self.keys(step)]
