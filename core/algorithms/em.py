"""The paper's EM and Wiener filter, compiled, and with floors for silence and dead channels.

To read them, see plain/em.py, which follows the paper, and plain/em_matrix_free.py, whose form this has.
"""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from rcscme.algorithms.plain import em_matrix_free as plain
from rcscme.algorithms.scm import SpatialModel
from rcscme.algorithms.stft import Spectrogram
from rcscme.kernels.em import State, advance, make_scratch
from rcscme.kernels.lanes import groups
from rcscme.kernels.matrices import (
    as_complex,
    dense,
    invert,
    largest_eigenvalue,
    mean_power,
    multiply,
    whiten,
)
from rcscme.kernels.threads import in_threads
from rcscme.settings import EmSettings
from rcscme.steps import axes, keyed, step_result

# Power under this share of a frequency's own is rounding, and an empty frequency gets this share of the mean.
_RESOLUTION = 1e-13


@step_result
class Variances:
    target_variance: np.ndarray = axes("frequency", "frame")  # r_t
    noise_variance: np.ndarray = axes("frequency", "frame")  # r_n
    missing_basis: np.ndarray = axes("frequency", "channel")  # c


@step_result
class TracedVariances(Variances):
    # What the EM raises: it includes the log prior of r_t. A mean over bins and frames, up to a constant.
    log_likelihood: np.ndarray = axes("iteration")
    iteration: np.ndarray = axes("iteration")  # 0 is the start


@keyed("estimate_variances")
def estimate_variances(mixture: Spectrogram, model: SpatialModel, settings: EmSettings) -> Variances:
    """Run the EM."""
    return next(iterate_em(mixture.spectrogram, model, settings, [settings.iterations]))


@keyed("trace_variances")
def trace_variances(mixture: Spectrogram, model: SpatialModel, settings: EmSettings) -> TracedVariances:
    """Run the EM, and take its log-likelihood at the start and after each iteration."""
    transform, _ = _whitening(mixture.spectrogram, model)
    outputs, volume = transform @ mixture.spectrogram, 2 * np.linalg.slogdet(transform)[1]
    stops, trace = range(settings.iterations + 1), []
    for found in iterate_em(mixture.spectrogram, model, settings, stops):
        lam, g = _split(transform, found.missing_basis)
        r_t, r_n = found.target_variance.astype(float), found.noise_variance.astype(float)
        theta = plain.Parameters(r_t, r_n, lam[:, None], g[..., None])
        each = plain.log_likelihood(outputs[:, 0], outputs[:, 1:], theta, settings.alpha, settings.beta)
        trace.append(np.mean(each + volume))
    return TracedVariances(**vars(found), log_likelihood=np.array(trace), iteration=np.array(stops))


def iterate_em(
    spectrogram: np.ndarray, model: SpatialModel, settings: EmSettings, stops: Sequence[int]
) -> Iterator[Variances]:
    """Run the EM once, and yield its state after each of the rising iteration counts in `stops`."""
    x = as_complex(spectrogram)
    frequencies, channels, frames = x.shape
    transform, least_lam = _whitening(x, model)
    restore = invert(transform)
    lam, g = _start(transform)
    r_t, r_n = np.empty((2, frequencies, frames), x.real.dtype)
    state, done = State(r_t, r_n, np.maximum(lam, least_lam), g), 0
    prior = (float(settings.alpha), float(settings.beta), settings.basis == "learned")

    def task(fresh: bool, iterations: int, start: int, stop: int) -> None:
        scratch = make_scratch(channels, frames, x.dtype)
        advance(start, stop, x, transform, least_lam, state, scratch, fresh, iterations, *prior)

    for index, count in enumerate(stops):
        if index:
            state = State(state.r_t.copy(), state.r_n.copy(), state.lam, state.g)
        in_threads(functools.partial(task, index == 0, int(count - done)), groups(frequencies))
        done = count
        demixed = np.sqrt(state.lam)[:, None] * np.insert(state.g, 0, 1, axis=1)
        yield Variances(state.r_t, state.r_n, multiply(restore, demixed[..., None])[..., 0])


def wiener_filter(spectrogram: np.ndarray, model: SpatialModel, variances: Variances) -> np.ndarray:
    """Return the talker's dry spectrum s, as (frequency, frame). The image is steering * s."""
    transform, _ = _whitening(spectrogram, model)
    lam, g = _split(transform, variances.missing_basis)
    p = 1 / lam + _power(g)
    mvdr = transform[:, :1] - multiply(g.conj()[:, None] / p[:, None, None], transform[:, 1:])  # y_t - h / p
    dry = multiply(mvdr, spectrogram)[:, 0]
    gain = variances.noise_variance * (1 / p).astype(dry.real.dtype)[:, None]
    gain += variances.target_variance
    dry *= np.divide(variances.target_variance, gain, out=gain)
    return dry


def _power(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...m,...m->...", vectors, vectors.conj()).real


def _whitening(spectrogram: np.ndarray, model: SpatialModel) -> tuple[np.ndarray, np.ndarray]:
    """Return the transform x -> (y_t, z), and the least lam that rounding leaves a meaning to."""
    level = mean_power(spectrogram) + np.einsum("faa->f", model.noise_covariance).real
    floor = _RESOLUTION * np.maximum(level, _RESOLUTION * level.mean() or 1.0)
    own, rest = (
        dense(model.demixing[:, model.target, None]),
        dense(np.delete(model.demixing, model.target, 1)),
    )
    covariance = multiply(multiply(rest, model.noise_covariance), rest.conj().mT)
    least = floor[:, None] * _power(rest)
    whitened = whiten(covariance, least, rest)
    # Where the noise lacks rank, and only there, white noise at the floor makes up for it.
    lacking = ~(floor * _power(whitened).max(1) < 0.5)
    if lacking.any():
        rows = rest[lacking]
        filled = covariance[lacking] + floor[lacking, None, None] * multiply(rows, rows.conj().mT)
        filled += least[lacking, None] * np.eye(rest.shape[1])
        whitened[lacking] = whiten(filled, least[lacking], rows)
    return np.concatenate([own, whitened], 1), floor * _power(own[:, 0])


def _start(transform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return lam and g for c = sqrt(sigma) u, the paper's start.

    The null vector u of R' is the target's filter. With the rows that give z projected off u, as V,
    the pseudo-inverse of R' is V^H V, so the least positive eigenvalue sigma is 1 / the largest of V V^H.
    """
    u = transform[:, 0].conj() / np.sqrt(_power(transform[:, :1]))
    projected = transform[:, 1:] - multiply(transform[:, 1:], u[..., None]) * u.conj()[:, None]
    sigma = 1 / largest_eigenvalue(multiply(projected, projected.conj().mT))
    return _split(transform, np.sqrt(sigma)[:, None] * u)


def _split(transform: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Write the basis c as lam and g."""
    demixed = multiply(transform, dense(basis[..., None]))[..., 0]
    return _power(demixed[:, :1]).copy(), demixed[:, 1:] / demixed[:, :1]
