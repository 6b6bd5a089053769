"""Beamformers from spatial covariances, which are (frequency, channel, channel), and gains behind them."""

import numpy as np

from rcscme.algorithms.cacgmm import loaded
from rcscme.algorithms.power import power_of, smooth
from rcscme.kernels.matrices import covariance, invert, multiply

NOISE_WEIGHT = 1.5


def covariances(spectra: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the covariances of the talker and of all else from spectra and the talker's mask."""
    speech, rest = covariance(spectra, weights=np.stack([mask, np.maximum(1 - mask, 0)]))
    return loaded(speech), loaded(rest)


def souden_mvdr(speech: np.ndarray, rest: np.ndarray, squarings: int = 0) -> np.ndarray:
    """Compute the MVDR filters (frequency, microphone, channel) for the talker's image at each microphone.

    They are speech @ inv(rest) at unit trace (Souden et al. 2010). Squaring that matrix brings out its
    leading generalised eigenvector, so that a weak talker is not turned down. Where no eigenvector leads,
    the filters blend the candidates.

    >>> talker = np.ones((1, 2, 2))
    >>> souden_mvdr(talker, np.eye(2)[None]).real
    array([[[0.5, 0.5],
            [0.5, 0.5]]])
    """
    matrix = multiply(speech, invert(rest))
    for _ in range(squarings):
        matrix = _at_unit_trace(matrix)
        matrix = multiply(matrix, matrix)
    return _at_unit_trace(matrix)


def blind_analytic_normalisation(filters: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """Scale the filters to give the talker's mean level over the microphones."""
    passed = multiply(filters, rest)
    gain = np.linalg.norm(passed, axis=2) / (np.abs((passed * filters.conj()).sum(2)) + 1e-300)
    return filters * gain[:, :, None] / np.sqrt(filters.shape[2])


def mask_gain(output: np.ndarray, mask: np.ndarray, least: float) -> np.ndarray:
    """Compute a soft gain for a beam's (frequency, frame) output. A recogniser minds sharp holes."""
    power = power_of(output)
    return least + (1 - least) * np.sqrt(smooth(power * mask) / smooth(power))


def wiener_gain(power: np.ndarray, speech: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Compute a Wiener gain after one EM step, in which the beam's `power` amends the `speech` variance."""
    gain = speech / (speech + noise)
    expected = gain * (gain * power + noise)
    speech = (expected + smooth(expected)) / 2
    return speech / (speech + NOISE_WEIGHT * noise)


def trace(matrices: np.ndarray) -> np.ndarray:
    """Return the real trace of each matrix, shaped to scale the stack."""
    return np.einsum("fmm->f", matrices).real[:, None, None]


def _at_unit_trace(matrices: np.ndarray) -> np.ndarray:
    return matrices * (1 / np.einsum("fmm->f", matrices))[:, None, None]
