"""The EM of a complex angular central Gaussian mixture, for LANES frequencies at a time.

A class with the matrix B gives a unit vector z a density in proportion to 1 / (det(B) (z^H inv(B) z)^M).
The kernels hold B as its root: the lower triangle with root^H root = inv(B), scaled to a determinant of 1.

The plain version is `algorithms/plain/cacgmm.py`.
"""

from typing import NamedTuple

import numpy as np

from rcscme.kernels.jit import kernel, subroutine
from rcscme.kernels.lanes import (
    add_to,
    as_in,
    gather,
    gather_row,
    load,
    load_short_tile,
    prefetch,
    scatter_row,
    short_spread,
    store,
    take,
)
from rcscme.kernels.matrices import factorise, invert_factor, whiten_frames
from rcscme.kernels.sums import RUN, add_covariance
from rcscme.kernels.vector import LANES, SHORT_TILE, minimum, multiply_add, plus_abs2, real, sqrt, zero_like

SPAN = RUN  # frames are taken this many at a time, and a class that none of them allows is skipped
LOADING = 1e-6  # of B's mean eigenvalue. The vectors are whitened, so this hides no direction that matters.
_TINY = 1e-30
_FAR = 1e30


class Classes(NamedTuple):
    """What the E-step reads."""

    roots: np.ndarray  # lanes (group, class, channel, channel)
    weights: np.ndarray  # lanes (group, class)
    prior: np.ndarray  # (class, frame), 0 where the class is not allowed
    barred: np.ndarray  # (class, frame), added to the quadratic form so that such a class is never the best
    present: np.ndarray  # (span, class): whether any frame of the span allows the class


class Sums(NamedTuple):
    """What the E-step adds up for the M-step, all of lanes."""

    scatter: np.ndarray  # (group, class, channel, channel), on and below the diagonal
    counts: np.ndarray  # (group, class)


