"""Small random spectrograms for the tests of the full-rank models."""

import numpy as np


def small_spectrogram(frequencies, channels, frames, seed=0):
    """One source more than there are channels, each with a low-rank variance."""
    random = np.random.default_rng(seed)

    def gaussian(*shape):
        return random.standard_normal(shape) + 1j * random.standard_normal(shape)

    sources = channels + 1
    levels = random.uniform(0.2, 1, (frequencies, sources, 1)) * random.uniform(0.1, 1, (sources, frames))
    mixed = gaussian(frequencies, channels, sources) @ (levels * gaussian(frequencies, sources, frames))
    return (mixed / mixed.std()).astype(np.complex64)


def random_factors(x, rank):
    frequencies, channels, frames = x.shape
    random = np.random.default_rng(1)
    return random.uniform(size=(channels, frequencies, rank)), random.uniform(size=(channels, rank, frames))
