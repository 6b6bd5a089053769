"""The EM without matrices, for LANES frequencies at a time. docs/maths.md derives it and names its terms.

The plain version is `algorithms/plain/em_matrix_free.py`.
"""

from typing import NamedTuple

import numpy as np

from rcscme.kernels.jit import kernel, subroutine
from rcscme.kernels.lanes import (
    gather,
    gather_row,
    load,
    load_short_tile,
    scatter,
    scatter_row,
    store,
    take,
    zeros,
)
from rcscme.kernels.sums import add_weighted, weighted_frame
from rcscme.kernels.vector import (
    LANES,
    SHORT_TILE,
    abs2,
    conj,
    maximum,
    multiply_add,
    plus_abs2,
    real,
    zero_like,
)

NOISE_FLOOR = 1e-14  # of r_n, whose mean is near 1 at any level of the input
_TINY = 1e-36  # keeps the gain of a silent frame from being 0 / 0


class State(NamedTuple):
    """Ordinary arrays, frequency first."""

    r_t: np.ndarray
    r_n: np.ndarray
    lam: np.ndarray
    g: np.ndarray


class Scratch(NamedTuple):
    """One thread's working arrays, all of lanes."""

    transform: np.ndarray
    x: np.ndarray
    outputs: np.ndarray  # y_t, then z
    zz: np.ndarray
    r_t: np.ndarray
    r_n: np.ndarray  # holds q between the halves of an iteration
    n: np.ndarray
    weights: np.ndarray  # 1 / r_n
    lam: np.ndarray
    g: np.ndarray
    sums: np.ndarray


def make_scratch(channels: int, frames: int, dtype: np.dtype) -> Scratch:
    part, padded = np.finfo(dtype).dtype, (frames + SHORT_TILE) | 1  # odd rows use all the cache's sets
    return Scratch(
        transform=zeros(channels, channels, dtype=dtype),
        x=zeros(channels, padded, dtype=dtype),
        outputs=zeros(channels, padded, dtype=dtype),
        zz=zeros(padded, dtype=part),
        r_t=zeros(padded, dtype=part),
        r_n=zeros(padded, dtype=part),
        n=zeros(1, padded, dtype=dtype),
        weights=zeros(padded, dtype=part),
        lam=zeros(2, dtype=part),
        g=zeros(channels - 1, dtype=dtype),
        sums=zeros(channels - 1, dtype=dtype),
    )


@subroutine
def _transform(x: np.ndarray, transform: np.ndarray, first: int, scratch: Scratch) -> None:
    _, channels, frames = x.shape
    for a in range(channels):
        for b in range(channels):
            store(scratch.transform, (a, b), gather(transform, (first, a, b)))
        gather_row(scratch.x[a], x, (first, a), 0, frames)
    for j in range(0, frames, SHORT_TILE):
        zz = zero_like(load_short_tile(scratch.zz, (j,)))
        for a in range(channels):
            output = zero_like(load_short_tile(scratch.x, (a, j)))
            for b in range(channels):
                output = multiply_add(
                    load(scratch.transform, (a, b)), load_short_tile(scratch.x, (b, j)), output
                )
            store(scratch.outputs, (a, j), output)
            if a > 0:
                zz += abs2(output)
        store(scratch.zz, (j,), zz)


@subroutine
def _iterate(scratch: Scratch, frames: int, iterations: int, alpha: float, beta: float, learn: bool) -> None:
    """Run the EM. r_n needs the new lam and g, so its update opens the next pass over the frames."""
    outputs, g, sums = scratch.outputs, scratch.g, scratch.sums
    channels = len(outputs)
    lam, least = load(scratch.lam, (0,)), load(scratch.lam, (1,))
    for done in range(iterations + 1):
        precision = p = 1 / lam
        for m in range(channels - 1):
            p += abs2(load(g, (m,)))
        inverse_p = 1 / p
        for j in range(0, frames, SHORT_TILE):
            h = conj(load(g, (0,))) * load_short_tile(outputs, (1, j))
            for m in range(1, channels - 1):
                h = multiply_add(conj(load(g, (m,))), load_short_tile(outputs, (m + 1, j)), h)
            r_n = load_short_tile(scratch.r_n, (j,))
            if done > 0:
                q, n = r_n, load_short_tile(scratch.n, (0, j))
                trace = q * p + load_short_tile(scratch.zz, (j,)) - 2 * real(conj(n) * h)
                # The trace is at least q / lam, but rounding can lose that.
                r_n = maximum(maximum(trace, q * precision) * (1 / channels), NOISE_FLOOR)
            if done == iterations:
                store(scratch.r_n, (j,), r_n)
                continue
            store(scratch.weights, (j,), 1 / r_n)
            y, r_t = load_short_tile(outputs, (0, j)), load_short_tile(scratch.r_t, (j,))
            residual = r_n * inverse_p
            gain = r_t / (r_t + residual)
            s, v = gain * (y - h * inverse_p), gain * residual
            n = y - s
            store(scratch.r_t, (j,), (plus_abs2(v, s) + beta) * (1 / (alpha + 2)))
            store(scratch.r_n, (j,), plus_abs2(v, n))
            store(scratch.n, (0, j), n)
        if done < iterations:
            total = zero_like(p)
            for j in range(frames):
                total += load(scratch.r_n, (j,)) * load(scratch.weights, (j,))
            lam = maximum(total / frames, least)
            if learn:
                add_weighted(
                    sums, outputs[1:], 0, frames, weighted_frame, (scratch.n, 0, scratch.weights, sums)
                )
                for m in range(channels - 1):
                    store(g, (m,), conj(take(sums, (m,))) / (lam * frames))
    store(scratch.lam, (0,), lam)


@kernel
def advance(
    start: int,
    stop: int,
    x: np.ndarray,
    transform: np.ndarray,
    least_lam: np.ndarray,
    state: State,
    scratch: Scratch,
    fresh: bool,
    iterations: int,
    alpha: float,
    beta: float,
    learn: bool,
) -> None:
    """Iterate on `state` in place. If `fresh`, r_t and r_n first take their start values."""
    _, channels, frames = x.shape
    for first in range(start * LANES, stop * LANES, LANES):
        _transform(x, transform, first, scratch)
        store(scratch.lam, (0,), gather(state.lam, (first,)))
        store(scratch.lam, (1,), gather(least_lam, (first,)))
        for m in range(channels - 1):
            store(scratch.g, (m,), gather(state.g, (first, m)))
        if fresh:
            for j in range(frames):
                store(scratch.r_t, (j,), maximum(abs2(load(scratch.outputs, (0, j))), _TINY))
                store(scratch.r_n, (j,), maximum(load(scratch.zz, (j,)) / channels, NOISE_FLOOR))
        else:
            gather_row(scratch.r_t, state.r_t, (first,), 0, frames)
            gather_row(scratch.r_n, state.r_n, (first,), 0, frames)
        _iterate(scratch, frames, iterations, alpha, beta, learn)
        scatter(state.lam, (first,), load(scratch.lam, (0,)))
        for m in range(channels - 1):
            scatter(state.g, (first, m), load(scratch.g, (m,)))
        scatter_row(state.r_t, (first,), scratch.r_t)
        scatter_row(state.r_n, (first,), scratch.r_n)