def make_classes(roots: np.ndarray, weights: np.ndarray, prior: np.ndarray) -> Classes:
    padded = np.zeros((len(prior), -(-prior.shape[1] // SPAN) * SPAN), np.float32)
    padded[:, : prior.shape[1]] = prior
    present = np.ascontiguousarray(padded.reshape(len(padded), -1, SPAN).max(2).T > 0)
    return Classes(roots, weights, padded, (padded == 0) * np.float32(_FAR), present)


@kernel
def pack(
    start: int,
    stop: int,
    x: np.ndarray,
    whitener: np.ndarray,
    z: np.ndarray,
    rows: np.ndarray,
    root: np.ndarray,
) -> None:
    """Whiten x and scale it to unit length, into the lanes z: (group, span, channel, frame of the span)."""
    _, channels, frames = x.shape
    heard, whitened = rows[0], rows[1]
    for group in range(start, stop):
        for a in range(channels):
            gather_row(heard[a], x, (group * LANES, a), 0, frames)
            for b in range(a + 1):
                store(root, (a, b), gather(whitener, (group * LANES, a, b)))
        whiten_frames(root, heard, frames, whitened, 0)
        for j in range(frames):
            power = zero_like(real(load(root, (0, 0)))) + _TINY
            for a in range(channels):
                power = plus_abs2(power, load(whitened, (a, j)))
            scale = as_in(z, 1 / sqrt(power))
            for a in range(channels):
                store(z, (group, j // SPAN, a, j % SPAN), load(whitened, (a, j)) * scale)


@subroutine
def _quadratic_forms(z: np.ndarray, root: np.ndarray, barred: np.ndarray, forms: np.ndarray) -> None:
    """Fill `forms` with z^H inv(B) z + barred, for one class and the frames of one span."""
    channels = len(z)
    for j in range(0, SPAN, SHORT_TILE):
        form = short_spread(barred, (j,)) + _TINY
        for a in range(channels):
            for row in range(SHORT_TILE):
                prefetch(z, (channels + a, j + row))  # the next span
            entry = real(load(root, (a, a))) * load_short_tile(z, (a, j))
            for b in range(a):
                entry = multiply_add(load(root, (a, b)), load_short_tile(z, (b, j)), entry)
            form = plus_abs2(form, entry)
        store(forms, (j,), form)


@subroutine
def _expect(
    z: np.ndarray, group: int, span: int, classes: Classes, forms: np.ndarray, shares: np.ndarray
) -> None:
    """Put 1 / (z^H inv(B) z) in `forms` and the posterior in `shares`, for the classes present in a span."""
    count, present, at = len(classes.prior), classes.present[span], span * SPAN
    for k in range(count):
        if present[k]:
            _quadratic_forms(z[group, span], classes.roots[group, k], classes.barred[k, at:], forms[k])
    for j in range(0, SPAN, SHORT_TILE):
        nothing = zero_like(load_short_tile(forms, (0, j)))
        least, total = nothing + _FAR, nothing + _TINY
        for k in range(count):
            if present[k]:
                least = minimum(load_short_tile(forms, (k, j)), least)
        for k in range(count):
            if present[k]:
                inverse = 1 / load_short_tile(forms, (k, j))
                store(forms, (k, j), inverse)
                # Taken relative to the best class, the M-th power stays within single precision.
                ratio = least * inverse
                share = short_spread(classes.prior, (k, at + j)) * load(classes.weights, (group, k))
                for _ in range(z.shape[2]):
                    share *= ratio
                store(shares, (k, j), share)
                total += share
        scale = 1 / total
        for k in range(count):
            if present[k]:
                store(shares, (k, j), load_short_tile(shares, (k, j)) * scale)


@kernel
def gather_sums(
    start: int, stop: int, z: np.ndarray, classes: Classes, sums: Sums, scratch: np.ndarray
) -> None:
    """Take an E-step, and add up each class's posterior and that times z z^H / (z^H inv(B) z)."""
    inverses, shares = scratch[0], scratch[1]
    for group in range(start, stop):
        for span in range(z.shape[1]):
            _expect(z, group, span, classes, inverses, shares)
            for k in range(len(classes.prior)):
                if classes.present[span, k]:
                    count = zero_like(load(shares, (k, 0)))
                    for j in range(SPAN):
                        count += load(shares, (k, j))
                        store(shares, (k, j), load(shares, (k, j)) * load(inverses, (k, j)))
                    add_to(sums.counts, (group, k), count)
                    add_covariance(sums.scatter[group, k], z[group, span], shares[k], 0, SPAN)


@kernel
def fill_masks(
    start: int,
    stop: int,
    z: np.ndarray,
    classes: Classes,
    sources: np.ndarray,
    masks: np.ndarray,
    rows: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Take an E-step, and sum the posteriors of each source's classes as (source, frequency, frame)."""
    shares = scratch[1]
    for group in range(start, stop):
        for span in range(z.shape[1]):
            _expect(z, group, span, classes, scratch[0], shares)
            for source in range(len(rows)):
                for j in range(SPAN):
                    take(rows, (source, span * SPAN + j))
            for k in range(len(sources)):
                if classes.present[span, k]:
                    for j in range(SPAN):
                        add_to(rows, (sources[k], span * SPAN + j), load(shares, (k, j)))
        for source in range(len(rows)):
            scatter_row(masks[source], (group * LANES,), rows[source])


@kernel
def take_roots(
    start: int, stop: int, scatter: np.ndarray, roots: np.ndarray, lower: np.ndarray, pivots: np.ndarray
) -> None:
    """Set roots to inv(cholesky(scatter)), at any scale. The last row of `lower` is room to work in."""
    _, count, channels = scatter.shape[:3]
    matrix, column = lower[:channels], lower[channels]
    for group in range(start, stop):
        for k in range(count):
            trace = zero_like(load(pivots, (0,))) + _TINY
            for a in range(channels):
                trace += real(load(scatter, (group, k, a, a)))
            scale = channels / trace
            for a in range(channels):
                for b in range(a):
                    store(matrix, (a, b), load(scatter, (group, k, a, b)) * scale)
                store(matrix, (a, a), load(scatter, (group, k, a, a)) * scale + LOADING)
                store(pivots, (a,), zero_like(trace) + LOADING)
            factorise(matrix, pivots)
            invert_factor(matrix, pivots, roots[group, k], column)
