"""What a simulated scene looks like. The defaults are our reading of the paper's set-up."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from rcscme.errors import InputError, unknown_name
from rcscme.settings.schema import parse_value, setting


@dataclass(frozen=True)
class SceneSettings:
    sample_rate: int = setting(16000, "Rate of the scenes", unit="Hz", within=(8000, 48000))
    seconds: float = setting(8.7, "Length of a scene, if the talker has that much", unit="s", within=(1, 120))
    snr_db: float = setting(0.0, "Speech-to-noise ratio at microphone 0", unit="dB", within=(-40, 60))
    talkers: int = setting(6, "Most target talkers to use", within=(1, 10_000))
    seed: int = setting(0, "Seed for the choice of talkers and excerpts", within=(0, 2**32 - 1))
    lowest_hz: float = setting(50.0, "The loudspeakers' low limit; 0 is none", unit="Hz", within=(0, 1000))
    microphones: int = setting(4, "Microphones in the array", within=(2, 16))
    array: str = setting("line", "Shape of the array", choices=("line", "ring"))
    spacing_m: float = setting(0.0215, "Distance between neighbours", unit="m", within=(0.001, 2))
    room_m: tuple[float, ...] = setting((3.9, 3.9, 2.7), "Width, depth, height", unit="m", within=(1, 100))
    t60_s: float = setting(0.2, "Reverberation time by Sabine; 0 is anechoic", unit="s", within=(0, 1.5))
    height_m: float = setting(1.2, "Height of the array and all sources", unit="m", within=(0.1, 100))
    # In the exact middle, mirrored reflections coincide, as they do in no real room.
    offset_m: tuple[float, ...] = setting(
        (0.13, -0.07), "Shift of the array and all sources from the middle", unit="m", within=(-50, 50)
    )
    directions: tuple[float, ...] = setting(
        (0.0, 10.0, 20.0, 30.0), "The talker's angles from broadside", unit="degrees", within=(-360, 360)
    )
    talker_m: float = setting(1.0, "Distance of the talker from the array", unit="m", within=(0.1, 50))
    noise_places: int = setting(19, "Places from which noise plays at once", within=(1, 72))
    noise_arc: float = setting(180.0, "Arc over which they are spread", unit="degrees", within=(0, 360))
    noise_m: float = setting(1.5, "Their distance from the array", unit="m", within=(0.1, 50))

    def __post_init__(self) -> None:
        if len(self.room_m) != 3:
            raise InputError("room_m needs a width, a depth and a height, as in room_m=5,4,2.7.")
        if len(self.offset_m) != 2:
            raise InputError("offset_m needs a shift in width and one in depth, as in offset_m=0.2,-0.1.")
        if len(set(self.directions)) < len(self.directions):
            raise InputError("directions names an angle twice. Give each once.")

    def updated(self, changes: Mapping[str, Any]) -> "SceneSettings":
        """A copy with checked changes, given as text or as values."""
        declared = {entry.name: entry for entry in dataclasses.fields(self)}
        parsed = {}
        for name, value in changes.items():
            if name not in declared:
                raise unknown_name("scene setting", name, declared)
            parsed[name] = parse_value(name, value, declared[name].type, declared[name].metadata["rule"])
        return dataclasses.replace(self, **parsed)
