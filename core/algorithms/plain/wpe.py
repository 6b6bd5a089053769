"""Dereverberation by weighted prediction error, WPE (Nakatani et al. 2010).

Late reverberation is predicted from `taps` earlier frames of all channels, the latest of which lies `delay`
frames back. What is left is taken to be Gaussian, with a variance that changes from frame to frame.
"""

import numpy as np
from numpy.typing import ArrayLike

from rcscme.algorithms.plain import adjoint


def wpe(x: np.ndarray, taps: int, delay: int = 2, iterations: int = 3) -> np.ndarray:
    """Dereverberate x, by estimating the variances and the prediction filter in turn: (I, M, J)."""
    dry = x
    for _ in range(iterations):
        variance = np.mean(np.abs(dry) ** 2, axis=1)  # (I, J)
        dry = subtract_prediction(x, 1 / variance, taps, delay)
    return dry


def subtract_prediction(
    x: np.ndarray, weights: np.ndarray, taps: int, delay: int, ridge: ArrayLike = 0
) -> np.ndarray:
    """Subtract the least-squares prediction of x from its past, under (I, J) weights.

    `ridge`, one number or one for each tap, shrinks the filter as that many frames with no echo would.
    """
    x = x.astype(complex)
    past = delayed_frames(x, taps, delay)  # (I, taps M, J)
    weighted = past * weights[:, None]
    spatial = (x * weights[:, None]) @ adjoint(x) / x.shape[2]  # (I, M, M)
    prior = np.kron(np.diag(np.broadcast_to(ridge, taps)), spatial)  # (I, taps M, taps M)
    G = np.linalg.solve(weighted @ adjoint(past) + prior, weighted @ adjoint(x))  # (I, taps M, M)
    return x - adjoint(G) @ past


def delayed_frames(x: np.ndarray, taps: int, delay: int) -> np.ndarray:
    """Stack x delayed by `delay`, `delay` + 1, ... frames, with zeros before its start: (I, taps M, J)."""
    shifted = [np.pad(x, ((0, 0), (0, 0), (delay + tap, 0)))[..., : x.shape[2]] for tap in range(taps)]
    return np.concatenate(shifted, axis=1)
