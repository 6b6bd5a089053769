"""The steering vector and the rank-deficient noise SCM that a demixing implies: equations (6) and (7)."""

from typing import NamedTuple

import numpy as np

from rcscme.algorithms.plain import adjoint


class SpatialModel(NamedTuple):
    """What ILRMA hands to the EM, which changes none of it."""

    a: np.ndarray  # (I, M)
    R_prime: np.ndarray  # (I, M, M)
    u: np.ndarray  # (I, M)
    sigma: np.ndarray  # (I,): the least positive eigenvalue of R_prime


def noise_image(x: np.ndarray, W: np.ndarray, target: int) -> np.ndarray:
    """Project every output but the talker's back to the microphones, (7): (I, M, J)."""
    y = W @ x
    y[:, target] = 0
    return np.linalg.inv(W) @ y


def estimate_scm(x: np.ndarray, W: np.ndarray, target: int) -> SpatialModel:
    """Estimate the talker's steering vector, and the noise's SCM in every other direction."""
    noise = noise_image(x, W, target)
    R_prime = noise @ adjoint(noise) / x.shape[2]  # (6)
    values, vectors = np.linalg.eigh(R_prime)  # in rising order, so the first is zero
    return SpatialModel(
        a=np.linalg.inv(W)[:, :, target], R_prime=R_prime, u=vectors[:, :, 0], sigma=values[:, 1]
    )
