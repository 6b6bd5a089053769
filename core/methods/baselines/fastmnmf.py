"""FastMNMF (Sekiguchi et al. 2019): full-rank covariances that one matrix Q diagonalises.

Source n has variance v = bases[n] @ activations[n] and covariance inv(Q) diag(g_n) inv(Q)^H.
algorithms/plain/fastmnmf.py has the updates in plain NumPy.
"""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from rcscme.kernels.demixing import make_scratch, make_state, read_state
from rcscme.kernels.fastmnmf import Model, make_work, sweep, update_activations
from rcscme.kernels.lanes import flat, groups, zeros
from rcscme.kernels.matrices import invert, multiply
from rcscme.kernels.nmf import VARIANCE_FLOOR
from rcscme.kernels.threads import in_threads
from rcscme.steps import axes, step_result

STRIPES = 4  # the most threads that one fit can use


@step_result
class FastMnmfFit:
    diagonaliser: np.ndarray = axes("frequency", "output", "channel")  # Q
    gains: np.ndarray = axes("frequency", "source", "output")  # g
    bases: np.ndarray = axes("source", "frequency", "basis")
    activations: np.ndarray = axes("source", "basis", "frame")

    def images(self, spectrogram: np.ndarray, sources: Sequence[int], rows: Sequence[int]) -> np.ndarray:
        """Return the Wiener estimates, as (frequency, source, row, frame)."""
        variances, totals = self._variances()
        whitened = multiply(self.diagonaliser, spectrogram)
        whitened *= np.reciprocal(totals, out=totals)
        back = self.gains[:, sources, None] * invert(self.diagonaliser)[:, None, rows]
        images = multiply(back.reshape(len(back), -1, back.shape[3]), whitened).reshape(*back.shape[:3], -1)
        images *= variances[:, sources, None]
        return images

    def cost(self, spectrogram: np.ndarray) -> float:
        """Return the negative log-likelihood, as a mean over bins and frames."""
        totals = self._variances()[1].astype(float)
        power = np.abs(self.diagonaliser @ spectrogram) ** 2
        volume = 2 * np.linalg.slogdet(self.diagonaliser)[1].mean()
        return float((power / totals + np.log(totals)).sum(1).mean() - volume)

    def _variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the variances of the sources and of the outputs, each with frequency first."""
        variances = (self.bases @ self.activations).transpose(1, 0, 2)
        return variances, self.gains.mT @ variances + VARIANCE_FLOOR


def fastmnmf_start(
    demixing: np.ndarray, epsilon: float, bases: np.ndarray, activations: np.ndarray
) -> FastMnmfFit:
    """Start source n from a_n a_n^H + epsilon * the others' a a^H, with a the columns of inv(demixing)."""
    gains = np.where(np.eye(len(bases)), 1, epsilon) * np.ones((len(demixing), 1, 1))
    return FastMnmfFit(demixing, *(each.astype(np.float32) for each in (gains, bases, activations)))


def iterate_fastmnmf(
    spectrogram: np.ndarray, start: FastMnmfFit, stops: Sequence[int]
) -> Iterator[FastMnmfFit]:
    """Run the updates once, and yield the model after each of the rising iteration counts in `stops`."""
    frequencies, channels, frames = spectrogram.shape
    rank, count = start.bases.shape[2], groups(frequencies)
    state = make_state(spectrogram, start.diagonaliser, start.bases, start.activations)
    stripes = min(STRIPES, count)
    model = Model(
        gains=zeros(count, channels, channels),
        bases=flat(state.bases),
        activation_sums=zeros(stripes, groups(frames), channels, rank, 2),
    )
    gains = np.moveaxis(model.gains, -1, 1)
    gains.flat[: start.gains.size] = start.gains.ravel()

    @functools.cache
    def workspace(first_stripe: int, double: bool) -> tuple:
        shape = (channels, rank, state.activations.shape[2])
        return make_scratch(*shape, double), make_work(*shape)

    def run_sweep(end: bool, begin: bool, double: bool) -> None:
        in_threads(
            lambda low, high: sweep(low, high, state, model, *workspace(low, double), end, begin), stripes
        )
        if begin:
            in_threads(
                lambda *span: update_activations(*span, state.activation_lanes, model.activation_sums),
                groups(frames),
            )

    done = 0
    for stop in stops:
        if stop > done:
            for boundary in range(done, stop + 1):
                # Until Q's first update the outputs may be nearly dependent, which takes double precision.
                run_sweep(end=boundary > done, begin=boundary < stop, double=boundary == 1)
        done = stop
        diagonaliser, bases, activations = read_state(state, frequencies)
        yield FastMnmfFit(diagonaliser, np.concatenate(gains)[:frequencies], bases, activations)
