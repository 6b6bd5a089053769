"""Multichannel NMF with unconstrained full-rank covariances (Sawada et al. 2013).

Source n has variance v = bases[n] @ activations[n] and covariance G; the mixture has R = sum(v G).
Each observation is taken as X = x x^H + LOADING I, which keeps R invertible in silence.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from rcscme.steps import axes, step_result

LOADING = 1e-10  # for input at unit power
WORST_CONDITION = 1e10  # of a covariance; beyond it, inv(R) would be rounding error
_ROUNDING = 1e-15
CHUNK_ENTRIES = 2**18  # matrix entries in memory at once, whatever the length and the channel count


@step_result
class MnmfFit:
    covariances: np.ndarray = axes("frequency", "source", "channel", "channel_conjugate")
    bases: np.ndarray = axes("source", "frequency", "basis")
    activations: np.ndarray = axes("source", "basis", "frame")

    def images(self, spectrogram: np.ndarray, sources: Sequence[int], rows: Sequence[int]) -> np.ndarray:
        """Return the Wiener estimates v G inv(R) x, as (frequency, source, row, frame)."""
        images = np.empty(
            (len(spectrogram), len(sources), len(rows), spectrogram.shape[2]), spectrogram.dtype
        )
        for band in _bands(spectrogram):
            variances = self.variances(band)
            whitened = np.linalg.solve(self.mixed(band), spectrogram[band].mT[..., None])[..., 0].mT
            heard = self.covariances[band][:, sources][:, :, rows] @ whitened[:, None]
            images[band] = variances[:, sources, None] * heard
        return images

    def cost(self, spectrogram: np.ndarray) -> float:
        """Return the mean of tr(X inv(R)) + log det R over bins and frames."""
        total = 0.0
        for band in _bands(spectrogram):
            mixed, x = self.mixed(band), spectrogram[band].mT[..., None]
            inverse = np.linalg.inv(mixed)
            total += (x.conj().mT @ inverse @ x).real.sum() + LOADING * np.linalg.trace(inverse).real.sum()
            total += np.linalg.slogdet(mixed)[1].sum()
        return float(total) / spectrogram[:, 0].size

    def variances(self, band: slice) -> np.ndarray:
        return (self.bases[:, band] @ self.activations).transpose(1, 0, 2)

    def mixed(self, band: slice) -> np.ndarray:
        """Return R, as (frequency, frame, channel, channel)."""
        return _weighted_sums(self.variances(band).mT, self.covariances[band])


def mnmf_start(steering: np.ndarray, epsilon: float, bases: np.ndarray, activations: np.ndarray) -> MnmfFit:
    """Start each source from a a^H + epsilon I, with a its column of `steering` brought to unit length."""
    lengths = np.linalg.norm(steering, axis=1)
    columns = (steering / lengths[:, None]).mT[..., None].astype(complex)
    covariances = columns @ columns.conj().mT + epsilon * np.eye(steering.shape[1])
    return MnmfFit(covariances, bases * lengths.T[..., None].astype(float) ** 2, activations.astype(float))


def iterate_mnmf(spectrogram: np.ndarray, start: MnmfFit, stops: Sequence[int]) -> Iterator[MnmfFit]:
    """Run the updates once, and yield the model after each of the rising iteration counts in `stops`."""
    fit, done = start, 0
    for stop in stops:
        fit = MnmfFit(fit.covariances.copy(), fit.bases.copy(), fit.activations.copy())
        for _ in range(stop - done):
            _update(spectrogram, fit)
        done = stop
        yield fit


def _update(spectrogram: np.ndarray, fit: MnmfFit) -> None:
    """Update the bases, activations, then covariances, in place."""
    bases, activations, covariances = fit.bases, fit.activations, fit.covariances
    sums = np.zeros((2, *activations.shape))
    for band in _bands(spectrogram):
        up, down = _traces(spectrogram, fit, band) @ activations.mT
        bases[:, band] *= np.sqrt(up / down)
        sums += bases[:, band].mT @ _traces(spectrogram, fit, band)
    activations *= np.sqrt(sums[0] / sums[1])
    for band in _bands(spectrogram):
        variances, old = fit.variances(band), covariances[band]
        up, down = (_weighted_sums(variances, each) for each in _gradients(spectrogram, fit, band))
        new = _solve_riccati(down, old, up)
        traces = np.linalg.trace(new).real
        covariances[band] = new / traces[..., None, None]
        bases[:, band] *= traces.T[..., None]


def _gradients(spectrogram: np.ndarray, fit: MnmfFit, band: slice) -> tuple[np.ndarray, np.ndarray]:
    """Return inv(R) X inv(R) and inv(R)."""
    # A general inverse is not quite Hermitian, and dropping its upper triangle would square the error.
    half = np.linalg.inv(np.linalg.cholesky(fit.mixed(band)))
    inverse = half.conj().mT @ half
    whitened = inverse @ spectrogram[band].mT[..., None]
    return whitened * whitened.conj().mT + LOADING * (inverse @ inverse), inverse


def _traces(spectrogram: np.ndarray, fit: MnmfFit, band: slice) -> np.ndarray:
    """Return tr(G A) for both gradients A, as (2, source, frequency, frame)."""
    flat = _flat(fit.covariances[band])
    traces = np.array([flat @ _flat(each).mT for each in _gradients(spectrogram, fit, band)])
    return np.maximum(traces, np.finfo(float).tiny ** 0.25).transpose(0, 2, 1, 3)


def _solve_riccati(down: np.ndarray, old: np.ndarray, up: np.ndarray) -> np.ndarray:
    """Find the positive definite G with G down G = old up old.

    Working on square roots, with an SVD, keeps the condition numbers from being multiplied.
    """
    root = _root(down, _ROUNDING)
    vectors, values, _ = np.linalg.svd(root.conj().mT @ old @ _root(up, _ROUNDING))
    factor = np.linalg.solve(root.conj().mT, vectors * np.sqrt(values)[..., None, :])
    floored = _root(factor @ factor.conj().mT, 1 / WORST_CONDITION)
    return floored @ floored.conj().mT


def _root(hermitian: np.ndarray, floor: float) -> np.ndarray:
    """Find F with F F^H the matrix, after raising its eigenvalues to `floor` times the largest."""
    values, vectors = np.linalg.eigh(hermitian)
    return vectors * np.sqrt(np.maximum(values, floor * np.abs(values).max(-1, keepdims=True)))[..., None, :]


def _flat(matrices: np.ndarray) -> np.ndarray:
    """View complex matrices as real vectors, so that sums and traces become real matrix products."""
    return np.ascontiguousarray(matrices).reshape(*matrices.shape[:-2], -1).view(float)


def _weighted_sums(weights: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    sums = weights @ _flat(matrices)
    return sums.view(complex).reshape(*sums.shape[:-1], *matrices.shape[-2:])


def _bands(spectrogram: np.ndarray) -> list[slice]:
    frequencies, channels, frames = spectrogram.shape
    width = max(1, CHUNK_ENTRIES // (frames * channels**2))
    return [slice(low, low + width) for low in range(0, frequencies, width)]
