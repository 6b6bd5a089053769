"""From the chunks of a meeting to the audio of each turn, and to a track for each talker."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from rcscme.blocks.joining import summarise
from rcscme.channels.limits import check_recording
from rcscme.channels.reader import BlockReader
from rcscme.errors import InputError
from rcscme.meetings.graphs import build_for_turns
from rcscme.meetings.schedule import Chunk, Grid, Piece, Schedule
from rcscme.meetings.turn_audio import TurnAudio
from rcscme.meetings.turns import Turn
from rcscme.metrics.blind import NO_TALKER_BELOW
from rcscme.settings import Settings
from rcscme.signals import SILENT, Enhanced
from rcscme.steps import Method, run_steps

Read = Callable[[int, int], np.ndarray]
# Puts samples aside, and returns what gives them back.
Keep = Callable[[np.ndarray], Callable[[], np.ndarray]]

_TRACK_CHUNK_S = 30
_LISTED_TURNS = 3


class SlidingReader:
    """Reads windows that overlap and move forward, and decodes each sample once."""

    def __init__(self, read: Read) -> None:
        self._read, self._start, self._held = read, 0, np.empty(0)

    def __call__(self, start: int, stop: int) -> np.ndarray:
        end = self._start + len(self._held)
        if 0 <= self._start <= start < end <= stop:
            self._held = np.concatenate([self._held[start - self._start :], self._read(end, stop)])
        else:
            self._held = self._read(start, stop)
        self._start = start
        return self._held


class Tracks:
    """Every talker of a recording. Only `keep` holds audio, so memory need not grow with the length."""

    def __init__(
        self,
        read: Read,
        shape: tuple[int, int],
        sample_rate: int,
        turns: Sequence[Turn],
        method: Method,
        settings: Settings,
        keep: Keep = lambda samples: lambda: samples,
        file_channels: Sequence[int] = (),
        separate: Callable[[Chunk], TurnAudio] | None = None,  # in place of running the method's steps
        only: Collection[str] | None = None,  # the talkers who are wanted; the others' turns still guide
    ) -> None:
        check_recording(*shape, sample_rate, settings)
        last, block_reader = (
            build_for_turns(method, settings),
            BlockReader(SlidingReader(read), *shape, sample_rate, settings, file_channels),
        )
        self._grid = grid = Grid(Schedule(turns, settings.turns), shape[0], sample_rate)
        self._kept: dict[str, list[tuple[Piece, Enhanced, Callable[[], np.ndarray]]]] = defaultdict(list)
        self.talkers = list(dict.fromkeys(turn.speaker for turn in grid.schedule.turns))
        self.seconds, self.notes = shape[0] / sample_rate, _notes_on_times(grid)
        wanted = self.talkers
        # Where no wanted turn lies within the audio, any chunk tells the silent tracks' shape.
        if only is not None and any(grid.pieces(turn) for turn in turns if turn.speaker in only):
            wanted, turns = list(only), [turn for turn in turns if turn.speaker in only]
        for index in sorted({piece.chunk for turn in turns for piece in grid.pieces(turn)}):
            chunk = grid.chunk(index, block_reader.block(grid.window(index)))
            voices = separate(chunk) if separate else run_steps(last, chunk)
            self._columns = voices.samples.shape[1]
            for number, piece in enumerate(grid.given_by(index)):
                if piece.turn.speaker not in wanted:
                    continue
                result = voices.piece(number)
                facts = replace(result, samples=result.samples[:0].copy())
                self._kept[piece.turn.speaker].append((piece, facts, keep(result.samples)))
        results = [facts for kept in self._kept.values() for _, facts, _ in kept]
        self.channels = {facts.reference_channel for facts in results if facts.obstacle != SILENT}
        self.summary = summarise(results, "turns")
        self.notes += self.summary.notes
        self.notes += self._notes_on_speech()

    def _notes_on_speech(self) -> list[str]:
        empty = [
            piece.turn
            for kept in self._kept.values()
            for piece, facts, _ in kept
            if facts.obstacle == SILENT or (not facts.obstacle and facts.confidence < NO_TALKER_BELOW)
        ]
        return [f"no speech was found in the turns of {_listed(sorted(empty))}"] if empty else []

    def track(self, talker: str) -> Iterator[np.ndarray]:
        """Consecutive (sample, microphone) parts of the whole length. It fades to silence in each collar."""
        grid, step = self._grid, _TRACK_CHUNK_S * self._grid.sample_rate
        placed = [(piece, grid.output_span(piece), load) for piece, _, load in self._kept[talker]]
        for start in range(0, grid.length, step):
            stop = min(start + step, grid.length)
            total, weight = (
                np.zeros((stop - start, self._columns), np.float32),
                np.zeros(stop - start, np.float32),
            )
            for piece, span, load in placed:
                low, high = max(span.start, start), min(span.stop, stop)
                if low < high:
                    inner = slice(low - span.start, high - span.start)
                    fade = _fade(span, grid.span(*piece.turn[:2]))[inner]
                    total[low - start : high - start] += load()[inner] * fade[:, None]
                    weight[low - start : high - start] += fade
            yield total / np.maximum(weight, 1)[:, None]


def _fade(span: slice, own: slice) -> np.ndarray:
    """1 over the turn and the inner part of its collar, and down to 0 in the outer quarter."""
    fade = np.ones(span.stop - span.start, np.float32)
    rise, fall = (own.start - span.start) // 4, (span.stop - own.stop) // 4
    fade[:rise], fade[len(fade) - fall :] = np.linspace(0, 1, rise), np.linspace(1, 0, fall)
    return fade


def _notes_on_times(grid: Grid) -> list[str]:
    turns, seconds = grid.schedule.turns, grid.length / grid.sample_rate
    for turn in turns:
        grid.check_length(turn)
    if not any(map(grid.pieces, turns)):
        raise InputError(
            f"No turn lies within the audio, which has {seconds:g} s: the first is {_listed(turns[:1])}. "
            "Check that the turns belong to this recording, and are in seconds."
        )
    late = [turn for turn in turns if turn.end > seconds + 0.01]
    return [f"the audio ends at {seconds:g} s, which cuts off the turns of {_listed(late)}"] if late else []


def _listed(turns: Sequence[Turn]) -> str:
    named = ", ".join(f"{turn.speaker} at {turn.start:g} to {turn.end:g} s" for turn in turns[:_LISTED_TURNS])
    return f"{named} and {len(turns) - _LISTED_TURNS} more" if len(turns) > _LISTED_TURNS else named
