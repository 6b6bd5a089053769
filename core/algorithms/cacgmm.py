"""Masks from a spatial mixture model whose classes are allowed in given frames only.

The model is the complex angular central Gaussian mixture, fitted by EM at each frequency. Its plain version
is `plain/cacgmm.py`.
"""

import numpy as np

from rcscme.kernels import cacgmm as compiled
from rcscme.kernels.lanes import groups, zeros
from rcscme.kernels.matrices import dense, make_whitener
from rcscme.kernels.threads import in_threads
from rcscme.kernels.vector import LANES


def loaded(matrices: np.ndarray) -> np.ndarray:
    """Raise the diagonals of a stack of covariances, so that they can be inverted."""
    level = np.einsum("fmm->f", matrices).real[:, None, None] / matrices.shape[1]
    return matrices + (compiled.WHITENING_LOADING * level + 1e-30) * np.eye(matrices.shape[1])


class Mixture:
    """The model of one (frequency, channel, frame) spectrogram. Each class belongs to one of `sources`.

    A linear map of the channels changes no posterior, so the model works on whitened channels, for which
    single precision is enough. Every class starts as the identity on the unwhitened ones.
    """

    def __init__(self, spectrogram: np.ndarray, sources: np.ndarray) -> None:
        x = dense(spectrogram, np.complex64)
        self._frequencies, channels, self._frames = x.shape
        self._sources, self._groups = dense(sources, np.int64), groups(len(x))
        spans = -(-self._frames // compiled.SPAN)
        self._z = zeros(self._groups, spans, channels, compiled.SPAN, dtype=np.complex64)
        self._roots = zeros(self._groups, len(sources), channels, channels, dtype=np.complex64)

        def pack(start: int, stop: int) -> None:
            rows = zeros(2, channels, spans * compiled.SPAN + 1, dtype=np.complex64)
            ones = np.ones((self._frames, LANES), np.float32)
            compiled.pack(start, stop, x, self._z, self._roots, rows, ones, make_whitener(channels))

        in_threads(pack, self._groups)
        self._weights = np.ones((self._groups, len(sources), LANES), np.float32)

    def iterate(self, prior: np.ndarray, shared_frames: float = 0.0) -> None:
        """Take one E-step under the (class, frame) prior, and one M-step.

        The classes of a source have one weight. Each also learns from all of them, as if from
        `shared_frames` further frames of its own.
        """
        classes = compiled.make_classes(self._roots, self._weights, prior)
        _, count, channels = self._roots.shape[:3]
        model = self._z, self._frames, classes, self._sources, float(shared_frames)

        def task(start: int, stop: int) -> None:
            pending = zeros(channels, channels, count, dtype=np.complex64)
            sums = compiled.Sums(pending, zeros(count, channels, channels, dtype=np.complex64), zeros(count))
            compiled.iterate(start, stop, *model, sums, self._scratch(), make_whitener(channels))

        in_threads(task, self._groups)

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
