"""How a recording is cut: whole, as a segment given by its times, or as a labelled turn of a meeting."""

import math
from dataclasses import replace

from rcscme.blocks.joining import plan_enhancement
from rcscme.blocks.segments import block_with_context, for_segments
from rcscme.channels.reader import BlockReader
from rcscme.meetings.graphs import build_for_turns
from rcscme.meetings.schedule import Chunk, Grid, Schedule, Span
from rcscme.meetings.turns import Turn
from rcscme.settings import Settings
from rcscme.settings.meetings import TurnSettings
from rcscme.signals import Block
from rcscme.steps import Method, Step
from rcscme.storage.audio import RecordingReader, open_recording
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


def read_block(recording: Recording, settings: Settings, number: int) -> Block | None:
    """One of the blocks or chunks that a run takes through the stages. None if there are fewer."""
    with open_for_blocks(recording, settings) as reader:
        return block_from(reader, recording, settings, number)


def open_for_blocks(recording: Recording, settings: Settings) -> RecordingReader:
    opened = replace(recording, start=None, end=None) if cut_of(recording) == TURNS else recording
    return open_recording(opened, settings.blocks.context_s)


def block_from(
    reader: RecordingReader, recording: Recording, settings: Settings, number: int
) -> Block | None:
    cut, length, rate = cut_of(recording), reader.length, reader.sample_rate
    block_reader = BlockReader(reader.read, length, reader.channels, rate, settings)
    if cut == TURNS:
        grid = Grid(Schedules(settings.turns).of(recording), length, rate)
        chunks = [piece.chunk for piece in grid.pieces(own_turn(recording))][number:]
        return grid.chunk(chunks[0], block_reader.block(grid.window(chunks[0]))) if chunks else None
    if not (spans := plan_enhancement(reader.keep, rate, settings)[number:]):
        return None
    if cut == SEGMENTS:
        return block_with_context(block_reader.block, spans[0], reader.keep, length)
    return block_reader.block(spans[0])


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
