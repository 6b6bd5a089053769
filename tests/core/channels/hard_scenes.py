"""Synchronous recordings that resemble a faulty clock: talkers who move or take turns, and wide arrays."""

from collections.abc import Iterator

import numpy as np
import soundfile
from scipy.signal import oaconvolve

RATE, LENGTH = 16_000, 128_000
ROOM_M = np.array([7.0, 5.0, 2.8])
LINE_M = np.outer(np.arange(4) - 1.5, [0.05, 0, 0])
ARRAYS = {
    "pair": LINE_M[::3] + np.array([3.4, 2.1, 1.0]),
    "line": LINE_M + np.array([3.4, 2.1, 1.0]),
    "two pairs 3 m apart": LINE_M + np.array([[2.0, 1.6, 1.0]] * 2 + [[4.8, 2.7, 1.1]] * 2),
    "spread over the room": np.array([[1.0, 1.1, 1.0], [5.9, 0.9, 1.2], [3.3, 2.4, 0.8], [5.6, 4.1, 1.5]]),
}
COMPACT = ("pair", "line")
STEP = 256  # samples for which a moving talker stands still


def hard_scenes(data, seed: int) -> Iterator[tuple[str, str, np.ndarray, np.ndarray]]:
    """Array, kind of scene, mixture, and the speech at channel 0."""
    random = np.random.default_rng(seed)
    voices = sorted(data.glob("speech/targets/*.flac"))
    babble = sorted(data.glob("speech/babble/*.flac"))
    for name, microphones in ARRAYS.items():
        reflection = random.choice([0.0, 0.5, 0.7, 0.8])
        sources = [_voice(path) for path in random.choice(babble, 8, replace=False)]
        if random.random() < 0.5:
            sources = list(random.standard_normal((8, LENGTH), np.float32))
        noise = sum(_heard(source, _place(random), microphones, reflection) for source in sources)
        noise = noise / noise.std() + 0.05 * random.standard_normal(noise.shape, np.float32)
        first, second = (_voice(path) for path in random.choice(voices, 2, replace=False))
        here, there = _place(random), _place(random)
        turn = np.arange(LENGTH) < random.uniform(0.2, 0.8) * LENGTH
        speech = {
            "one talker": _heard(first, here, microphones, reflection),
            "two talkers": _heard(first * turn, here, microphones, reflection)
            + _heard(second * ~turn, there, microphones, reflection),
            "walking": _moving(first, here, there, microphones, reflection),
            "leaning": _moving(first, here, here + random.normal(0, 0.06, 3), microphones, reflection),
        }
        yield name, "noise alone", 0.02 * noise, np.zeros(LENGTH)
        for kind, heard in speech.items():
            heard *= 0.02 / heard[:, 0].std()
            for snr_db in (5, 30):
                yield name, f"{kind}, {snr_db} dB", heard + 0.02 * noise * 10 ** (-snr_db / 20), heard[:, 0]


def _voice(path) -> np.ndarray:
    samples = np.resize(soundfile.read(path, dtype="float32")[0], LENGTH)
    return samples / samples.std()


def _place(random: np.random.Generator) -> np.ndarray:
    return random.uniform([0.4, 0.4, 1.2], ROOM_M - [0.4, 0.4, 1.0])


def _response(place: np.ndarray, microphones: np.ndarray, reflection: float, order: int) -> np.ndarray:
    """(tap, microphone) by the image method."""
    cells = np.mgrid[(slice(-order, order + 1),) * 3].reshape(3, -1).T
    cells = cells[np.abs(cells).sum(1) <= (order if reflection else 0)]
    images = cells * ROOM_M + np.where(cells % 2, ROOM_M - place, place)
    distance = np.linalg.norm(images[:, None] - microphones, axis=2)[..., None]
    delay = distance / 343 * RATE + 8
    taps = delay.astype(int) + np.arange(-7, 9)
    values = np.sinc(taps - delay) * np.cos(np.pi * (taps - delay) / 16) ** 2 / distance
    values *= (reflection ** np.abs(cells).sum(1))[:, None, None]
    length, columns = 400 * (order + 1), np.arange(len(microphones))[:, None]
    flat = np.bincount((taps * len(microphones) + columns).ravel(), values.ravel(), length * len(microphones))
    return flat.reshape(length, -1).astype(np.float32)


def _heard(source: np.ndarray, place: np.ndarray, microphones: np.ndarray, reflection: float) -> np.ndarray:
    return oaconvolve(source[:, None], _response(place, microphones, reflection, 10), axes=0)[:LENGTH]


def _moving(
    source: np.ndarray, start: np.ndarray, end: np.ndarray, microphones: np.ndarray, reflection: float
) -> np.ndarray:
    """At a steady speed on a straight line, which is the motion that is most like drift."""
    heard = np.zeros((LENGTH + RATE, len(microphones)), np.float32)
    fade = np.hanning(2 * STEP + 1)[:-1].astype(np.float32)
    for at in range(0, LENGTH - 2 * STEP, STEP):
        response = _response(start + (end - start) * at / LENGTH, microphones, reflection, 3)
        spectra = np.fft.rfft(source[at : at + 2 * STEP] * fade, 2304) * np.fft.rfft(response.T, 2304)
        heard[at : at + 2304] += np.fft.irfft(spectra).T
    return heard[:LENGTH]
