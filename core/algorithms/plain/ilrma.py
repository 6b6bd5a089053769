"""Independent low-rank matrix analysis, ILRMA (Kitamura et al. 2016), and AuxIVA (Ono 2011).

Output n is Gaussian with the variance R[n] = B[n] @ A[n]. B is (M, I, K), A is (M, K, J), and R and the
outputs' power P are (M, I, J). No update raises the cost.
"""

import numpy as np

from rcscme.algorithms.plain import adjoint


def ilrma(
    x: np.ndarray, W: np.ndarray, B: np.ndarray, A: np.ndarray, iterations: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Run ILRMA from the given start, and return W, B and A."""
    for _ in range(iterations):
        P = output_power(x, W)
        B = update_bases(P, B, A)
        A = update_activations(P, B, A)
        W = update_demixing(x, W, B @ A)
    return W, B, A


def output_power(x: np.ndarray, W: np.ndarray) -> np.ndarray:
    """Return P = |W x|^2, with the output first: (M, I, J)."""
    return np.abs(W @ x).transpose(1, 0, 2) ** 2


def update_bases(P: np.ndarray, B: np.ndarray, A: np.ndarray) -> np.ndarray:
    """Update B by the multiplicative rule of the Itakura-Saito divergence."""
    R = B @ A
    return B * np.sqrt(((P / R**2) @ A.mT) / ((1 / R) @ A.mT))


def update_activations(P: np.ndarray, B: np.ndarray, A: np.ndarray) -> np.ndarray:
    """Update A by the same rule."""
    R = B @ A
    return A * np.sqrt((B.mT @ (P / R**2)) / (B.mT @ (1 / R)))


def update_demixing(x: np.ndarray, W: np.ndarray, R: np.ndarray) -> np.ndarray:
    """Update each row of W in turn by iterative projection."""
    _, M, J = x.shape
    W = W.copy()
    for n in range(M):
        U = (x / R[n][:, None]) @ adjoint(x) / J  # (I, M, M)
        w = np.linalg.solve(W @ U, np.eye(M)[:, [n]])  # (I, M, 1)
        w /= np.sqrt((adjoint(w) @ U @ w).real)
        W[:, n] = w[..., 0].conj()
    return W


def cost(x: np.ndarray, W: np.ndarray, B: np.ndarray, A: np.ndarray) -> float:
    """Return ILRMA's negative log-likelihood, up to a constant, as a mean over bins and frames."""
    R = B.astype(float) @ A
    return (output_power(x, W) / R + np.log(R)).sum(0).mean() - 2 * np.linalg.slogdet(W)[1].mean()


def auxiva_cost(x: np.ndarray, W: np.ndarray) -> float:
    """Return the same for AuxIVA's Laplace model, whose R is the root mean of P over frequency."""
    R = np.sqrt(output_power(x, W).mean(1))  # (M, J)
    return 2 * R.sum(0).mean() - 2 * np.linalg.slogdet(W)[1].mean()
