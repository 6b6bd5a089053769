"""The waveforms that pass between steps."""

from dataclasses import dataclass

import numpy as np

from rcscme.settings.recording import AudioSettings
from rcscme.steps import axes


@dataclass(frozen=True)
class Block:
    """A recording, or one block of a long one, as it was read."""

    samples: np.ndarray = axes("sample", "channel")
    sample_rate: int


@dataclass(frozen=True)
class Signal:
    """The usable channels of a block, in float32 at unit power."""

    samples: np.ndarray = axes("channel", "sample")
    channel: np.ndarray = axes("channel")  # each one's number in the recording
    offered: tuple[int, ...]  # the channels asked for, usable or not
    sample_rate: int
    gain: float  # restores the input's level
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Waveform:
    """The talker at the microphones that `output_rows` names, at the level of the `Signal`."""

    samples: np.ndarray = axes("microphone", "sample")


@dataclass(frozen=True)
class Enhanced:
    """A method's result for one block, at the input's level."""

    samples: np.ndarray = axes("sample", "microphone")
    sample_rate: int
    reference_channel: int  # its number in the recording
    reference_column: int  # its place in `samples`
    input_snr_db: float  # blind
    confidence: float  # blind, 0 to 1
    notes: tuple[str, ...]


def reference_row(channels: np.ndarray, reference_channel: int | None) -> int:
    """Where the reference microphone is among the usable channels. The first stands in for a dropped one."""
    usable = channels.tolist()
    return usable.index(reference_channel) if reference_channel in usable else 0


def output_rows(channels: np.ndarray, audio: AudioSettings) -> list[int]:
    """The usable channels at which the talker is wanted."""
    if audio.all_channels:
        return list(range(len(channels)))
    return [reference_row(channels, audio.reference_channel)]
