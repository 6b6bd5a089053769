"""Recordings with transcripts: those of data/recognition, and new ones mixed from their dry speech."""

import csv
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.signal
import soundfile

from benchmarks.common import data_folder
from rcscme.meetings.turns import Turn
from tests.mixtures import (
    NOISE_SOURCES,
    NOISES,
    RATE,
    RUMBLE_FILTER,
    measured_room,
    noise_recording,
    simulated_room,
    talkers,
)

HELD_OUT_SEED = 70_000  # choose no constant on the mixtures from here on
HISS = 0.005  # of each microphone, against the talker
GAIN_SPREAD_DB = 1.5


@dataclass(frozen=True)
class Utterance:
    group: str
    name: str
    mixture: np.ndarray  # (sample, channel)
    dry: np.ndarray  # in time with microphone 0
    text: str
    turns: tuple[Turn, ...] = ()  # if the method is told them; the first is this utterance


def recognition_set() -> Iterator[Utterance]:
    folder = data_folder() / "recognition"
    with open(folder / "scenes.csv", encoding="utf-8", newline="") as table:
        for row in csv.DictReader(table):
            mixture, dry = (
                soundfile.read(folder / row["set"] / kind / f"{row['id']}.flac")[0]
                for kind in ("mixture", "dry")
            )
            yield Utterance(row["set"], f"{row['set']}-{row['id']}", mixture, dry, row["text"])


def held_out(count: int = 160, first_seed: int = HELD_OUT_SEED) -> Iterator[Utterance]:
    """2 to 6 microphones at 0 to 15 dB, in the measured room and in random simulated ones."""
    for index, spoken in enumerate(itertools.islice(itertools.cycle(_distinct_utterances()), count)):
        random = np.random.default_rng(first_seed + index)
        channels, noise = (2, 4, 3, 6)[index // 2 % 4], NOISES[index % 5]
        responses = (measured_room, simulated_room)[index % 2](random, channels)
        group = "2 or 3 microphones" if channels < 4 else "4 or 6 microphones"
        yield _recorded(
            group, f"{first_seed + index}-{noise}", spoken, responses, noise, random.uniform(0, 15), random
        )


def noise_free(count: int = 24, first_seed: int = 71_000) -> Iterator[Utterance]:
    """The dry speech in the measured room, with nothing added."""
    for index, spoken in enumerate(_distinct_utterances()[-count:]):
        response = measured_room(np.random.default_rng(first_seed + index), (2, 4, 3, 6)[index % 4])[0]
        mixture = _heard(spoken.dry, response)[: len(spoken.dry)]
        yield Utterance(
            "no noise",
            f"{first_seed + index}",
            _as_16_bits(mixture),
            _delayed(spoken.dry, response),
            spoken.text,
        )


def in_vehicles(count: int = 18, first_seed: int = 76_000) -> Iterator[Utterance]:
    """2 to 4 microphones under low-frequency noise that swells and fades, at -20 to -5 dB."""
    for index, spoken in enumerate(_distinct_utterances()[-count:]):
        random = np.random.default_rng(first_seed + index)
        responses = measured_room(random, (2, 3, 4)[index % 3])
        yield _recorded(
            "vehicle", f"{first_seed + index}", spoken, responses, "vehicle", random.uniform(-20, -5), random
        )


def noise_alone(count: int = 18, first_seed: int = 77_000) -> Iterator[Utterance]:
    """2 to 8 s of each noise, on 2 to 6 microphones."""
    for index in range(count):
        random = np.random.default_rng(first_seed + index)
        responses, length = measured_room(random, (4, 2, 6, 3)[index % 4]), (3, 6, 2, 8, 4)[index % 5] * RATE
        noise = diffuse_noise((*NOISES, "vehicle")[index % 6], responses[1:], length, random)
        yield Utterance("noise alone", f"{first_seed + index}", _as_16_bits(noise), np.zeros(length), "")


def _distinct_utterances() -> list[Utterance]:
    spoken = list({each.text: each for each in recognition_set()}.values())
    return [spoken[index] for index in np.random.default_rng(0).permutation(len(spoken))]


def _recorded(
    group: str,
    name: str,
    spoken: Utterance,
    responses: list[np.ndarray],
    noise: str,
    snr_db: float,
    random: np.random.Generator,
) -> Utterance:
    speech = _heard(spoken.dry, responses[0])[: len(spoken.dry)]
    diffuse = diffuse_noise(noise, responses[1:], len(speech), random)
    mixture = speech / speech[:, 0].std() + diffuse * 10 ** (-snr_db / 20)
    mixture += HISS * random.standard_normal(mixture.shape)
    mixture *= 10 ** (random.uniform(-GAIN_SPREAD_DB, GAIN_SPREAD_DB, mixture.shape[1]) / 20)
    return Utterance(group, name, _as_16_bits(mixture), _delayed(spoken.dry, responses[0]), spoken.text)


def diffuse_noise(
    name: str, responses: list[np.ndarray], length: int, random: np.random.Generator
) -> np.ndarray:
    """(sample, channel), of unit power at channel 0. A vehicle is the train's noise, falling above 500 Hz."""
    if name == "babble":
        sources = [talkers()[index] for index in random.permutation(len(talkers()))]
    elif name == "vehicle":
        low_pass = scipy.signal.butter(2, 500, fs=RATE, output="sos")
        sources = [scipy.signal.sosfilt(low_pass, noise_recording("station"))] * NOISE_SOURCES
    else:
        sources = [noise_recording(name)] * NOISE_SOURCES
    lead = RATE // 2
    excerpts = (
        each.take(random.integers(len(each)) + np.arange(lead + length), mode="wrap") for each in sources
    )
    noise = sum(
        _heard(scipy.signal.sosfilt(RUMBLE_FILTER, excerpt), response)[lead : lead + length]
        for excerpt, response in zip(excerpts, responses, strict=False)
    )
    if name == "vehicle":
        swell_db = 4 * np.sin(np.arange(length) / RATE * random.uniform(1, 5) + random.uniform(0, 2 * np.pi))
        noise = noise * 10 ** (swell_db[:, None] / 20)
    return noise / noise[:, 0].std()


def _heard(source: np.ndarray, response: np.ndarray) -> np.ndarray:
    return scipy.signal.fftconvolve(source[:, None], response, axes=0)


def _delayed(dry: np.ndarray, response: np.ndarray) -> np.ndarray:
    """In time with the first arrival at microphone 0."""
    size = np.abs(response[:, 0])
    return np.pad(dry, (np.argmax(size > 0.5 * size.max()), 0))[: len(dry)]


def _as_16_bits(mixture: np.ndarray) -> np.ndarray:
    return np.round(mixture / np.abs(mixture).max() * 2**14) / 2**15
