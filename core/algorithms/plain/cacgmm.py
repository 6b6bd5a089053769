"""The complex angular central Gaussian mixture model of guided source separation (Boeddeker et al. 2018).

At each frequency, z = x / |x| comes from one of K classes. Class k has a weight and a matrix B, and a density
proportional to 1 / (det B (z^H inv(B) z)^M). The guide is a (K, J) prior, which is 0 in the frames where a
class is not allowed.

In guided source separation each class is a source: a talker, or the noise. Here a source may also own several
classes, such as one for each of a talker's turns. They have one weight, and each learns from the others.
"""

from typing import NamedTuple

import numpy as np

from rcscme.algorithms.plain import adjoint


class Parameters(NamedTuple):
    weights: np.ndarray  # (K, I)
    B: np.ndarray  # (K, I, M, M)


def fit(
    x: np.ndarray, prior: np.ndarray, sources: np.ndarray, iterations: int, shared_frames: float = 0.0
) -> Parameters:
    """Fit the model by EM, from equal weights and identity matrices. `sources` gives each class's source."""
    z, shape = _directions(x), (len(prior), len(x))
    theta = Parameters(np.ones(shape), np.tile(np.eye(x.shape[1], dtype=complex), (*shape, 1, 1)))
    for _ in range(iterations):
        posterior, forms = e_step(z, prior, theta)
        theta = m_step(z, posterior, forms, sources, shared_frames)
    return theta


def e_step(z: np.ndarray, prior: np.ndarray, theta: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """Return each class's posterior, and its quadratic form z^H inv(B) z. Both are (K, I, J)."""
    forms = np.sum(z.conj() * (np.linalg.inv(theta.B) @ z), axis=2).real
    density = 1 / (np.linalg.det(theta.B).real[..., None] * forms ** z.shape[1])
    joint = prior[:, None] * theta.weights[..., None] * density
    return joint / joint.sum(0), forms


def m_step(
    z: np.ndarray, posterior: np.ndarray, forms: np.ndarray, sources: np.ndarray, shared_frames: float
) -> Parameters:
    """Update the weights and matrices. A class learns from its source as if from `shared_frames` frames."""
    _, M, J = z.shape
    same_source = (sources[:, None] == sources).astype(float)  # (K, K)
    counts = same_source @ posterior.sum(2)  # (K, I)
    scatter = (z * (posterior / forms)[:, :, None]) @ adjoint(z)  # (K, I, M, M)
    B = scatter + (shared_frames / counts)[..., None, None] * np.einsum("kl,limn->kimn", same_source, scatter)
    # The density does not depend on the scale of B, but a source's classes must be pooled at one scale.
    return Parameters(counts / J, B / np.linalg.det(B).real[..., None, None] ** (1 / M))


def masks(x: np.ndarray, prior: np.ndarray, sources: np.ndarray, theta: Parameters) -> np.ndarray:
    """Return each source's posterior: (source, I, J)."""
    posterior, _ = e_step(_directions(x), prior, theta)
    return np.array([posterior[sources == source].sum(0) for source in range(sources.max() + 1)])


def _directions(x: np.ndarray) -> np.ndarray:
    return x / np.linalg.norm(x, axis=1, keepdims=True)
