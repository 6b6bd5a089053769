"""Small seeded mixtures whose mixing is known, for the tests of ILRMA and the EM."""

import numpy as np

from rcscme.algorithms.stft import Spectrogram


def normal(random, *shape):
    return (random.standard_normal(shape) + 1j * random.standard_normal(shape)) / np.sqrt(2)


def planted(channels=3, frequencies=21, frames=75, seed=0, spacing=1.0):
    """A mixture of sources whose levels change in time, and its mixing matrices.

    A small `spacing` makes the microphones nearly alike, as a close array's are at low frequencies.
    """
    random = np.random.default_rng(seed)
    sources = normal(random, frequencies, channels, frames) * random.uniform(0.3, 2, (channels, frames)) ** 2
    mixing = normal(random, frequencies, 1, channels) + spacing * normal(
        random, frequencies, channels, channels
    )
    mixture = mixing @ sources
    return mixture / mixture.std(), mixing


def start(x, bases=4, seed=0):
    """ILRMA's W, B and A."""
    frequencies, channels, frames = x.shape
    random = np.random.default_rng(seed)
    return (
        np.tile(np.eye(channels, dtype=complex), (frequencies, 1, 1)),
        random.uniform(size=(channels, frequencies, bases)),
        random.uniform(size=(channels, bases, frames)),
    )


def as_mixture(x):
    frequencies, channels, frames = map(np.arange, x.shape)
    return Spectrogram(x, frequencies, channels, frames, np.ones(2), 1, 1)


def error(value, wanted):
    assert value.shape == wanted.shape
    return np.linalg.norm(value - wanted) / np.linalg.norm(wanted)
