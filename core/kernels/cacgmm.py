"""The EM of a complex angular central Gaussian mixture, for LANES frequencies at a time.

A class with the matrix B gives a unit vector z a density in proportion to 1 / (det(B) (z^H inv(B) z)^M).
The kernels hold B as its root: the lower triangle with root^H root = inv(B), scaled to a determinant of 1.

The plain version is `algorithms/plain/cacgmm.py`.
"""

import math
from typing import NamedTuple

import numpy as np

from rcscme.kernels.jit import kernel, subroutine
from rcscme.kernels.lanes import (
    add_to,
    as_in,
    gather_row,
    load,
    load_short_tile,
    prefetch_short_tile,
    scatter_row,
    short_spread,
    store,
    take,
)
from rcscme.kernels.matrices import Whitener, find_root, take_covariance, whiten_frames
from rcscme.kernels.sums import RUN, add_products, take_product
from rcscme.kernels.vector import (
    LANES,
    SHORT_TILE,
    maximum,
    minimum,
    multiply_add,
    pair,
    plus_abs2,
    real,
    sqrt,
    zero_like,
)

SPAN = RUN  # frames are taken this many at a time, and a class that none of them allows is skipped
LOADING = 1e-6  # of B's mean eigenvalue. The vectors are whitened, so this hides no direction that matters.
LEAST_WEIGHT = 1e-10
WHITENING_LOADING = 1e-10  # a close array needs its weakest directions at low frequencies
_WHITENING_FRAMES = 500  # a rough whitening serves as well as an exact one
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
    """What the E-step adds up for the M-step of one group, all of lanes."""

    pending: np.ndarray  # (channel, channel, class that is present): since those classes last changed
    scatter: np.ndarray  # (class, channel, channel), on and below the diagonal
    counts: np.ndarray  # (class,)


def make_classes(roots: np.ndarray, weights: np.ndarray, prior: np.ndarray) -> Classes:
    padded = np.zeros((len(prior), -(-prior.shape[1] // SPAN) * SPAN), np.float32)
    padded[:, : prior.shape[1]] = prior
    present = np.ascontiguousarray(padded.reshape(len(padded), -1, SPAN).max(2).T > 0)
    return Classes(roots, weights, padded, (padded == 0) * np.float32(_FAR), present)


@subroutine
def _set_root(root: np.ndarray, triangle: np.ndarray) -> None:
    """Copy a lower triangle with a positive diagonal, scaled to a determinant of 1."""
    channels = len(root)
    for lane in range(LANES):
        logs = 0.0
        for a in range(channels):
            logs += math.log(triangle[a, a, 0, lane])
        scale = math.exp(-logs / channels)
        for a in range(channels):
            for b in range(a + 1):
                root[a, b, 0, lane] = triangle[a, b, 0, lane] * scale
                root[a, b, 1, lane] = triangle[a, b, 1, lane] * scale


@kernel
def pack(
    start: int,
    stop: int,
    x: np.ndarray,
    z: np.ndarray,
    roots: np.ndarray,
    rows: np.ndarray,
    ones: np.ndarray,
    whitener: Whitener,
) -> None:
    """Whiten x and scale it to unit length, into the lanes z: (group, span, channel, frame of the span).

    Every class starts as the identity on the unwhitened channels.
    """
    _, channels, frames = x.shape
    heard, whitened, root, step = rows[0], rows[1], whitener.root, 1 + frames // _WHITENING_FRAMES
    some = -(-frames // step)
    for group in range(start, stop):
        for a in range(channels):
            gather_row(heard[a], x, (group * LANES, a), 0, frames)
            for j in range(some):
                store(whitened, (a, j), load(heard, (a, j * step)))
        take_covariance(whitener, whitened, ones, some)
        find_root(whitener, WHITENING_LOADING / channels, _TINY)
        for a in range(channels):
            store(whitener.lower, (a, a), pair(1 / load(whitener.pivots, (a,)), 0))
        for k in range(roots.shape[1]):
            _set_root(roots[group, k], whitener.lower)
        whiten_frames(root, heard, frames, whitened, np.intp(0))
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
            prefetch_short_tile(z, (channels + a, j))  # the next span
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


@subroutine
def _gather_sums(z: np.ndarray, group: int, classes: Classes, sums: Sums, scratch: np.ndarray) -> None:
    """Take an E-step, and add up each class's posterior and that times z z^H / (z^H inv(B) z).

    The classes that are present share each z z^H.
    """
    inverses, shares, present = scratch[0], scratch[1], classes.present
    spans, count = present.shape
    for span in range(spans):
        _expect(z, group, span, classes, inverses, shares)
        slot, is_last = np.intp(0), span + 1 == spans
        for k in range(count):
            is_last = is_last or present[span + 1, k] != present[span, k]
            if present[span, k]:
                total = zero_like(load(shares, (k, 0)))
                for j in range(SPAN):
                    total += load(shares, (k, j))
                    store(shares, (slot, j), load(shares, (k, j)) * load(inverses, (k, j)))
                add_to(sums.counts, (k,), total)
                slot += 1
        add_products(sums.pending, slot, z[group, span], shares, np.intp(0), np.intp(SPAN))
        for k in range(count - 1 if is_last else -1, -1, -1):
            if present[span, k]:
                slot -= 1
                for a in range(z.shape[2]):
                    for b in range(a + 1):
                        add_to(sums.scatter, (k, a, b), take_product(sums.pending, a, b, slot))


@kernel
def iterate(
    start: int,
    stop: int,
    z: np.ndarray,
    frames: int,
    classes: Classes,
    sources: np.ndarray,
    shared_frames: float,
    sums: Sums,
    scratch: np.ndarray,
    whitener: Whitener,
) -> None:
    """Take an E-step and an M-step, which renews the roots and weights of the classes."""
    scatter, matrix, channels = sums.scatter, whitener.lower, z.shape[2]
    for group in range(start, stop):
        _gather_sums(z, group, classes, sums, scratch)
        for k in range(len(sources)):
            count, members = zero_like(load(sums.counts, (k,))), 0
            for other in range(len(sources)):
                if sources[other] == sources[k]:
                    count, members = count + load(sums.counts, (other,)), members + 1
            store(classes.weights, (group, k), maximum(count / frames, LEAST_WEIGHT))
            share = (shared_frames if members > 1 else 0.0) / (count + 1e-6)
            for a in range(channels):
                for b in range(a + 1):
                    pooled = zero_like(load(scatter, (k, a, b)))
                    for other in range(len(sources)):
                        if sources[other] == sources[k]:
                            pooled += load(scatter, (other, a, b))
                    store(matrix, (a, b), load(scatter, (k, a, b)) + share * pooled)
            find_root(whitener, LOADING / channels, LOADING * _TINY / channels)
            _set_root(classes.roots[group, k], whitener.root)
        for k in range(len(sources)):
            take(sums.counts, (k,))
            for a in range(channels):
                for b in range(a + 1):
                    take(scatter, (k, a, b))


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
