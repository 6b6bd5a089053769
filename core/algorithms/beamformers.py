"""A beamformer for each turn, from its talker's mask."""

import numpy as np

from rcscme.algorithms.cacgmm import loaded
from rcscme.algorithms.power import power_of, smooth
from rcscme.kernels.matrices import covariance, invert, multiply

SQUARINGS = 2


def covariances(spectra: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the talker and of all else, from (frequency, channel, frame) spectra and the talker's mask."""
    speech, rest = (covariance(spectra * np.sqrt(part)[:, None]) for part in (mask, np.maximum(1 - mask, 0)))
    return loaded(speech), loaded(rest)


def souden_mvdr(speech: np.ndarray, rest: np.ndarray, squarings: int = 0) -> np.ndarray:
    """Filters (frequency, microphone, channel) that give the talker at each microphone.

    Squaring leaves the leading generalised eigenvector, so that a weak talker is not turned down.
    """
    matrix = multiply(speech, invert(rest))
    for _ in range(squarings):
        matrix = _at_unit_trace(matrix)
        matrix = multiply(matrix, matrix)
    return _at_unit_trace(matrix)


def blind_analytic_normalisation(filters: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """The filters, scaled to give the talker's mean level over the microphones."""
    passed = multiply(filters, rest)
    gain = np.linalg.norm(passed, axis=2) / (np.abs((passed * filters.conj()).sum(2)) + 1e-300)
    return filters * gain[:, :, None] / np.sqrt(filters.shape[2])


def mask_gain(output: np.ndarray, mask: np.ndarray, least: float) -> np.ndarray:
    """A soft gain for a beam's (frequency, frame) output. A recogniser minds the holes of a sharp one."""
    power = power_of(output)
    return least + (1 - least) * np.sqrt(smooth(power * mask) / smooth(power))


def _at_unit_trace(matrices: np.ndarray) -> np.ndarray:
    return matrices / np.einsum("fmm->f", matrices)[:, None, None]
