"""Settings for how a recording goes in and comes out, whatever the method."""

from dataclasses import dataclass

from rcscme.errors import InputError
from rcscme.settings.schema import format_value, setting

FORMATS = ("wav", "flac")


@dataclass(frozen=True)
class InputSettings:
    channels: tuple[int, ...] | None = setting(None, "Channels to use, from 0; auto is all", within=(0, 1023))

    def __post_init__(self) -> None:
        if self.channels is None:
            return
        given = f"--channels (input.channels) is {format_value(self.channels)}"
        if len(set(self.channels)) < len(self.channels):
            raise InputError(f"{given}, which names a channel twice. Name each one once.")
        if len(self.channels) < 2:
            raise InputError(
                f"{given}, but at least 2 channels are needed. List their numbers from 0, such as 0,1,2."
            )


@dataclass(frozen=True)
class BlockSettings:
    length_s: float = setting(16.0, "Longest stretch enhanced in one piece", unit="s", within=(4, 600))
    overlap_s: float = setting(2.0, "Cross-fade between blocks", unit="s", within=(0.1, 60))
    context_s: float = setting(3.0, "Audio used on each side of a segment", unit="s", within=(0, 60))

    def __post_init__(self) -> None:
        if self.overlap_s > self.length_s / 2:
            raise InputError(
                f"blocks.overlap_s ({self.overlap_s:g}) must be at most half of blocks.length_s "
                f"({self.length_s:g}). Set both."
            )


@dataclass(frozen=True)
class AudioSettings:
    reference_channel: int | None = setting(
        None, "Channel at which the talker is heard; auto is the first in use", within=(0, 1023)
    )
    all_channels: bool = setting(False, "Give the talker at every microphone")


@dataclass(frozen=True)
class OutputSettings:
    format: str = setting("wav", "File format", choices=FORMATS)
    encoding: str = setting(
        "auto", "Sample format; auto follows the input", choices=("auto", "pcm16", "pcm24", "float")
    )
