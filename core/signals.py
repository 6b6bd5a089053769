"""The waveforms that pass between steps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rcscme.settings import AudioSettings
from rcscme.steps import axes, step_result

__all__ = ["Waveform"]

# Why a block cannot be separated. Such a block is passed on as it is.
SILENT = "silent"
ONE_CHANNEL = "one channel"
TOO_SHORT = "too short"
MONO = "mono"  # one channel, where the user accepts that

# How the notes of the last defence begin.
SECOND_TRY = "enhanced at a second try: the first failed, likely due to "
NOT_ENHANCED = "not enhanced (the microphone is kept, lightly filtered): the talker was lost, likely due to "
DEFENCE_NOTES = (SECOND_TRY, NOT_ENHANCED)


@step_result
class Block:
    """A recording, or one block of a long one, with what `BlockReader` found and corrected."""

    samples: np.ndarray = axes("sample", "channel")
    sample_rate: int
    notes: tuple[str, ...] = ()
    left_out: tuple[int, ...] = ()  # channels
    is_mono: bool = False  # and to be passed on as it is
    segment: tuple[int, ...] = ()  # start and stop of the samples that are wanted, if the rest is context

    @property
    def key_parts(self) -> tuple[object, ...]:
        """What decides the result besides the samples. A healthy block has none."""
        found = (self.notes, self.left_out, self.is_mono)
        return (*(found if any(found) else ()), *self.segment)

    def noting(self, note: str, left_out: tuple[int, ...] = ()) -> "Block":
        return replace(self, notes=(*self.notes, note), left_out=(*self.left_out, *left_out))


@step_result
class Signal:
    """The usable channels of a block, without its digital silence, in float32 at unit power.

    With an `obstacle`, the first row is all there is, and the rest is filler that lets every step run.
    """

    samples: np.ndarray = axes("channel", "sample")
    channel: np.ndarray = axes("channel")  # each one's number in the recording
    offered: tuple[int, ...]  # the channels asked for, usable or not
    sample_rate: int
    gain: float  # restores the input's level
    notes: tuple[str, ...]
    trims: tuple[float, ...] = ()  # a further gain for each channel, where they were evened out
    silences: tuple[int, ...] = ()  # start, stop, start, ... of what was cut from the block
    obstacle: str = ""
    filler: int = 0  # samples added at the end
    segment: tuple[int, ...] = ()  # as in the block

    def heard(self, start: int, stop: int) -> slice:
        """Find these samples of the block, once its silences are cut."""
        edges = np.array([max(start, 0), stop])[:, None]
        first, last = np.reshape(self.silences, (-1, 2)).T
        places = edges[:, 0] - np.clip(edges - first, 0, last - first).sum(1)
        return slice(*np.minimum(places, self.samples.shape[1] - self.filler).astype(int).tolist())


@step_result
class Waveform:
    """The talker at the microphones that `output_rows` names, at the level of the `Signal`."""

    samples: np.ndarray = axes("microphone", "sample")


@step_result
class Enhanced:
    """A method's result for one block, at the input's level."""

    samples: np.ndarray = axes("sample", "microphone")
    sample_rate: int
    reference_channel: int  # its number in the recording
    reference_column: int  # its place in `samples`
    input_snr_db: float  # blind
    confidence: float  # blind, 0 to 1
    notes: tuple[str, ...]
    obstacle: str = ""
    # For each channel offered, 0 for a dropped one. These let one microphone stand in for another.
    offered: tuple[int, ...] = ()
    input_rms: tuple[float, ...] = ()


def reference_row(channels: np.ndarray, reference_channel: int | None) -> int:
    """Find the reference microphone among the usable channels. The first stands in for a dropped one."""
    usable = channels.tolist()
    return usable.index(reference_channel) if reference_channel in usable else 0


def output_rows(channels: np.ndarray, audio: AudioSettings) -> list[int]:
    """List the usable channels at which the talker is wanted."""
    if audio.all_channels:
        return list(range(len(channels)))
    return [reference_row(channels, audio.reference_channel)]


def row_power(rows: np.ndarray) -> np.ndarray:
    """Give each row's mean square. einsum, unlike BLAS, adds in one order whatever the number of threads."""
    return np.einsum("ij,ij->i", rows, rows).astype(np.float64) / max(rows.shape[1], 1)


def unit_rows(samples: np.ndarray, channels: Sequence[int]) -> np.ndarray:
    """Give some channels of (sample, channel) audio as float32 rows that peak at 0.5 to 1. NaN becomes 0."""
    rows = np.empty((len(channels), len(samples)), np.float32)
    for row, channel in zip(rows, channels, strict=True):
        with np.errstate(over="ignore"):
            row[:] = samples[:, channel]
        if not np.isfinite(peak := max(row.max(), -row.min())):
            peak = np.abs(np.nan_to_num(row, copy=False, posinf=0, neginf=0)).max()
        row *= np.float32(np.ldexp(1.0, -np.clip(np.frexp(peak)[1], -126, 126)))
    return rows
