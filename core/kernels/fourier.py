"""The STFT and its inverse in single precision, for LANES frames at a time.

With frames as lanes, a transform needs no shuffles, and its result already lies as a spectrogram does. The
plain version, which also serves other precisions and sizes, is in `algorithms/stft.py`.

A real frame is transformed as a complex one of half the size, whose real parts are the even samples. The
transform is Cooley and Tukey's, by decimation in frequency and in place, so its result is out of order.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from rcscme.kernels.jit import inlined, kernel, subroutine
from rcscme.kernels.lanes import (
    gather_row,
    load,
    load_interleaved,
    prefetch,
    repeat,
    scatter_row,
    store,
    store_interleaved,
    zeros,
)
from rcscme.kernels.matrices import dense
from rcscme.kernels.threads import in_threads
from rcscme.kernels.vector import LANES, conj, imag, multiply_add, pair, real, times_i

_LARGEST_FACTOR = 7  # a pass costs in proportion to its factor, so scipy is faster beyond this
_FEWEST_FRAMES = 16  # to fill the lanes of any processor


class Plan(NamedTuple):
    """A complex transform of n points. Complex numbers are rows of their two parts."""

    factors: np.ndarray  # of n, one for each pass
    order: np.ndarray  # where each frequency ends up; frequency n is frequency 0
    roots: np.ndarray  # exp(-2 pi i k / n)
    untangling: np.ndarray  # -i exp(-pi i k / n), which joins the transforms of even and odd samples


def suits(size: int, frames: int) -> bool:
    """Say whether these kernels can transform so many frames of this size."""
    return (
        size % 2 == 0
        and frames >= _FEWEST_FRAMES
        and max(_plan(size // 2).factors, default=1) <= _LARGEST_FACTOR
    )


@functools.lru_cache(maxsize=16)
def _plan(n: int) -> Plan:
    factors, rest = [], n
    for factor in (4, *range(2, n + 1)):
        while rest % factor == 0:
            factors.append(factor)
            rest //= factor
    order = np.arange(n).reshape(factors).T.ravel()
    turns = np.exp(-2j * np.pi * np.arange(n) / n), -1j * np.exp(-1j * np.pi * np.arange(n) / n)
    parts = (np.stack([each.real, each.imag], 1).astype(np.float32) for each in turns)
    return Plan(np.array(factors, np.int64), np.append(order, 0), *parts)


def analyse(padded: np.ndarray, window: np.ndarray, shift: int, frames: int) -> np.ndarray:
    """Transform the windowed frames of (row, sample) to (frequency, row, frame)."""
    padded, size = dense(padded, np.float32), len(window)
    if padded.shape[1] < (frames - 1) * shift + size or not suits(size, frames):
        raise ValueError(f"cannot take {frames} frames of {size} from {padded.shape[1]} samples")
    spectra = np.empty((size // 2 + 1, len(padded), frames), np.complex64)
    plan, taps = _plan(size // 2), dense(window / 2, np.float32).reshape(-1, 2)

    def task(start: int, stop: int) -> None:
        for row in range(start, stop):
            # Each frame reads on past the end of its own row of this view.
            starts = padded[row, : frames * shift].reshape(frames, shift)
            _analyse(starts, taps, plan, spectra, row, *_room(size))

    in_threads(task, len(padded))
    return spectra


def synthesise(spectra: np.ndarray, window: np.ndarray, shift: int) -> np.ndarray:
    """Invert (frequency, row, frame), and add up the windowed frames as (row, sample)."""
    spectra, size = dense(spectra, np.complex64), len(window)
    frequencies, rows, frames = spectra.shape
    if frequencies != size // 2 + 1 or not suits(size, frames):
        raise ValueError(f"cannot invert {spectra.shape} to frames of {size}")
    summed = np.zeros((rows, frames * shift + size), np.float32)
    plan, taps = _plan(size // 2), dense(window / size, np.float32).reshape(-1, 2)

    def task(start: int, stop: int) -> None:
        pieces, ordered = np.empty((LANES, size), np.float32), zeros(size)
        for row in range(start, stop):
            _synthesise(spectra, row, taps, int(shift), plan, summed[row], pieces, ordered, *_room(size)[1:])

    in_threads(task, rows)
    return summed


def _room(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give lanes for the samples, the same memory as complex points, and room for one butterfly."""
    samples = zeros(size)
    return samples, samples.reshape(-1, 2, LANES), zeros(_LARGEST_FACTOR, dtype=np.complex64)


@inlined
def number(table: np.ndarray, k: int) -> Any:
    return pair(repeat(table, (k, 0)), repeat(table, (k, 1)))


@inlined
def butterfly(a: Any, b: Any, c: Any, d: Any) -> Any:
    """Transform four points."""
    even, odd, near, far = a + c, b + d, a - c, times_i(d - b)
    return even + odd, near + far, even - odd, near - far


