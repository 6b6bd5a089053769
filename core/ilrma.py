"""Independent low-rank matrix analysis (Kitamura et al. 2016)."""

from dataclasses import dataclass

import numpy as np

from rcscme.settings.paper import IlrmaSettings
from rcscme.steps import axes
from rcscme.stft import Spectrogram


@dataclass(frozen=True)
class Separation:
    """Outputs are y = demixing @ x; output n has variance bases[n] @ activations[n]."""

    demixing: np.ndarray = axes("frequency", "source", "channel")
    bases: np.ndarray = axes("source", "frequency", "basis")
    activations: np.ndarray = axes("source", "basis", "frame")
    cost: np.ndarray = axes("iteration")  # mean over bins and frames
    iteration: np.ndarray = axes("iteration")


def separate(mixture: Spectrogram, settings: IlrmaSettings) -> Separation:
    frequencies, channels, frames = mixture.spectrogram.shape
    random = np.random.default_rng(settings.seed)
    bases = random.uniform(size=(channels, frequencies, settings.bases))
    activations = random.uniform(size=(channels, settings.bases, frames))
    identity = np.tile(np.eye(channels, dtype=complex), (frequencies, 1, 1))
    return ilrma(mixture.spectrogram, identity, bases, activations, settings.iterations)


def ilrma(
    spectrogram: np.ndarray, demixing: np.ndarray, bases: np.ndarray, activations: np.ndarray, iterations: int
) -> Separation:
    """Run ILRMA from the given start."""
    x, w, b, a = spectrogram.astype(complex), demixing.copy(), bases.copy(), activations.copy()
    xh = x.conj().transpose(0, 2, 1)
    unit = np.eye(x.shape[1])
    cost = []
    for _ in range(iterations):
        power = np.abs(w @ x).transpose(1, 0, 2) ** 2
        r = 1 / (b @ a + 1e-10)
        cost.append(np.mean((power * r - np.log(r)).sum(0)) - 2 * np.linalg.slogdet(w)[1].mean())
        b *= np.sqrt(((power * r * r) @ a.mT) / (r @ a.mT))
        r = 1 / (b @ a + 1e-10)
        a *= np.sqrt((b.mT @ (power * r * r)) / (b.mT @ r))
        r = 1 / (b @ a + 1e-10)
        for n in range(x.shape[1]):
            u = (x * r[n][:, None]) @ xh / x.shape[2]
            column = np.linalg.solve(w @ u, unit[:, n : n + 1])
            w[:, n] = (column / np.sqrt((column.conj().mT @ u @ column).real))[..., 0].conj()
    return Separation(w, b, a, np.array(cost), np.arange(iterations))
