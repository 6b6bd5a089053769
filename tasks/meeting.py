"""The turns of a batch, on their way through the stages as the chunks that they share."""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from rcscme.channels.limits import check_recording
from rcscme.channels.reader import BlockReader
from rcscme.errors import InputError
from rcscme.meetings.schedule import Grid
from rcscme.meetings.tracks import SlidingReader, turn_stream
from rcscme.meetings.turn_audio import TurnAudio
from rcscme.signals import Enhanced
from rcscme.storage.audio import RecordingReader, open_recording
from rcscme.storage.audio.reader import SLACK_S
from rcscme.storage.cuts import Schedules, own_turn
from rcscme.tasks.job import Job
from rcscme.tasks.work import BlockWork, RecordingWork


class SharedWork(RecordingWork):
    """Stands for several turns. What it computes counts for each, and its errors fail them all."""

    def __init__(self, members: list[RecordingWork]) -> None:
        super().__init__(members[0].item)
        self.members = members

    def take(self, span: slice, result: Enhanced | None) -> None:
        for member in self.members:
            member.outcome.computed |= self.outcome.computed

    @contextlib.contextmanager
    def guard(self, or_note: str | None = None) -> Iterator[None]:
        try:
            yield
        except Exception:
            self.entry.fail("")
            for member in self.members:
                with member.guard(or_note):
                    raise


def chunk_blocks(job: Job, turns: Sequence[RecordingWork]) -> Iterator[BlockWork]:
    """Each chunk that the turns need, once. It also tells each turn where to find its audio."""
    schedules, meetings = Schedules(job.settings.turns), defaultdict[object, list[RecordingWork]](list)
    for work in turns:
        with work.guard():
            if work.item.recording.problem:
                raise InputError(work.item.recording.problem)
            meetings[work.item.recording.sources, schedules.of(work.item.recording)].append(work)
    for members in meetings.values():
        recording = members[0].item.recording
        whole = replace(recording, start=None, end=None, notes=())
        with SharedWork(members).guard(), open_recording(whole) as reader:
            check_recording(reader.length, reader.channels, reader.sample_rate, job.settings)
            grid = Grid(schedules.of(recording), reader.length, reader.sample_rate)
            yield from _blocks(job, members, grid, reader)


def _blocks(job: Job, turns: list[RecordingWork], grid: Grid, reader: RecordingReader) -> Iterator[BlockWork]:
    shared: dict[int, SharedWork] = {}

    @functools.lru_cache(maxsize=2)
    def voices_of(index: int) -> TurnAudio:
        voices = shared[index].store(job, grid.window(index)).read(job.last)
        if voices is None:
            raise FileNotFoundError(f"A store in {job.cache} went missing during the run")
        return voices

    for work in turns:
        with work.guard():
            turn = own_turn(work.item.recording)
            _describe(work, grid, reader)
            work.stream = turn_stream(grid, turn, voices_of)
            for piece in grid.pieces(turn):
                shared.setdefault(piece.chunk, SharedWork([work]))
                if work not in shared[piece.chunk].members:
                    shared[piece.chunk].members.append(work)
    block_reader = BlockReader(
        SlidingReader(reader.read), reader.length, reader.channels, reader.sample_rate, job.settings
    )
    for index, chunk in sorted(shared.items()):
        window = grid.window(index)
        with chunk.guard():
            block = BlockWork.of(job, chunk, grid.chunk(index, block_reader.block(window)), window)
            for work in chunk.members:
                work.entry.blocks.append(chunk.contents[window.start, window.stop])
            yield block
    for work in turns:
        work.notes += reader.notes


def _describe(work: RecordingWork, grid: Grid, reader: RecordingReader) -> None:
    """Fill in what the header tells of a turn, and refuse one that is not in the audio."""
    recording, row, rate = work.item.recording, work.row, reader.sample_rate
    turn, seconds = own_turn(recording), reader.length / rate
    work.keep, work.encoding = grid.span(turn.start, turn.end), reader.encoding
    excess = 0.0 if recording.end is None else recording.end - seconds
    if not 0 <= work.keep.start < work.keep.stop or excess > SLACK_S:
        raise InputError(
            f"The turn from {turn.start:g} s to {recording.end or seconds:g} s is empty or does not lie "
            f"within the audio, which has {seconds:g} s. Check that the turns belong to this recording, and "
            "are in seconds."
        )
    work.notes += recording.notes
    if excess * rate > 0.5:
        work.notes.append(f"the segment ends {excess:.3g} s after the audio: cut there")
    row.sample_rate, row.channels, row.samples = rate, reader.channels, work.keep.stop - work.keep.start
    row.seconds = row.samples / rate
