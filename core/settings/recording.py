"""Settings for how a recording goes in and comes out, whatever the method."""

from dataclasses import dataclass

from rcscme.settings.schema import setting


@dataclass(frozen=True)
class InputSettings:
    channels: tuple[int, ...] | None = setting(None, "Channels to use, from 0; auto is all", within=(0, 1023))


@dataclass(frozen=True)
class BlockSettings:
    length_s: float = setting(20.0, "Longest stretch enhanced in one piece", unit="s", within=(4, 600))
    overlap_s: float = setting(2.0, "Cross-fade between blocks", unit="s", within=(0.1, 60))
    context_s: float = setting(3.0, "Audio used on each side of a segment", unit="s", within=(0, 60))


@dataclass(frozen=True)
class AudioSettings:
    reference_channel: int | None = setting(
        None, "Channel at which the talker is heard; auto is the first in use", within=(0, 1023)
    )
    all_channels: bool = setting(False, "Give the talker at every microphone")


@dataclass(frozen=True)
class OutputSettings:
    format: str = setting("wav", "File format", choices=("wav", "flac"))
    encoding: str = setting(
        "auto", "Sample format; auto follows the input", choices=("auto", "pcm16", "pcm24", "float")
    )
