"""FastMNMF (Sekiguchi et al. 2019), a baseline whose full-rank covariances one matrix diagonalises.

Source n has the variance B[n] @ A[n], as in ILRMA, and the covariance inv(Q) diag(g[n]) inv(Q)^H. Q is
(I, M, M), and g is (I, source, M). Given Q, the outputs Q x are independent, so Q is updated as ILRMA's W is.
"""

import numpy as np

from rcscme.algorithms.plain.ilrma import output_power, update_demixing


def fastmnmf(
    x: np.ndarray, Q: np.ndarray, g: np.ndarray, B: np.ndarray, A: np.ndarray, iterations: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Run FastMNMF from the given start, and return Q, g, B and A."""
    for _ in range(iterations):
        P = output_power(x, Q)
        R = _output_variance(g, B, A)
        B = B * _step("inm,mij,nkj->nik", g, P, R, A)
        R = _output_variance(g, B, A)
        A = A * _step("inm,mij,nik->nkj", g, P, R, B)
        R = _output_variance(g, B, A)
        g = g * _step("nik,mij,nkj->inm", B, P, R, A)
        Q = update_demixing(x, Q, _output_variance(g, B, A))
    return Q, g, B, A


def _output_variance(g: np.ndarray, B: np.ndarray, A: np.ndarray) -> np.ndarray:
    """Return R, the variance of Q x: (M, I, J)."""
    return np.einsum("inm,nij->mij", g, B @ A)


def _step(axes: str, first: np.ndarray, P: np.ndarray, R: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the multiplier of one factor of R, by the Itakura-Saito rule, given the other two."""
    return np.sqrt(np.einsum(axes, first, P / R**2, second) / np.einsum(axes, first, 1 / R, second))
