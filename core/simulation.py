"""Simulate a talker and diffuse noise at an array: the scene, its impulse responses, and the mixture."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft

from rcscme.errors import InputError, import_extra, unknown_name
from rcscme.settings.schema import parse_value, setting

HIGHEST_ORDER = 120  # the image sources of one position then take about half a gigabyte
PEAK = 0.5


@dataclass(frozen=True)
class SceneSettings:
    """What a simulated scene looks like. The defaults are our reading of the paper's set-up."""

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
        """Return a copy with checked changes, given as text or as values."""
        declared = {entry.name: entry for entry in dataclasses.fields(self)}
        parsed = {}
        for name, value in changes.items():
            if name not in declared:
                raise unknown_name("scene setting", name, declared)
            parsed[name] = parse_value(name, value, declared[name].type, declared[name].metadata["rule"])
        return dataclasses.replace(self, **parsed)


@dataclass(frozen=True)
class ImpulseResponses:
    """From the talker's and the noise's positions to the array. Each response is (microphone, tap)."""

    talker: dict[str, np.ndarray]  # by the name of the position
    noise: list[np.ndarray]


def simulate_room(scene: SceneSettings) -> ImpulseResponses:
    """Simulate a shoebox room by the image method. The sources stand on circles around the array."""
    acoustics = import_extra("pyroomacoustics", "simulate", "A simulated room")
    microphones = _inside(scene, microphone_offsets(scene), "A microphone", "microphones or spacing_m")
    talkers = _inside(scene, _on_circle(scene.talker_m, np.array(scene.directions)), "The talker", "talker_m")
    noises = _inside(scene, _on_circle(scene.noise_m, noise_angles(scene)), "A noise source", "noise_m")
    try:
        absorption, order = acoustics.inverse_sabine(scene.t60_s, scene.room_m) if scene.t60_s else (1.0, 0)
    except ValueError as error:
        raise InputError(
            f"No walls absorb enough to give this room a t60_s of {scene.t60_s:g}. Raise it, or set it to 0."
        ) from error
    if order > HIGHEST_ORDER:
        raise InputError(
            f"A t60_s of {scene.t60_s:g} in this room needs {order} reflections; the limit is "
            f"{HIGHEST_ORDER}. Lower t60_s, enlarge room_m, or use measured responses."
        )

    def response(position: np.ndarray) -> np.ndarray:
        if np.linalg.norm(microphones - position, axis=1).min() < 0.01:
            raise InputError("A source stands on a microphone. Raise talker_m or noise_m.")
        walls = acoustics.Material(absorption)
        room = acoustics.ShoeBox(scene.room_m, scene.sample_rate, materials=walls, max_order=order)
        room.add_source(position).add_microphone_array(microphones.T).compute_rir()
        taps = max(len(heard) for (heard,) in room.rir)
        return np.array([np.pad(heard, (0, taps - len(heard))) for (heard,) in room.rir], np.float32)

    named = zip(scene.directions, talkers, strict=True)
    return ImpulseResponses(
        {f"{angle:g}deg": response(position) for angle, position in named}, list(map(response, noises))
    )


def microphone_offsets(scene: SceneSettings) -> np.ndarray:
    """Place the microphones, as (microphone, 2) metres from the middle of the array."""
    count = scene.microphones
    if scene.array == "ring":
        return _on_circle(scene.spacing_m / (2 * np.sin(np.pi / count)), np.arange(count) * 360 / count)
    return np.outer(np.arange(count) - (count - 1) / 2, [scene.spacing_m, 0])


def noise_angles(scene: SceneSettings) -> np.ndarray:
    half = scene.noise_arc / 2
    return np.linspace(-half, half, scene.noise_places, endpoint=scene.noise_arc < 360)


def _on_circle(radius: float, degrees: np.ndarray) -> np.ndarray:
    return radius * np.stack([np.sin(np.radians(degrees)), np.cos(np.radians(degrees))], 1)