@inlined
def _windowed(point: Any, taps: np.ndarray, k: int) -> Any:
    return pair(real(point) * taps[k, 0], imag(point) * taps[k, 1])


@subroutine
def _transform(z: np.ndarray, plan: Plan, held: np.ndarray) -> None:
    """Transform z in place. Each pass splits each of its `step` blocks into `factor` of `span` points."""
    n, span, step = len(z), len(z), 1
    for factor in plan.factors:
        span //= factor
        for index in range(step):
            block = index * factor * span
            if factor == 4:
                for k in range(span):
                    at = block + k
                    a, b, c, d = butterfly(
                        load(z, (at,)),
                        load(z, (at + span,)),
                        load(z, (at + 2 * span,)),
                        load(z, (at + 3 * span,)),
                    )
                    if k:
                        b *= number(plan.roots, k * step)
                        c *= number(plan.roots, 2 * k * step)
                        d *= number(plan.roots, 3 * k * step)
                    store(z, (at,), a)
                    store(z, (at + span,), b)
                    store(z, (at + 2 * span,), c)
                    store(z, (at + 3 * span,), d)
            elif factor == 2:
                for k in range(span):
                    a, b = load(z, (block + k,)), load(z, (block + k + span,))
                    store(z, (block + k,), a + b)
                    store(z, (block + k + span,), (a - b) * number(plan.roots, k * step))
            else:
                for k in range(span):
                    for q in range(factor):
                        store(held, (q,), load(z, (block + k + q * span,)))
                    for r in range(factor):
                        total, turn = load(held, (0,)), 0
                        for q in range(1, factor):
                            turn += r * span * step
                            turn -= n if turn >= n else 0
                            total = multiply_add(load(held, (q,)), number(plan.roots, turn), total)
                        store(z, (block + k + r * span,), total * number(plan.roots, r * k * step))
        step *= factor


@kernel
def _analyse(
    starts: np.ndarray,
    taps: np.ndarray,
    plan: Plan,
    spectra: np.ndarray,
    row: int,
    samples: np.ndarray,
    z: np.ndarray,
    held: np.ndarray,
) -> None:
    n, frames = len(z), len(starts)
    for group in range(0, frames, LANES):
        first = min(group, frames - LANES)  # the last group overlaps the one before
        gather_row(samples, starts, (first,), 0, 2 * n)
        for k in range(n):
            store(z, (k,), _windowed(load(z, (k,)), taps, k))
        _transform(z, plan, held)
        for k in range(n // 2 + 1):
            low, high = load(z, (plan.order[k],)), conj(load(z, (plan.order[n - k],)))
            even, odd = low + high, (low - high) * number(plan.untangling, k)
            store_interleaved(spectra, (k, row, first), even + odd)
            store_interleaved(spectra, (n - k, row, first), conj(even - odd))
            prefetch(spectra, (k, row, first + 2 * LANES))
            prefetch(spectra, (n - k, row, first + 2 * LANES))


@subroutine
def _add(target: np.ndarray, piece: np.ndarray) -> None:
    """In a function without lanes, LLVM makes vectors of this loop."""
    for t in range(len(piece)):
        target[t] += piece[t]


@kernel
def _synthesise(
    spectra: np.ndarray,
    row: int,
    taps: np.ndarray,
    shift: int,
    plan: Plan,
    summed: np.ndarray,
    pieces: np.ndarray,
    samples: np.ndarray,
    z: np.ndarray,
    held: np.ndarray,
) -> None:
    n, frames = len(z), spectra.shape[2]
    for group in range(0, frames, LANES):
        first = min(group, frames - LANES)
        for k in range(n // 2 + 1):
            low = load_interleaved(spectra, (k, row, first))
            high = conj(load_interleaved(spectra, (n - k, row, first)))
            prefetch(spectra, (k, row, first + 2 * LANES))
            prefetch(spectra, (n - k, row, first + 2 * LANES))
            if k == 0:  # a real signal has no imaginary part at either end of its spectrum
                low, high = pair(real(low), 0), pair(real(high), 0)
            even, odd = low + high, (low - high) * conj(number(plan.untangling, k))
            store(z, (n - k if k else 0,), conj(even - odd))
            store(z, (k,), even + odd)
        _transform(z, plan, held)
        for k in range(n):  # the inverse transform is the forward one, read backwards
            point = _windowed(load(z, (plan.order[n - k],)), taps, k)
            store(samples, (2 * k,), real(point))
            store(samples, (2 * k + 1,), imag(point))
        scatter_row(pieces, (0,), samples)
        for frame in range(group, first + LANES):
            _add(summed[frame * shift :], pieces[frame - first])
