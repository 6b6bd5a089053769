"""Smooth (frequency, frame) powers, and decompose one into a sum of others."""

from collections.abc import Sequence

import numpy as np

from rcscme.kernels.jit import kernel
from rcscme.kernels.lanes import (
    gather,
    gather_row,
    groups,
    load,
    load_tile,
    scatter,
    scatter_row,
    store,
    take,
    zeros,
)
from rcscme.kernels.matrices import as_complex, dense
from rcscme.kernels.nmf import update_terms
from rcscme.kernels.power import average_neighbours, normalise, square
from rcscme.kernels.sums import add_weighted
from rcscme.kernels.threads import in_threads
from rcscme.kernels.vector import LANES, TILE, imag, maximum, multiply_add, real

TINY = 1e-12  # the least power, for input at unit power
FIT_ITERATIONS = 12
QUIET_SHARE = 0.15


def power_of(spectra: np.ndarray) -> np.ndarray:
    x = as_complex(spectra)
    power = np.empty(x.shape, x.real.dtype)
    square(x.reshape(-1), TINY, power.reshape(-1))
    return power


def phases_of(spectra: np.ndarray) -> np.ndarray:
    """Scale each entry to a magnitude of 1, unless it is next to nothing."""
    x = as_complex(spectra)
    phases = np.empty_like(x)
    normalise(x.reshape(-1), TINY, phases.reshape(-1))
    return phases


def channel_power(spectrogram: np.ndarray) -> np.ndarray:
    """Sum |x|^2 over the channels of (frequency, channel, frame)."""
    x = as_complex(spectrogram)
    parts = x.view(x.real.dtype)
    squares = np.einsum("fmj,fmj->fj", parts, parts)
    return squares[:, ::2] + squares[:, 1::2]


def noise_floor(power: np.ndarray) -> np.ndarray:
    """Estimate the steady noise of a smoothed power from its quietest frames, as (frequency, 1)."""
    return np.sort(power, 1)[:, int(QUIET_SHARE * power.shape[1]), None]


def smooth(power: np.ndarray) -> np.ndarray:
    """Average each 3 x 3 neighbourhood."""
    power = dense(power, np.result_type(power, np.float32))
    means = np.empty_like(power)
    average_neighbours(power, means, np.empty(power.shape[1] + 2, power.dtype))
    return means


def band_step(bins: float) -> int:
    """Count the neighbouring frequencies to which `widen` gives one value."""
    return max(1, round(bins / 5))


def widen(power: np.ndarray, bins: float) -> np.ndarray:
    """Average over about `bins` neighbouring frequencies, moving in steps of a fifth of that."""
    step = band_step(bins)
    count = -(-len(power) // step)
    padded = power[np.pad(np.arange(len(power)), (2 * step, (count + 2) * step - len(power)), "symmetric")]
    bands = padded.reshape(count + 4, step, -1).mean(1)
    means = np.mean([bands[first : first + count] for first in range(5)], 0)
    return np.repeat(means, step, 0)[: len(power)]


def echo(power: np.ndarray, frames: float) -> np.ndarray:
    """Average what came before, fading by a factor e in so many frames."""
    tail = np.full(power.shape, TINY, np.float32)
    _echo(dense(power, np.float32), np.float32(-np.expm1(-1 / frames)), tail, zeros(power.shape[1]))
    return tail


@kernel
def _echo(power: np.ndarray, rate: float, tail: np.ndarray, row: np.ndarray) -> None:
    for first in range(0, len(power), LANES):
        gather_row(row, power, (first,), 0, len(row))
        level = gather(tail, (first, 0))
        for j in range(len(row)):
            heard = load(row, (j,))
            store(row, (j,), level)
            level += (heard - level) * rate
        scatter_row(tail, (first,), row)


def decompose_power(power: np.ndarray, causes: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Fit power = sum(weight * cause) at each frequency, and give the terms.

    The fit is by Itakura-Saito divergence, so the pauses count as much as the loud frames.
    """
    observed = dense(power, np.float32)
    stacked = dense(np.stack(np.broadcast_arrays(*causes), 1), np.float32)
    _, count, frames = stacked.shape
    weights = np.einsum("fj->f", observed)[:, None] / (count * np.einsum("fkj->fk", stacked))

    def task(start: int, stop: int) -> None:
        room = zeros(count + 2, (frames + TILE) | 1), zeros(count), zeros(count, dtype=np.complex64)
        _fit(start, stop, observed, stacked, weights, *room)

    in_threads(task, groups(len(observed)))
    return [weights[:, k, None] * cause for k, cause in enumerate(causes)]


@kernel
def _fit(
    start: int,
    stop: int,
    power: np.ndarray,
    causes: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    fitted: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Run multiplicative updates. `rows` takes the causes, then the power and 1 / model."""
    _, count, frames = causes.shape
    heard, inverses = rows[count], rows[count + 1]
    for first in range(start * LANES, stop * LANES, LANES):
        gather_row(heard, power, (first,), 0, frames)
        for k in range(count):
            store(fitted, (k,), gather(weights, (first, k)))
            gather_row(rows[k], causes, (first, k), 0, frames)
        for _ in range(FIT_ITERATIONS):
            for j in range(0, frames, TILE):
                model = load(fitted, (0,)) * load_tile(rows, (0, j))
                for k in range(1, count):
                    model = multiply_add(load(fitted, (k,)), load_tile(rows, (k, j)), model)
                store(inverses, (j,), 1 / model)
            add_weighted(sums, rows, 0, frames, update_terms, (heard, inverses))
            for k in range(count):
                total = take(sums, (k,))
                store(fitted, (k,), maximum(load(fitted, (k,)) * real(total) / imag(total), TINY**2))
        for k in range(count):
            scatter(weights, (first, k), load(fitted, (k,)))
