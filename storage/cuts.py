"""How a recording is cut: whole, as a segment given by its times, or as a labelled turn of a meeting."""

import math
from dataclasses import replace
from typing import NamedTuple, Self

from rcscme.blocks.joining import plan_enhancement
from rcscme.blocks.segments import block_with_context, for_segments
from rcscme.channels.limits import check_recording
from rcscme.channels.reader import BlockReader
from rcscme.errors import InputError
from rcscme.meetings.graphs import build_for_turns
from rcscme.meetings.schedule import Chunk, Grid, Schedule, Span
from rcscme.meetings.tracks import SlidingReader
from rcscme.meetings.turns import Turn
from rcscme.settings import Settings, TurnSettings
from rcscme.signals import Block
from rcscme.steps import Method, Step
from rcscme.storage.audio import open_recording
from rcscme.storage.recording import Recording

WHOLE, SEGMENTS, TURNS = "whole", "segments", "turns"

_one_talker: dict[int, tuple[Turn, ...]] = {}  # by id, which holding the turns keeps from being reused
_MOST_REMEMBERED = 1024


def _has_several_talkers(turns: tuple[Turn, ...]) -> bool:
    """A lecture's segments share their turns, and reading them all for each would take quadratic time."""
    if not turns or id(turns) in _one_talker:
        return False
    if any(turn.speaker != turns[0].speaker for turn in turns):
        return True
    if len(_one_talker) >= _MOST_REMEMBERED:
        _one_talker.clear()
    _one_talker[id(turns)] = turns
    return False


def cut_of(recording: Recording) -> str:
    # Labels that name one talker tell no more than the segment's times do.
    if _has_several_talkers(recording.turns):
        return TURNS
    return SEGMENTS if recording.start or recording.end is not None else WHOLE


def build_for(cut: str, method: Method, settings: Settings) -> Step:
    """The last of the steps that the method takes on recordings of this cut."""
    if cut == TURNS:
        return build_for_turns(method, settings)
    return for_segments(method.build(settings)) if cut == SEGMENTS else method.build(settings)


class Place(NamedTuple):
    """Where a block lies among the samples that are read of a recording. A meeting's blocks are chunks."""

    start: int
    stop: int
    chunk: int | None = None


class Part(NamedTuple):
    """A recording's share of a block."""

    place: Place
    output: slice  # the samples that the block gives it
    piece: int | None  # of the chunk's pieces, the one that belongs to this turn
    start_s: float  # where the block starts in the files, without a segment's context


class OpenAudio:
    """A recording's files, cut into the blocks that a run takes through the stages.

    The files of a labelled turn are opened whole, and serve all the turns of its meeting.
    """

    def __init__(self, recording: Recording, settings: Settings, schedule: Schedule | None = None) -> None:
        self.cut, self._settings = cut_of(recording), settings
        opened = replace(recording, start=None, end=None, notes=()) if self.cut == TURNS else recording
        self.reader = reader = open_recording(opened, settings.blocks.context_s)
        shape = reader.length, reader.channels, reader.sample_rate
        try:
            check_recording(*shape, settings)
        except InputError:
            reader.close()
            raise
        read = SlidingReader(reader.read) if self.cut == TURNS else reader.read
        self._blocks = BlockReader(read, *shape, settings, reader.file_channels)
        if self.cut == TURNS:
            schedule = schedule or Schedules(settings.turns).of(recording)
            self._grid = Grid(schedule, reader.length, reader.sample_rate)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.reader.close()

    def kept(self, recording: Recording) -> slice:
        """Give the samples that are the recording's output."""
        return self._grid.span(*own_turn(recording)[:2]) if self.cut == TURNS else self.reader.keep

    def parts(self, recording: Recording) -> list[Part]:
        """List the recording's blocks, in the order of time."""
        reader, rate = self.reader, self.reader.sample_rate
        if self.cut != TURNS:
            spans = plan_enhancement(reader.keep, rate, self._settings)
            return [Part(Place(x.start, x.stop), x, None, (reader.offset + x.start) / rate) for x in spans]
        parts, grid = [], self._grid
        grid.check_length(own_turn(recording))
        for piece in grid.pieces(own_turn(recording)):
            window, number = grid.window(piece.chunk), grid.given_by(piece.chunk).index(piece)
            place = Place(window.start, window.stop, piece.chunk)
            parts.append(Part(place, grid.output_span(piece), number, window.start / rate))
        return parts

    def block(self, place: Place) -> Block:
        """Read a block, with its channels checked and corrected."""
        span = slice(place.start, place.stop)
        if place.chunk is not None:
            return self._grid.chunk(place.chunk, self._blocks.block(span))
        if self.cut == SEGMENTS:
            return block_with_context(self._blocks.block, span, self.reader.keep, self.reader.length)
        return self._blocks.block(span)


def own_turn(recording: Recording) -> Turn:
    end = math.inf if recording.end is None else recording.end
    return Turn(recording.start or 0.0, end, recording.speaker or "")


class Schedules:
    """One schedule for each meeting, however many of its turns ask for it."""

    def __init__(self, settings: TurnSettings) -> None:
        self._settings = settings
        # Hashing a meeting's turns for each of them would take quadratic time. Holding them keeps the id.
        self._known: dict[int, tuple[tuple[Turn, ...], set[Turn], Schedule]] = {}

    def of(self, recording: Recording) -> Schedule:
        turns, own = recording.turns, own_turn(recording)
        if id(turns) not in self._known:
            self._known[id(turns)] = turns, set(turns), Schedule(turns, self._settings)
        _, listed, schedule = self._known[id(turns)]
        return schedule if own in listed else Schedule([*turns, own], self._settings)

    def guidance(self, recording: Recording) -> tuple[range, list[object]]:
        """The chunks that give a labelled turn's audio, and all the labels that this audio depends on."""
        if cut_of(recording) != TURNS:
            return range(0), []
        schedule, turn = self.of(recording), own_turn(recording)
        pieces = schedule.pieces(turn)
        chunks = range(pieces[0].chunk, pieces[-1].chunk + 1)
        return chunks, [self._settings, turn, *map(schedule.heard, chunks)]


def as_meeting(block: Block) -> Chunk:
    """The block as if two talkers spoke in turn, to try what a method costs."""
    half = len(block.samples) // 2
    turns = (Span(0, half, 0), Span(half, 2 * half, 1))
    return Chunk(**vars(block), turns=turns, pieces=turns[:1])
