"""A recording and its blocks on their way through one batch."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

from rcscme.blocks.recovery import find_pauses
from rcscme.blocks.segments import block_with_context
from rcscme.blocks.stream import EnhancedStream
from rcscme.channels.reader import BlockReader
from rcscme.errors import InputError, describe
from rcscme.signals import Block, Enhanced
from rcscme.steps import Execution
from rcscme.storage import files
from rcscme.storage.cache.keys import block_key
from rcscme.storage.cuts import SEGMENTS
from rcscme.storage.output.ledger import Entry
from rcscme.storage.output.lock import FolderBusyError
from rcscme.storage.output.rows import Row
from rcscme.storage.versions import NewerFormatError
from rcscme.tasks.job import Item, Job, Outcome
from rcscme.tasks.labelled import CacheStore


class RecordingWork:
    def __init__(self, item: Item) -> None:
        self.item = item
        self.row = item.finished.row.unscored() if item.finished else Row(item.recording.id)
        earlier = item.finished or Entry(self.row, item.source)
        self.entry = replace(earlier, row=self.row, fingerprint=item.fingerprint, evaluation=None)
        self.outcome = Outcome(self.entry)
        self.notes = [self.row.message] if self.row.message else []
        self.spans: list[slice] = []  # of its blocks
        self.pauses: list[slice] = []  # which are enhanced again by themselves
        self.contents: dict[tuple[int, int], str] = {}  # the content keys of both, by start and stop
        self.keep = slice(0)  # the output, without a segment's context
        self.encoding = "float"
        self.only_result: Enhanced | None = None  # spares a one-block recording a read of the cache
        self.stream: EnhancedStream | None = None  # of a labelled turn, which has no blocks of its own

    @property
    def failed(self) -> bool:
        return self.row.status == "failed"

    def store(self, job: Job, span: slice) -> CacheStore:
        """Of a stretch that has been read."""
        owner = self.row.id if len(self.spans) > 1 else None
        return CacheStore(job, self.contents[span.start, span.stop], owner)

    def take(self, span: slice, result: Enhanced | None) -> None:
        """Note what later passes need of a finished stretch."""
        if len(self.spans) == 1:
            self.only_result = result
        elif result is not None and span in self.spans:
            pauses = (
                slice(span.start + pause.start, span.start + pause.stop) for pause in find_pauses(result)
            )
            self.pauses += [pause for pause in pauses if pause != span]

    @contextlib.contextmanager
    def guard(self, or_note: str | None = None) -> Iterator[None]:
        """An error fails this recording alone, or with `or_note` only becomes a note that starts so."""
        try:
            yield
        except Exception as error:
            if files.is_disk_full(error) or isinstance(error, FolderBusyError):  # these would fail them all
                raise
            if or_note:
                self.notes.append(f"{or_note}: {describe(error)}")
            else:
                self.entry.fail(self.item.recording.with_file_name(describe(error)))
            # A command's failure does not tell whether its storage was there.
            if _may_pass(error) or (not or_note and any(x.is_command for x in self.item.recording.sources)):
                # It is tried again in this run while it has attempts left, and in the next.
                self.outcome.passing, self.entry.fingerprint = True, ""
            elif _lacks_package(error):
                self.entry.fingerprint = ""  # the next run may have it, and earlier audio stays in place


def _lacks_package(error: BaseException | None) -> bool:
    return error is not None and (isinstance(error, ImportError) or _lacks_package(error.__cause__))


def _may_pass(error: Exception) -> bool:
    """Whether another try at the same files could go better, as after an outage or a change of rights."""
    if not isinstance(error, InputError) or isinstance(error, NewerFormatError):
        return True
    # Even a missing file may be back soon: that is how a mount that has gone looks.
    return isinstance(error.__cause__, InputError | OSError) and _may_pass(error.__cause__)


@dataclass
class BlockWork:
    recording: RecordingWork
    span: slice
    execution: Execution

    @classmethod
    def read(cls, job: Job, recording: RecordingWork, block_reader: BlockReader, span: slice) -> "BlockWork":
        """A stretch of a recording, with what the cache holds for it."""
        if job.cut == SEGMENTS:
            return cls.of(
                job,
                recording,
                block_with_context(block_reader.block, span, recording.keep, block_reader.length),
                span,
            )
        return cls.of(job, recording, block_reader.block(span), span)

    @classmethod
    def of(cls, job: Job, recording: RecordingWork, block: Block, span: slice) -> "BlockWork":
        recording.contents[span.start, span.stop] = block_key(block)
        store = recording.store(job, span)
        # Reading each store that exists finds the damaged ones.
        wanted = [*job.goals, *filter(store.holds, job.stored)]
        return cls(recording, span, Execution.start(job.last, block, store, wanted))

    def is_due(self, stage: str) -> bool:
        return not self.recording.failed and any(step.stage == stage for step in self.execution.missing)
