"""The EM without matrices, for LANES frequencies at a time. docs/maths.md derives it and names its terms."""

from typing import NamedTuple

import numpy as np

from rcscme.kernels.jit import kernel, subroutine
from rcscme.kernels.lanes import gather, load, scatter, store, zeros
from rcscme.kernels.vector import LANES, abs2, conj, maximum, multiply_add, real, zero_like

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
    frame: np.ndarray
    outputs: np.ndarray  # y_t, then z
    zz: np.ndarray
    r_t: np.ndarray
    r_n: np.ndarray  # holds q between the halves of an iteration
    n: np.ndarray
    lam: np.ndarray
    g: np.ndarray
    sums: np.ndarray


def make_scratch(channels: int, frames: int, dtype: np.dtype) -> Scratch:
    part = np.finfo(dtype).dtype
    return Scratch(
        transform=zeros(channels, channels, dtype=dtype),
        frame=zeros(channels, dtype=dtype),
        outputs=zeros(frames, channels, dtype=dtype),
        zz=zeros(frames, dtype=part),
        r_t=zeros(frames, dtype=part),
        r_n=zeros(frames, dtype=part),
        n=zeros(frames, dtype=dtype),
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
    for j in range(frames):
        for b in range(channels):
            store(scratch.frame, (b,), gather(x, (first, b, j)))
        zz = zero_like(load(scratch.zz, (j,)))
        for a in range(channels):
            output = zero_like(load(scratch.frame, (a,)))
            for b in range(channels):
                output = multiply_add(load(scratch.transform, (a, b)), load(scratch.frame, (b,)), output)
            store(scratch.outputs, (j, a), output)
            if a > 0:
                zz += abs2(output)
        store(scratch.zz, (j,), zz)


@subroutine
def _iterate(scratch: Scratch, iterations: int, alpha: float, beta: float, learn: bool) -> None:
    """r_n needs the new lam and g, so its update opens the next pass over the frames."""
    outputs, g, sums = scratch.outputs, scratch.g, scratch.sums
    frames, channels = outputs.shape[:2]
    lam, least = load(scratch.lam, (0,)), load(scratch.lam, (1,))
    for done in range(iterations + 1):
        precision = p = 1 / lam
        for m in range(channels - 1):
            p += abs2(load(g, (m,)))
            store(sums, (m,), zero_like(load(g, (m,))))
        inverse_p, total = 1 / p, zero_like(p)
        for j in range(frames):
            h = conj(load(g, (0,))) * load(outputs, (j, 1))
            for m in range(1, channels - 1):
                h = multiply_add(conj(load(g, (m,))), load(outputs, (j, m + 1)), h)
            r_n = load(scratch.r_n, (j,))
            if done > 0:
                q = r_n
                trace = q * p + load(scratch.zz, (j,)) - 2 * real(conj(load(scratch.n, (j,))) * h)
                # The trace is at least q / lam, but rounding can lose that.
                r_n = maximum(maximum(trace, q * precision) * (1 / channels), NOISE_FLOOR)
            if done == iterations:
                store(scratch.r_n, (j,), r_n)
                continue
            y, r_t, residual = load(outputs, (j, 0)), load(scratch.r_t, (j,)), r_n * inverse_p
            gain = r_t / (r_t + residual)
            s, v = gain * (y - h * inverse_p), gain * residual
            n = y - s
            q, weight = abs2(n) + v, 1 / r_n
            store(scratch.r_t, (j,), (abs2(s) + v + beta) * (1 / (alpha + 2)))
            store(scratch.r_n, (j,), q)
            store(scratch.n, (j,), n)
            total += q * weight
            if learn:
                weighted = conj(n) * weight
                for m in range(channels - 1):
                    store(sums, (m,), multiply_add(load(outputs, (j, m + 1)), weighted, load(sums, (m,))))
        if done < iterations:
            lam = maximum(total / frames, least)
            if learn:
                for m in range(channels - 1):
                    store(g, (m,), load(sums, (m,)) / (lam * frames))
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
        for j in range(frames):
            if fresh:
                store(scratch.r_t, (j,), maximum(abs2(load(scratch.outputs, (j, 0))), _TINY))
                store(scratch.r_n, (j,), maximum(load(scratch.zz, (j,)) / channels, NOISE_FLOOR))
            else:
                store(scratch.r_t, (j,), gather(state.r_t, (first, j)))
                store(scratch.r_n, (j,), gather(state.r_n, (first, j)))
        _iterate(scratch, iterations, alpha, beta, learn)
        scatter(state.lam, (first,), load(scratch.lam, (0,)))
        for m in range(channels - 1):
            scatter(state.g, (first, m), load(scratch.g, (m,)))
        for j in range(frames):
            scatter(state.r_t, (first, j), load(scratch.r_t, (j,)))
            scatter(state.r_n, (first, j), load(scratch.r_n, (j,)))
