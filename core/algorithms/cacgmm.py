"""Masks from a spatial mixture model whose classes are allowed in given frames only.

The model is the complex angular central Gaussian mixture, fitted by EM at each frequency. Its plain version
is `plain/cacgmm.py`.
"""

import numpy as np

from rcscme.kernels import cacgmm as compiled
from rcscme.kernels.lanes import groups, zeros
from rcscme.kernels.matrices import covariance, dense
from rcscme.kernels.threads import in_threads
from rcscme.kernels.vector import LANES

LEAST_WEIGHT = 1e-10
_WHITENING_FRAMES = 500  # a rough whitening serves as well as an exact one
_LOADING = 1e-10  # a close array needs its weakest directions at low frequencies


def loaded(matrices: np.ndarray) -> np.ndarray:
    """Raise the diagonals of a stack of covariances, so that they can be inverted."""
    level = np.einsum("fmm->f", matrices).real[:, None, None] / matrices.shape[1]
    return matrices + (_LOADING * level + 1e-30) * np.eye(matrices.shape[1])


class Mixture:
    """The model of one (frequency, channel, frame) spectrogram. Each class belongs to one of `sources`.

    A linear map of the channels changes no posterior, so the model works on whitened channels, for which
    single precision is enough. Every class starts as the identity on the unwhitened ones.
    """

    def __init__(self, spectrogram: np.ndarray, sources: np.ndarray) -> None:
        x = dense(spectrogram, np.complex64)
        self._frequencies, channels, self._frames = x.shape
        self._sources, self._groups = dense(sources, np.int64), groups(len(x))
        factor = np.linalg.cholesky(loaded(covariance(x[:, :, :: 1 + self._frames // _WHITENING_FRAMES])))
        whitener = dense(np.linalg.inv(factor))
        spans = -(-self._frames // compiled.SPAN)
        self._z = z = zeros(self._groups, spans, channels, compiled.SPAN, dtype=np.complex64)

        def pack(start: int, stop: int) -> None:
            rows = zeros(2, channels, spans * compiled.SPAN + 1, dtype=np.complex64)
            compiled.pack(start, stop, x, whitener, z, rows, zeros(channels, channels, dtype=complex))

        in_threads(pack, self._groups)
        self._roots = _at_unit_determinant(np.repeat(_as_lanes(factor)[:, None], len(sources), 1))
        self._weights = np.ones((self._groups, len(sources), LANES), np.float32)

    def iterate(self, prior: np.ndarray, shared_frames: float = 0.0) -> None:
        """Take one E-step under the (class, frame) prior, and one M-step.

        The classes of a source have one weight. Each also learns from all of them, as if from
        `shared_frames` further frames of its own.
        """
        classes, shape = compiled.make_classes(self._roots, self._weights, prior), self._roots.shape[:4]
        sums = compiled.Sums(zeros(*shape, dtype=np.complex64), zeros(*shape[:2]))
        in_threads(
            lambda *part: compiled.gather_sums(*part, self._z, classes, sums, self._scratch()), shape[0]
        )
        for source in np.unique(self._sources):
            own = np.flatnonzero(self._sources == source)
            count = sums.counts[:, own].sum(1, keepdims=True)
            self._weights[:, own] = np.maximum(count / self._frames, LEAST_WEIGHT)
            if len(own) > 1:
                part = (shared_frames / (count + 1e-6))[:, :, None, None, None]
                sums.scatter[:, own] += part * sums.scatter[:, own].sum(1, keepdims=True)

        def take_roots(start: int, stop: int) -> None:
            scratch = zeros(shape[2] + 1, shape[2], dtype=complex), zeros(shape[2], dtype=float)
            compiled.take_roots(start, stop, sums.scatter, self._roots, *scratch)

        in_threads(take_roots, shape[0])
        self._roots = _at_unit_determinant(self._roots)

    def masks(self, prior: np.ndarray) -> np.ndarray:
        """Give each source's posterior under the (class, frame) prior, as (source, frequency, frame)."""
        classes = compiled.make_classes(self._roots, self._weights, prior)
        masks = np.empty((self._sources.max() + 1, self._frequencies, self._frames), np.float32)

        def task(start: int, stop: int) -> None:
            rows = zeros(len(masks), classes.prior.shape[1])
            compiled.fill_masks(start, stop, self._z, classes, self._sources, masks, rows, self._scratch())

        in_threads(task, self._groups)
        return masks

    def _scratch(self) -> np.ndarray:
        return zeros(2, len(self._sources), compiled.SPAN)


def _as_lanes(matrices: np.ndarray) -> np.ndarray:
    """Lay out a complex stack as single lanes. As in `gather`, the last matrix fills the last group."""
    padded = np.pad(matrices, ((0, -len(matrices) % LANES), (0, 0), (0, 0)), mode="edge")
    turned = np.moveaxis(padded.reshape(-1, LANES, *matrices.shape[1:]), 1, -1)
    return np.stack([turned.real, turned.imag], -2).astype(np.float32)


def _at_unit_determinant(roots: np.ndarray) -> np.ndarray:
    diagonal = np.einsum("gkaal->gkal", roots[..., 0, :])
    return dense(roots * np.exp(-np.log(diagonal).mean(2))[:, :, None, None, None], np.float32)