def _inside(scene: SceneSettings, offsets: np.ndarray, what: str, cause: str) -> np.ndarray:
    room = np.array(scene.room_m)
    positions = np.column_stack(
        [room[:2] / 2 + scene.offset_m + offsets, np.full(len(offsets), scene.height_m)]
    )
    if not np.all((positions > 0) & (positions < room)):
        culprit = "height_m" if scene.height_m >= room[2] else cause
        raise InputError(f"{what} would stand outside the room. Lower {culprit}, or enlarge room_m.")
    return positions


class Mixer:
    """Holds the responses as spectra, so that a scene costs one transform for each source."""

    def __init__(self, responses: ImpulseResponses, length: int) -> None:
        self._length = length
        self._taps = max(each.shape[1] for each in (*responses.talker.values(), *responses.noise))
        self._size = scipy.fft.next_fast_len(length + self._taps, real=True)
        self._talker = {name: self._spectrum(each) for name, each in responses.talker.items()}
        self._noise = [self._spectrum(each) for each in responses.noise]

    def talker_image(self, speech: np.ndarray, position: str) -> np.ndarray:
        """Return the talker at each microphone, as (sample, microphone)."""
        return scipy.fft.irfft(self._talker[position] * self._spectrum(speech), self._size).T[: len(speech)]

    def noise_image(self, clips: Sequence[np.ndarray], random: np.random.Generator) -> np.ndarray:
        """Play noise from every position at once, equally loud, and already ringing at the first sample."""
        excerpts = spread_excerpts(clips, len(self._noise), self._length + self._taps, random)
        spectra = (path * self._spectrum(each) for path, each in zip(self._noise, excerpts, strict=True))
        return scipy.fft.irfft(sum(spectra), self._size).T[self._taps : self._taps + self._length]

    def _spectrum(self, samples: np.ndarray) -> np.ndarray:
        return scipy.fft.rfft(samples.astype(np.float32), self._size)


def as_played(clip: np.ndarray, scene: SceneSettings) -> np.ndarray:
    """Remove the offset and rumble that no loudspeaker plays. They would count toward the SNR."""
    if not scene.lowest_hz:
        return clip
    from scipy import signal

    high_pass = signal.butter(4, scene.lowest_hz, "highpass", fs=scene.sample_rate, output="sos")
    return signal.sosfilt(high_pass, clip - clip.mean()).astype(np.float32)


def spread_excerpts(
    clips: Sequence[np.ndarray], count: int, length: int, random: np.random.Generator
) -> list[np.ndarray]:
    """Cut `count` excerpts at unit power, dealt from the clips in turn, each clip played as a loop.

    Excerpts of one clip start as far apart as they can, so that the positions sound unrelated.
    """
    excerpts = []
    for clip, share in zip(clips, np.array_split(np.arange(count), len(clips)), strict=True):
        first = random.integers(len(clip))
        for index in range(len(share)):
            excerpt = np.resize(np.roll(clip, -(first + index * len(clip) // len(share))), length)
            excerpts.append(excerpt / (_level(excerpt) or 1.0))
    return [excerpts[index] for index in random.permutation(count)]


def mix(talker: np.ndarray, noise: np.ndarray, snr_db: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the mixture as (sample, microphone), and the talker alone at microphone 0 on the same scale."""
    noise = noise[: len(talker)]
    if not (_level(talker[:, 0]) and _level(noise[:, 0])):
        raise InputError("Microphone 0 hears no talker or no noise. Check the responses and the sources.")
    mixture = talker + noise * (_level(talker[:, 0]) / _level(noise[:, 0]) * 10 ** (-snr_db / 20))
    scale = PEAK / float(max(np.abs(mixture).max(), np.abs(talker[:, 0]).max()))
    return scale * mixture, scale * talker[:, 0]


def _level(samples: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(samples), dtype=float)))
