"""Scenes that are not in data/scenes, mixed on the spot from the speech, noises and rooms."""

import functools
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.signal
import soundfile

RATE = 16000
NOISES = ("babble", "cafe", "station", "traffic", "clatter")
NOISE_SOURCES = 12
# Rumble and DC are easy to remove, and would flatter the scores.
RUMBLE_FILTER = scipy.signal.butter(4, 60, "highpass", fs=RATE, output="sos")
Scene = tuple[str, np.ndarray, np.ndarray, int]


def data_folder() -> Path:
    folder = Path(os.environ.get("RCSCME_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        raise SystemExit("The real audio is absent. Point RCSCME_DATA at its folder.")
    return folder


@functools.cache
def talkers() -> list[np.ndarray]:
    """Talkers who are never the target in data/scenes, at unit power."""
    voices = [soundfile.read(path)[0] for path in sorted((data_folder() / "speech/babble").glob("*.flac"))]
    return [voice / voice.std() for voice in voices]


@functools.cache
def noise_recording(name: str) -> np.ndarray:
    samples, rate = soundfile.read(next((data_folder() / "noise").glob(f"{name}.*")), always_2d=True)
    return scipy.signal.resample_poly(samples[:, 0], RATE, rate)


def measured_room(random: np.random.Generator, channels: int) -> list[np.ndarray]:
    """(tap, channel) responses from random positions to a random part of the measured array."""
    paths = sorted((data_folder() / "rooms").glob("*.flac"))
    microphones = random.permutation(6)[:channels]
    positions = random.permutation(len(paths))[: NOISE_SOURCES + 1]
    return [soundfile.read(paths[position])[0][:, microphones] for position in positions]


def simulated_room(random: np.random.Generator, channels: int) -> list[np.ndarray]:
    """The same for a random shoebox, T60 0.2 to 0.5 s, with microphones strewn over 6 to 30 cm."""
    import pyroomacoustics

    size = random.uniform((4, 4, 2.5), (8, 6, 3.5))
    absorption, order = pyroomacoustics.inverse_sabine(random.uniform(0.2, 0.5), size)
    walls = pyroomacoustics.Material(absorption)
    room = pyroomacoustics.ShoeBox(size, RATE, materials=walls, max_order=min(order, 20))
    centre = size * (0.45, 0.52, 0.4)
    spread = random.uniform(0.03, 0.15) * random.uniform(-1, 1, (channels, 3)) * (1, 1, 0.2)
    room.add_microphone_array((centre + spread).T)
    angle = random.uniform(0, 2 * np.pi)
    room.add_source(centre + random.uniform(0.7, 1.5) * np.array([np.cos(angle), np.sin(angle), 0.2]))
    for angle in np.linspace(0, 2 * np.pi, NOISE_SOURCES, endpoint=False):
        room.add_source(size * (0.5 + 0.42 * np.array([np.cos(angle), np.sin(angle), random.uniform(-1, 1)])))
    room.compute_rir()
    taps = min(len(response) for microphone in room.rir for response in microphone)
    return [np.stack([heard[source][:taps] for heard in room.rir], 1) for source in range(NOISE_SOURCES + 1)]


def images(seed: int, noise: str, channels: int, seconds: float) -> tuple[np.ndarray, np.ndarray]:
    """Talker and noise as (sample, channel), equally loud at channel 0. Every third room is simulated."""
    random = np.random.default_rng(seed)
    responses = (simulated_room if seed % 3 == 2 else measured_room)(random, channels)
    length, lead = round(seconds * RATE), RATE // 2
    voices = [talkers()[index] for index in random.permutation(len(talkers()))]
    sources = voices[1:] if noise == "babble" else [noise_recording(noise)] * NOISE_SOURCES

    def heard(source: np.ndarray, response: np.ndarray) -> np.ndarray:
        return scipy.signal.fftconvolve(
            scipy.signal.sosfilt(RUMBLE_FILTER, source)[:, None], response, axes=0
        )

    # Past the end of an utterance the talker goes on with it backwards, which repeats no frame.
    speech = heard(np.concatenate([voices[0], voices[0][::-1]])[:length], responses[0])[:length]
    diffuse = sum(
        heard(source.take(random.integers(len(source)) + np.arange(lead + length), mode="wrap"), response)
        for source, response in zip(sources, responses[1:], strict=False)
    )[lead : lead + length]
    return speech / speech[:, 0].std(), diffuse / diffuse[:, 0].std()


def as_recorded(name: str, speech: np.ndarray, noise: np.ndarray) -> Scene:
    """Id, 16-bit mixture, target and sample rate."""
    scale = 0.5 / np.abs(speech + noise).max()
    return name, np.round((speech + noise) * scale * 2**15) / 2**15, speech[:, 0] * scale, RATE


def held_out(count: int = 30, first_seed: int = 0) -> Iterator[Scene]:
    """2 to 6 microphones, -5 to 25 dB, 3 to 10 s."""
    for seed in range(first_seed, first_seed + count):
        noise, snr = NOISES[seed % 5], (-5, 0, 3, 6, 10, 15, 25)[seed % 7]
        channels, seconds = (4, 2, 5, 3, 6, 4)[seed // 5 % 6], (6, 3, 10, 8)[seed % 4]
        speech, diffuse = images(seed, noise, channels, seconds)
        yield as_recorded(f"{seed}-{noise}-{channels}ch-{snr}dB", speech, diffuse * 10 ** (-snr / 20))


def long_scenes(seconds: float) -> Iterator[Scene]:
    for seed, noise in enumerate(NOISES, 300):
        speech, diffuse = images(seed, noise, (4, 6, 2, 4, 3)[seed % 5], seconds)
        yield as_recorded(f"{seed}-{noise}", speech, diffuse)


def noise_free() -> Iterator[Scene]:
    for seed, channels in enumerate((2, 4, 4, 6, 3, 2), 100):
        speech, diffuse = images(seed, "station", channels, 6)
        yield as_recorded(f"{seed}-{channels}ch", speech, 0 * diffuse)


def noise_alone(count: int = 20) -> Iterator[Scene]:
    for seed in range(200, 200 + count):
        noise, channels = NOISES[seed % 5], (4, 2, 6, 3)[seed % 4]
        speech, diffuse = images(seed, noise, channels, (4, 8, 8, 12, 18, 6, 3)[seed % 7])
        yield as_recorded(f"{seed}-{noise}-{channels}ch", 0 * speech, diffuse)


def kinect() -> Scene:
    """The real recording, with the close-talk track moved into time with microphone 0 as its target."""
    folder = data_folder() / "kinect"
    mixture = np.stack([soundfile.read(path)[0] for path in sorted(folder.glob("*_c?.wav"))], 1)
    close, rate = soundfile.read(next(folder.glob("*_sync.wav")))
    lag = np.argmax(np.abs(scipy.signal.correlate(mixture[:, 0], close))) - len(close) + 1
    padded = np.pad(close, len(mixture))
    return "kinect", mixture, padded[len(mixture) - lag :][: len(mixture)], rate
