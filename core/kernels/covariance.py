"""Weighted spatial covariances."""

import numpy as np

from rcscme.kernels.matrices import covariance, dense


def weighted_covariance(spectrogram: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Give mean(w x x^H) over the frames of (frequency, channel, frame), summed in double precision."""
    return covariance(dense(spectrogram, np.complex64), weights=weights)
