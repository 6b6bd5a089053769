"""The paper's EM and Wiener filter, in the form without matrices."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rcscme.scm import SpatialModel
from rcscme.settings.paper import EmSettings
from rcscme.steps import axes
from rcscme.stft import Spectrogram


@dataclass(frozen=True)
class Variances:
    target_variance: np.ndarray = axes("frequency", "frame")  # r_t
    noise_variance: np.ndarray = axes("frequency", "frame")  # r_n
    missing_basis: np.ndarray = axes("frequency", "channel")  # c


def estimate_variances(mixture: Spectrogram, model: SpatialModel, settings: EmSettings) -> Variances:
    return next(iterate_em(mixture.spectrogram, model, settings, [settings.iterations]))


def _whiten(spectrogram: np.ndarray, model: SpatialModel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The transform x -> (y_t, z), then y_t and z."""
    rest = np.delete(model.demixing, model.target, 1)
    lower = np.linalg.cholesky(rest @ model.noise_covariance @ rest.conj().mT)
    transform = np.concatenate([model.demixing[:, model.target, None], np.linalg.solve(lower, rest)], 1)
    outputs = transform @ spectrogram
    return transform, outputs[:, 0], outputs[:, 1:]


def _split(transform: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    demixed = transform @ basis[..., None]
    return np.abs(demixed[:, 0]) ** 2, demixed[:, 1:] / demixed[:, :1]


def iterate_em(
    spectrogram: np.ndarray, model: SpatialModel, settings: EmSettings, stops: Sequence[int]
) -> Iterator[Variances]:
    """One pass of the EM, giving its state after each of the rising iteration counts in `stops`."""
    transform, y, z = _whiten(spectrogram, model)
    values, vectors = np.linalg.eigh(model.noise_covariance)
    lam, g = _split(transform, np.sqrt(values[:, 1:2]) * vectors[:, :, 0])
    channels, zz = spectrogram.shape[1], (np.abs(z) ** 2).sum(1)
    r_t, r_n = np.abs(y) ** 2, zz / channels
    p, h = 1 / lam + (np.abs(g) ** 2).sum(1), (g.conj() * z).sum(1)
    for done in range(stops[-1] + 1):
        if done in stops:
            demixed = np.sqrt(lam)[:, None] * np.concatenate([np.ones_like(g[:, :1]), g], 1)
            yield Variances(r_t, r_n, np.linalg.solve(transform, demixed)[..., 0])
        gain = r_t / (r_t + r_n / p)
        s, v = gain * (y - h / p), gain * r_n / p
        n = y - s
        q = np.abs(n) ** 2 + v
        r_t = (np.abs(s) ** 2 + v + settings.beta) / (settings.alpha + 2)
        lam = np.mean(q / r_n, 1, keepdims=True)
        if settings.basis == "learned":
            g = np.mean(z * (n.conj() / r_n)[:, None], 2, keepdims=True) / lam[:, None]
        p, h = 1 / lam + (np.abs(g) ** 2).sum(1), (g.conj() * z).sum(1)
        r_n = (q * p - 2 * (n.conj() * h).real + zz) / channels


def wiener_filter(spectrogram: np.ndarray, model: SpatialModel, variances: Variances) -> np.ndarray:
    """The talker's dry spectrum s, as (frequency, frame). The image is steering * s."""
    transform, y, z = _whiten(spectrogram, model)
    lam, g = _split(transform, variances.missing_basis)
    p, h = 1 / lam + (np.abs(g) ** 2).sum(1), (g.conj() * z).sum(1)
    r_t = variances.target_variance
    return (r_t / (r_t + variances.noise_variance / p) * (y - h / p)).astype(spectrogram.dtype)
