"""Lay a meeting's turns on a fixed grid of chunks.

A chunk is modelled once, with context on each side, for all the turns whose middle it holds. The grid does
not depend on the turns, so a corrected turn changes only the chunks that hear it.
"""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rcscme.errors import InputError
from rcscme.meetings.close_talk import own_channels
from rcscme.meetings.turns import Turn
from rcscme.settings import TurnSettings
from rcscme.signals import Block
from rcscme.steps import step_result

COLLAR_S = 0.4  # how far a talker may speak outside their turn; a track fades out in its last quarter
_SHORTEST_PIECE_S = 2.0  # with the collar, less than the least context
_LONGEST_TURN_S = 86400.0  # bounds the work on an end that is far past the audio


class Span(NamedTuple):
    """A turn, or a piece of a long one, in samples from the start of a chunk's context."""

    start: int
    stop: int
    talker: int  # in the order of their first turns, so that a new name changes no result


@step_result
class Chunk(Block):
    turns: tuple[Span, ...] = ()  # all that it hears
    pieces: tuple[Span, ...] = ()  # those whose audio it gives
    channels: tuple[int, ...] = ()  # each talker's own, where they have a microphone each

    @property
    def key_parts(self) -> tuple[object, ...]:
        return (*super().key_parts, self.turns, self.pieces, *self.channels)


class Piece(NamedTuple):
    chunk: int
    turn: Turn


class Schedule:
    def __init__(self, turns: Iterable[Turn], settings: TurnSettings) -> None:
        self.turns, self._settings = sorted(set(turns)), settings
        self._times = np.array([turn[:2] for turn in self.turns], float).reshape(-1, 2)
        self._heard: dict[int, list[Turn]] = {}

    def window(self, chunk: int) -> tuple[float, float]:
        """The start and end in seconds, with the context."""
        step, context = self._settings.stretch_s, self._settings.context_s
        return max(0.0, chunk * step - context), (chunk + 1) * step + context

    def pieces(self, turn: Turn) -> list[Piece]:
        """The turn itself if one chunk hears all of it. A longer one is cut where the chunks meet."""
        step, start, end = self._settings.stretch_s, turn.start, min(turn.end, turn.start + _LONGEST_TURN_S)
        middle = int((start + end) / 2 // step)
        low, high = self.window(middle)
        first, last = int((start + _SHORTEST_PIECE_S) // step), int((end - _SHORTEST_PIECE_S) // step)
        if low <= max(start - COLLAR_S, 0) and end + COLLAR_S <= high:
            return [Piece(middle, turn)]
        cuts = [start, *(index * step for index in range(first + 1, last + 1)), end]
        return [
            Piece(index, Turn(*times, turn.speaker))
            for index, times in enumerate(itertools.pairwise(cuts), first)
        ]

    def heard(self, chunk: int) -> list[Turn]:
        """The turns that guide a chunk."""
        if chunk not in self._heard:
            low, high = self.window(chunk)
            near = np.flatnonzero((self._times[:, 0] < high) & (self._times[:, 1] > low))
            self._heard[chunk] = [self.turns[index] for index in near]
        return self._heard[chunk]


class Grid:
    """A schedule in the samples of one recording."""

    def __init__(self, schedule: Schedule, length: int, sample_rate: int) -> None:
        self.schedule, self.length, self.sample_rate = schedule, length, sample_rate

    def span(self, start: float, end: float) -> slice:
        """As far as the recording goes."""
        first, last = (round(min(time * self.sample_rate, self.length)) for time in (start, end))
        return slice(first, last)

    def window(self, chunk: int) -> slice:
        return self.span(*self.schedule.window(chunk))

    def pieces(self, turn: Turn) -> list[Piece]:
        """Those that hold any samples."""
        spans = ((piece, self.span(*piece.turn[:2])) for piece in self.schedule.pieces(turn))
        return [piece for piece, span in spans if span.start < span.stop]

    def check_length(self, turn: Turn) -> None:
        """Refuse a turn that the schedule would cut short within the audio."""
        if min(turn.end, self.length / self.sample_rate) - turn.start > _LONGEST_TURN_S:
            raise InputError(f"The turn of {turn.speaker} at {turn.start:g} s lasts over 24 hours. Split it.")

    def given_by(self, chunk: int) -> list[Piece]:
        """The pieces whose audio a chunk gives, in the order in which it does."""
        pieces = (piece for turn in self.schedule.heard(chunk) for piece in self.pieces(turn))
        return list(dict.fromkeys(piece for piece in pieces if piece.chunk == chunk))

    def output_span(self, piece: Piece) -> slice:
        """Where the piece's audio lies in the recording."""
        return with_collar(self.span(*piece.turn[:2]), self.length, self.sample_rate)

    def chunk(self, index: int, block: Block) -> Chunk:
        """Given the block of its `window`."""
        window, heard = self.window(index), self.schedule.heard(index)
        talkers = list(dict.fromkeys(turn.speaker for turn in heard))

        def placed(turn: Turn) -> Span:
            span = self.span(turn.start, turn.end)
            start, stop = max(span.start, window.start), min(span.stop, window.stop)
            return Span(start - window.start, stop - window.start, talkers.index(turn.speaker))

        turns = tuple(span for span in map(placed, heard) if span.start < span.stop)
        pieces = tuple(placed(piece.turn) for piece in self.given_by(index))
        channels = own_channels(block.samples, block.sample_rate, np.array(turns), block.left_out)
        return Chunk(**vars(block), turns=turns, pieces=pieces, channels=channels)


def with_collar(span: slice, length: int, sample_rate: int) -> slice:
    collar = int(COLLAR_S * sample_rate) - 1  # so that rounding cannot take it past a chunk's context
    return slice(max(span.start - collar, 0), min(span.stop + collar, length))
