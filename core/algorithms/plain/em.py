"""The paper's EM and Wiener filter, equation by equation. The package's docstring has the notation.

The model is

    x = a s + noise                       (1), (2)
    s ~ N(0, r_t)                         (3), with r_t ~ InverseGamma(alpha, beta)
    noise ~ N(0, r_n R_n)                 (4)
    R_n = R_prime + c c^H                 (16)

The conventional method, `basis="fixed"`, holds c = sqrt(lambda) u, as in (5). Its updates (8) to (15) are
the same as the proposed ones, but that (13) stands for (33).
"""

from typing import NamedTuple

import numpy as np

from rcscme.algorithms.plain import outer
from rcscme.algorithms.plain.scm import SpatialModel, estimate_scm, noise_image


class Parameters(NamedTuple):
    """What the EM estimates: the paper's Theta."""

    r_t: np.ndarray  # (I, J)
    r_n: np.ndarray  # (I, J)
    c: np.ndarray  # (I, M)


class Moments(NamedTuple):
    """The posterior second moments of the hidden signals."""

    r_t_hat: np.ndarray  # (I, J): of s
    R_n_hat: np.ndarray  # (I, J, M, M): of the noise


def extract_target(
    x: np.ndarray,
    W: np.ndarray,
    target: int,
    basis: str = "learned",
    iterations: int = 10,
    alpha: float = 0.1,
    beta: float = 1e-16,
) -> np.ndarray:
    """Return the talker's image, (I, M, J), as `rcscme.extract_target` does.

    >>> random = np.random.default_rng(0)
    >>> x = random.normal(size=(5, 3, 40)) + 1j * random.normal(size=(5, 3, 40))
    >>> W = np.tile(np.eye(3), (5, 1, 1))
    >>> import rcscme
    >>> np.allclose(extract_target(x, W, target=0), rcscme.extract_target(x, W, target=0))
    True
    """
    model = estimate_scm(x, W, target)
    theta = initial_parameters(x, W, target, model)
    for _ in range(iterations):
        moments = e_step(x, model, theta)
        theta = m_step(model, theta, moments, basis, alpha, beta)
    return wiener_filter(x, model, theta)


def e_step(x: np.ndarray, model: SpatialModel, theta: Parameters) -> Moments:
    """Take the posterior moments of the talker and the noise: (18) to (21)."""
    a, r_t = model.a, theta.r_t
    noise, R_x = covariances(model, theta)  # (18), (19)
    inverse = np.linalg.inv(R_x)  # (I, J, M, M)

    a_inverse_a = np.einsum("im,ijmn,in->ij", a.conj(), inverse, a).real
    x_inverse_a = np.einsum("imj,ijmn,in->ij", x.conj(), inverse, a)
    r_t_hat = r_t - r_t**2 * a_inverse_a + np.abs(r_t * x_inverse_a) ** 2  # (20)

    gain = noise @ inverse  # the Wiener filter of the noise
    R_n_hat = noise - gain @ noise + outer(np.einsum("ijmn,inj->ijm", gain, x))  # (21)
    return Moments(r_t_hat, R_n_hat)


def m_step(
    model: SpatialModel, theta: Parameters, moments: Moments, basis: str, alpha: float, beta: float
) -> Parameters:
    """Raise the Q function (17) over r_t, then c, then r_n: (32) to (35)."""
    u, M = model.u, model.u.shape[1]
    r_t = (moments.r_t_hat + beta) / (alpha + 2)  # (32)

    T_hat = np.mean(moments.R_n_hat / theta.r_n[..., None, None], axis=1)  # (23): (I, M, M)
    T_u = np.einsum("imn,in->im", T_hat, u)
    u_T_u = np.einsum("im,im->i", u.conj(), T_u).real[:, None]
    c = T_u / np.sqrt(u_T_u) if basis == "learned" else np.sqrt(u_T_u) * u  # (33), or (13)

    R_n = model.R_prime + outer(c)  # (34)
    r_n = np.einsum("imn,ijnm->ij", np.linalg.inv(R_n), moments.R_n_hat).real / M  # (35)
    return Parameters(r_t, r_n, c)


def covariances(model: SpatialModel, theta: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariances of the noise, r_n R_n, and of the mixture, R_x. Each is (I, J, M, M)."""
    R_n = model.R_prime + outer(theta.c)  # (18)
    noise = theta.r_n[..., None, None] * R_n[:, None]
    return noise, theta.r_t[..., None, None] * outer(model.a)[:, None] + noise  # (19)


def initial_parameters(x: np.ndarray, W: np.ndarray, target: int, model: SpatialModel) -> Parameters:
    """Start c as the paper's experiment does. It gives no start for the variances, which come from ILRMA."""
    noise, M = noise_image(x, W, target), x.shape[1]
    # The noise image has no part along u, so on it this inverse acts as the pseudo-inverse of R_prime.
    solved = np.linalg.solve(model.R_prime + model.sigma[:, None, None] * outer(model.u), noise)
    return Parameters(
        r_t=np.abs((W @ x)[:, target]) ** 2,
        r_n=np.sum(noise.conj() * solved, axis=1).real / M,
        c=np.sqrt(model.sigma)[:, None] * model.u,
    )


def wiener_filter(x: np.ndarray, model: SpatialModel, theta: Parameters) -> np.ndarray:
    """Return the posterior mean of the talker's image, r_t a a^H inv(R_x) x: (I, M, J)."""
    _, R_x = covariances(model, theta)
    s = theta.r_t * np.einsum("im,ijmn,inj->ij", model.a.conj(), np.linalg.inv(R_x), x)
    return model.a[:, :, None] * s[:, None]


def log_likelihood(
    x: np.ndarray, model: SpatialModel, theta: Parameters, alpha: float, beta: float
) -> np.ndarray:
    """Return the objective that the EM raises, log p(x) + log p(r_t), up to a constant.

    It is (I,), a mean over frames: no frequency depends on another.
    """
    _, R_x = covariances(model, theta)
    misfit = np.einsum("imj,ijmn,inj->ij", x.conj(), np.linalg.inv(R_x), x).real + np.linalg.slogdet(R_x)[1]
    return -np.mean(misfit + (alpha + 1) * np.log(theta.r_t) + beta / theta.r_t, axis=1)
