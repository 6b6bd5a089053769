"""The paper's EM at a cost of O(M) for a bin and frame, as the kernel runs it. docs/maths.md derives it.

W a is a unit vector, so the talker is in output y_t alone, and the other M - 1 outputs are observed noise.
Whitened once, they are z. In the coordinates (y_t, z), c is sqrt(lam) (1, g), and the model is

    y_t = s + n      n ~ N(0, r_n lam)
    z = g n + e      e ~ N(0, r_n I)

So one complex number, n, is hidden, and g is a regression of z on it. The results are those of `em`.
"""

from typing import NamedTuple

import numpy as np

from rcscme.algorithms.plain import adjoint
from rcscme.algorithms.plain.scm import estimate_scm


class Parameters(NamedTuple):
    r_t: np.ndarray  # (I, J)
    r_n: np.ndarray  # (I, J)
    lam: np.ndarray  # (I, 1)
    g: np.ndarray  # (I, M - 1, 1)


class Posterior(NamedTuple):
    s: np.ndarray  # (I, J): the mean of s, which is the Wiener estimate
    v: np.ndarray  # (I, J): the variance of s, and of n


def extract_target(
    x: np.ndarray,
    W: np.ndarray,
    target: int,
    basis: str = "learned",
    iterations: int = 10,
    alpha: float = 0.1,
    beta: float = 1e-16,
) -> np.ndarray:
    """Return the talker's image, (I, M, J), as `rcscme.extract_target` does."""
    model, T, M = estimate_scm(x, W, target), whitening(x, W, target), x.shape[1]
    y_t, z = (T @ x)[:, 0], (T @ x)[:, 1:]
    c = T @ (np.sqrt(model.sigma)[:, None] * model.u)[..., None]  # (I, M, 1)
    theta = Parameters(np.abs(y_t) ** 2, _power(z) / M, lam=np.abs(c[:, 0]) ** 2, g=c[:, 1:] / c[:, :1])
    for _ in range(iterations):
        theta = m_step(y_t, z, theta, e_step(y_t, z, theta), basis, alpha, beta)
    return model.a[:, :, None] * e_step(y_t, z, theta).s[:, None]


def whitening(x: np.ndarray, W: np.ndarray, target: int) -> np.ndarray:
    """Return the matrix T that takes x to (y_t, z): (I, M, M)."""
    rest = np.delete(W, target, axis=1)
    y = rest @ x
    L = np.linalg.cholesky(y @ adjoint(y) / x.shape[2])
    return np.concatenate([W[:, [target]], np.linalg.solve(L, rest)], axis=1)


def e_step(y_t: np.ndarray, z: np.ndarray, theta: Parameters) -> Posterior:
    """Take the posterior of s, in place of (18) to (21). y_t is (I, J), and z is (I, M - 1, J)."""
    p, h = _regression(z, theta.lam, theta.g)
    gain = theta.r_t / (theta.r_t + theta.r_n / p)
    return Posterior(s=gain * (y_t - h / p), v=gain * theta.r_n / p)


def m_step(
    y_t: np.ndarray,
    z: np.ndarray,
    theta: Parameters,
    posterior: Posterior,
    basis: str,
    alpha: float,
    beta: float,
) -> Parameters:
    """Update r_t, then lam and g, then r_n: (32) to (35)."""
    (s, v), M = posterior, z.shape[1] + 1
    n = y_t - s
    q = np.abs(n) ** 2 + v  # the posterior mean of |n|^2
    r_t = (np.abs(s) ** 2 + v + beta) / (alpha + 2)  # (32)

    lam, g = np.mean(q / theta.r_n, axis=1, keepdims=True), theta.g  # (13)
    if basis == "learned":
        g = np.mean(z * (n.conj() / theta.r_n / lam)[:, None], axis=2, keepdims=True)  # with lam, (33)

    p, h = _regression(z, lam, g)
    r_n = (q * p - 2 * (n.conj() * h).real + _power(z)) / M  # (35)
    return Parameters(r_t, r_n, lam, g)


def log_likelihood(
    y_t: np.ndarray, z: np.ndarray, theta: Parameters, alpha: float, beta: float
) -> np.ndarray:
    """Return log p(z) + log p(y_t | z) + log p(r_t), up to a constant, as a mean over frames: (I,).

    Add 2 log |det T| to have it for x.
    """
    r_t, r_n, lam, g = theta
    p, h = _regression(z, lam, g)
    of_z = z.shape[1] * np.log(r_n) + np.log(lam * p) + (_power(z) - np.abs(h) ** 2 / p) / r_n
    variance = r_t + r_n / p
    of_y_t = np.log(variance) + np.abs(y_t - h / p) ** 2 / variance
    return -np.mean(of_z + of_y_t + (alpha + 1) * np.log(r_t) + beta / r_t, axis=1)


def _regression(z: np.ndarray, lam: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return p, (I, 1), and h, (I, J). Given z, n has the mean h / p and the variance r_n / p."""
    return 1 / lam + _power(g), np.sum(g.conj() * z, axis=1)


def _power(vectors: np.ndarray) -> np.ndarray:
    return np.sum(np.abs(vectors) ** 2, axis=1)
