"""Mix recordings in which a talker, an array or a noise moves: python -m benchmarks.movement.scenes FOLDER"""

import argparse
import csv
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.fft
import scipy.signal
import soundfile

from benchmarks.recognition.scenes import recognition_set
from rcscme.meetings.turns import Turn
from tests.mixtures import RATE, RUMBLE_FILTER, noise_recording, talkers

SOUND_SPEED = 343.0
HOP = 512  # samples between impulse responses: 2 cm at a walk
RESPONSE_S = 0.3
OVERSAMPLING = 4
AFTERWARDS_S = 3
NOISES = ("station", "cafe", "clatter", "babble", "traffic")
ARRAYS = (
    [[x, 0, 0] for x in (-0.113, 0.036, 0.076, 0.113)],
    [[x, 0, z] for x in (-0.1, 0, 0.1) for z in (-0.095, 0.095)],
    [[x, 0, 0] for x in (-0.05, 0.05)],
    [[0.035 * np.cos(angle), 0.035 * np.sin(angle), 0] for angle in np.arange(4) * np.pi / 2],
)

Track = Callable[[float], np.ndarray]  # from seconds to metres


@dataclass(frozen=True)
class Room:
    """The image sources of a box. One of a source at p lies at `signs * p + offsets`."""

    size: np.ndarray
    signs: np.ndarray
    offsets: np.ndarray
    gains: np.ndarray

    @classmethod
    def of(cls, size: np.ndarray, t60_s: float) -> "Room":
        reach = RESPONSE_S * SOUND_SPEED / 2
        cells = np.stack(np.meshgrid(*(np.arange(-n, n + 1) for n in (reach / size).astype(int))), -1)
        cells = cells[np.linalg.norm(cells * size, axis=-1) < reach]
        absorption = 0.161 / t60_s / (2 * np.sum(1 / size))
        gains = np.sqrt(1 - absorption) ** np.abs(cells).sum(1)
        return cls(size, 1 - 2 * (cells % 2), (cells + cells % 2) * size, gains)

    def responses(self, source: np.ndarray, microphones: np.ndarray, facing: float | None) -> np.ndarray:
        """(microphone, sample). A source that faces an azimuth is 10 dB weaker behind than in front."""
        rays = microphones[:, None] - (self.signs * source + self.offsets)
        distance = np.sqrt(np.einsum("mki,mki->mk", rays, rays))
        gains = self.gains / distance
        if facing is not None:
            front = self.signs * [np.cos(facing), np.sin(facing), 0]
            gains *= 0.66 + 0.34 * np.einsum("mki,ki->mk", rays, front) / distance
        length = round(RESPONSE_S * RATE)
        share, tap = np.modf(distance / SOUND_SPEED * RATE * OVERSAMPLING)
        tap = (tap.astype(int) + OVERSAMPLING * length * np.arange(len(rays))[:, None]).ravel()
        fine = sum(
            np.bincount(tap + later, (gains * part).ravel(), OVERSAMPLING * length * len(rays))
            for later, part in enumerate((1 - share, share))
        )
        return scipy.fft.irfft(scipy.fft.rfft(fine.astype(np.float32).reshape(len(rays), -1)), length)

    def heard(
        self, sound: np.ndarray, source: Track, array: Track, facing: Callable | None = None
    ) -> np.ndarray:
        """(microphone, sample), cross-faded between the responses along the way."""
        poses = [
            (source(start / RATE), array(start / RATE), facing(start / RATE) if facing else None)
            for start in range(0, len(sound) + HOP, HOP)
        ]
        if all(np.array_equal(a, b) for pose in poses for a, b in zip(pose, poses[0], strict=True)):
            image = scipy.signal.fftconvolve(sound[None], self.responses(*poses[0]), axes=1)
        else:
            padded, fade = np.pad(sound, (HOP, 2 * HOP)), np.bartlett(2 * HOP + 1)[:-1]
            image = np.zeros((len(poses[0][1]), len(padded) + RATE))
            for index, pose in enumerate(poses):
                piece = (padded[index * HOP :][: 2 * HOP] * fade).astype(np.float32)
                part = scipy.signal.fftconvolve(piece[None], self.responses(*pose), axes=1)
                image[:, index * HOP :][:, : part.shape[1]] += part
            image = image[:, HOP:]
        image = scipy.signal.sosfilt(RUMBLE_FILTER, image[:, : len(sound)])
        return image / image[0].std()


def _to_and_fro(metres: float, length: float) -> float:
    """The place on a line of this length, from its middle, after so many metres from one end."""
    return length / 2 - abs(metres % (2 * length) - length)


def _turned(points: np.ndarray, angle: float) -> np.ndarray:
    return points @ np.array(
        [[np.cos(angle), np.sin(angle), 0], [-np.sin(angle), np.cos(angle), 0], [0, 0, 1]]
    )


# How many metres the talker is to the side after t seconds.
SIDEWAYS = {
    "sways": lambda t: 0.15 * np.sin(2.4 * t),
    "walks": lambda t: _to_and_fro(0.7 * t, 2.4),
    "stops": lambda t: _to_and_fro(0.8 * (t // 3.5 + np.clip(t % 3.5 - 2.5, 0, 1)), 2.4),
    "fidgets": lambda t: 0.01 * np.sin(2.4 * t) + 0.01 * np.sin(0.9 * t),
}
CASES = (
    *("still", "fidgets", "sways", "walks", "stops", "turns", "carried"),
    *("still+passing", "walks+passing", "still+talker", "walks+talker", "sways+labelled", "walks+labelled"),
)


def labelled_turns(length: int) -> tuple[Turn, Turn]:
    """The turns of an utterance of so many samples, and of a talker who interrupts it halfway."""
    return Turn(0, length / RATE, "wanted"), Turn(length / RATE / 2, length / RATE + AFTERWARDS_S, "other")


def scene(case: str, dry: np.ndarray, index: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The (sample, channel) mixture, and the talker at microphone 0. A case's index picks its room."""
    random = np.random.default_rng([seed, index])
    motion, _, intruder = case.partition("+")
    length = len(dry)
    dry = np.pad(dry, (0, AFTERWARDS_S * RATE if intruder == "labelled" else 0))
    room = Room.of(random.uniform([5, 5, 2.5], [8, 7, 3.2]), random.uniform(0.3, 0.55))
    centre, layout = room.size * [0.47, 0.4, 0] + [0, 0, 1], np.array(ARRAYS[index % len(ARRAYS)])
    seat = centre + np.array([random.uniform(-0.6, 0.6), random.uniform(0.8, 1.8), 0.55])

    def array(t: float) -> np.ndarray:
        if motion != "carried":
            return centre + layout
        return centre + 0.05 * np.sin(t * np.array([1.3, 0.8, 2.9])) + _turned(layout, 0.35 * np.sin(1.1 * t))

    def facing(t: float) -> float:
        return -np.pi / 2 + (np.sin(1.6 * t) if motion == "turns" else 0)

    def mouth(t: float) -> np.ndarray:
        side = SIDEWAYS[motion](t) if motion in SIDEWAYS else 0
        return seat + np.array([side + 0.1 * np.cos(facing(t)), 0.1 * np.sin(facing(t)), 0])

    def excerpt(name: str) -> np.ndarray:
        sound = talkers()[random.integers(len(talkers()))] if name == "babble" else noise_recording(name)
        return sound.take(random.integers(len(sound)) + np.arange(len(dry)), mode="wrap")

    talker = room.heard(dry, mouth, array, facing)
    places, name = random.uniform(0.3, room.size - 0.3, (5, 3)), NOISES[index % len(NOISES)]
    noise = sum(room.heard(excerpt(name), lambda _, place=place: place, array) for place in places)
    mixture = talker + noise / noise[0].std() * 10 ** (-random.uniform(5, 20) / 20)
    gains = 10 ** (random.uniform(-1.5, 1.5, (len(layout), 1)) / 20)
    mixture += 0.005 * random.standard_normal(mixture.shape)
    if intruder == "passing":  # it swells to about the talker's level
        swell = np.hanning(len(dry)) ** 2
        mixture += 0.56 * room.heard(
            excerpt("traffic") * swell, lambda t: centre + np.array([0.4 * t - 1.8, -1.5, 0]), array
        )
    elif intruder:  # 6 dB under the talker, or as loud once they have a label
        voice = excerpt("babble") * (np.arange(len(dry)) >= (length / 2 if intruder == "labelled" else 0))
        other = room.heard(voice, lambda _: centre + np.array([1.7, -0.5, 0.3]), array)
        mixture += other if intruder == "labelled" else other / 2
    return 0.03 * (gains * mixture).T, 0.03 * gains[0] * talker[0, :length]


def write_scenes(folder: Path, cases: list[str], count: int, seed: int) -> None:
    """Write the audio and `list.csv`, which has the columns id, path, reference and text."""
    spoken = list({each.text: each for each in recognition_set()}.values())
    rows = [("id", "path", "reference", "text")]
    folder.mkdir(parents=True, exist_ok=True)
    for index, pick in enumerate(np.random.default_rng(seed).permutation(len(spoken))[:count]):
        for case in cases:
            name = f"{case}-{index:02d}"
            rows.append((name, f"{name}.flac", f"{name}.talker.flac", spoken[pick].text))
            for path, samples in zip(rows[-1][1:3], scene(case, spoken[pick].dry, index, seed), strict=True):
                soundfile.write(folder / path, samples, RATE)
    with open(folder / "list.csv", "w", encoding="utf-8", newline="") as table:
        csv.writer(table, lineterminator="\n").writerows(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--count", type=int, default=10, help="utterances in each case")
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    write_scenes(given.folder, given.cases, given.count, given.seed)
