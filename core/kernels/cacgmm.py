"""The EM of a complex angular central Gaussian mixture, for LANES frequencies at a time.

A class with the matrix B gives a unit vector z a density in proportion to 1 / (det(B) (z^H inv(B) z)^M).
The kernels hold B as its root: the lower triangle with root^H root = inv(B), scaled to a determinant of 1.
"""

from typing import NamedTuple

import numpy as np

from rcscme.kernels.jit import kernel, subroutine
from rcscme.kernels.lanes import add_to, gather, load, load_tile, prefetch_tile, spread, store
from rcscme.kernels.matrices import factorise, substitute
from rcscme.kernels.vector import LANES, TILE, abs2, conj, dot, minimum, multiply_add, real, sqrt, zero_like

LOADING = 1e-6  # of B's mean eigenvalue. The vectors are whitened, so this hides no direction that matters.
_TINY = 1e-30
_FAR = 1e30


class Classes(NamedTuple):
    """What the E-step reads."""

    roots: np.ndarray  # lanes (group, class, channel, channel)
    weights: np.ndarray  # lanes (group, class)
    prior: np.ndarray  # (class, frame), 0 where the class is not allowed
    barred: np.ndarray  # (class, frame), added to the quadratic form so that such a class is never the best
    present: np.ndarray  # (tile, class): whether any frame of the tile allows the class


class Sums(NamedTuple):
    """What the E-step adds up for the M-step, all of lanes."""

    scatter: np.ndarray  # (group, class, channel, channel), on and below the diagonal
    counts: np.ndarray  # (group, class)


def make_classes(roots: np.ndarray, weights: np.ndarray, prior: np.ndarray) -> Classes:
    padded = np.zeros((len(prior), -(-prior.shape[1] // TILE) * TILE), np.float32)
    padded[:, : prior.shape[1]] = prior
    present = np.ascontiguousarray(padded.reshape(len(padded), -1, TILE).max(2).T > 0)
    return Classes(roots, weights, padded, (padded == 0) * np.float32(_FAR), present)


@kernel
def pack(
    start: int, stop: int, x: np.ndarray, whitener: np.ndarray, z: np.ndarray, scratch: np.ndarray
) -> None:
    """z <- whitener @ x at unit length, as lanes (group, tile, channel, frame of the tile)."""
    _, channels, frames = x.shape
    heard, whitened = scratch[channels], scratch[channels + 1]
    for group in range(start, stop):
        for a in range(channels):
            for b in range(a + 1):
                store(scratch, (a, b), gather(whitener, (group * LANES, a, b)))
        for j in range(frames):
            power = zero_like(real(load(heard, (0,))))
            for a in range(channels):
                store(heard, (a,), gather(x, (group * LANES, a, j)))
                entry = load(scratch, (a, 0)) * load(heard, (0,))
                for b in range(1, a + 1):
                    entry = multiply_add(load(scratch, (a, b)), load(heard, (b,)), entry)
                store(whitened, (a,), entry)
                power += abs2(entry)
            scale = 1 / sqrt(power + _TINY)
            for a in range(channels):
                store(z, (group, j // TILE, a, j % TILE), load(whitened, (a,)) * scale)


@subroutine
def _expect(
    z: np.ndarray, group: int, tile: int, classes: Classes, forms: np.ndarray, shares: np.ndarray
) -> None:
    """For the classes present in a tile: 1 / (z^H inv(B) z) into `forms`, and the posterior into `shares`."""
    channels, count, at = z.shape[2], len(classes.prior), tile * TILE
    nothing, least = zero_like(load_tile(forms, (0, 0))), (count, 0)
    store(forms, least, nothing + _FAR)
    for k in range(count):
        if classes.present[tile, k]:
            store(forms, (k, 0), spread(classes.barred, (k, at)) + _TINY)
            for a in range(channels):
                entry = load(classes.roots, (group, k, a, 0)) * load_tile(z, (group, tile, 0, 0))
                for b in range(1, a + 1):
                    root = load(classes.roots, (group, k, a, b))
                    entry = multiply_add(root, load_tile(z, (group, tile, b, 0)), entry)
                store(forms, (k, 0), load_tile(forms, (k, 0)) + abs2(entry))
            store(forms, least, minimum(load_tile(forms, (k, 0)), load_tile(forms, least)))
    total = nothing + _TINY
    for k in range(count):
        if classes.present[tile, k]:
            inverse = 1 / load_tile(forms, (k, 0))
            store(forms, (k, 0), inverse)
            # Taken relative to the best class, the M-th power stays within single precision.
            ratio = load_tile(forms, least) * inverse
            share = spread(classes.prior, (k, at)) * load(classes.weights, (group, k))
            for _ in range(channels):
                share *= ratio
            store(shares, (k, 0), share)
            total += share
    scale = 1 / total
    for k in range(count):
        if classes.present[tile, k]:
            store(shares, (k, 0), load_tile(shares, (k, 0)) * scale)


@kernel
def gather_sums(
    start: int, stop: int, z: np.ndarray, classes: Classes, sums: Sums, scratch: np.ndarray
) -> None:
    """An E-step, which adds up each class's posterior and its posterior times z z^H / (z^H inv(B) z)."""
    _, tiles, channels = z.shape[:3]
    inverses, shares = scratch[0], scratch[1]
    for group in range(start, stop):
        for tile in range(tiles):
            for a in range(channels):
                prefetch_tile(z, (group, tile + 1, a, 0))
            _expect(z, group, tile, classes, inverses, shares)
            for k in range(len(classes.prior)):
                if classes.present[tile, k]:
                    add_to(sums.counts, (group, k), dot(load_tile(shares, (k, 0)), 1.0))
                    store(shares, (k, 0), load_tile(shares, (k, 0)) * load_tile(inverses, (k, 0)))
                    for a in range(channels):
                        weighted = load_tile(z, (group, tile, a, 0)) * load_tile(shares, (k, 0))
                        for b in range(a + 1):
                            term = dot(weighted, conj(load_tile(z, (group, tile, b, 0))))
                            add_to(sums.scatter, (group, k, a, b), term)


@kernel
def add_posteriors(
    start: int,
    stop: int,
    z: np.ndarray,
    classes: Classes,
    sources: np.ndarray,
    masks: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """An E-step, which adds each class's posterior to its source's in the lanes (source, group, frame)."""
    shares = scratch[1]
    for group in range(start, stop):
        for tile in range(z.shape[1]):
            _expect(z, group, tile, classes, scratch[0], shares)
            for k in range(len(sources)):
                if classes.present[tile, k]:
                    place = (sources[k], group, tile * TILE)
                    store(masks, place, load_tile(masks, place) + load_tile(shares, (k, 0)))


@kernel
def take_roots(
    start: int, stop: int, scatter: np.ndarray, roots: np.ndarray, lower: np.ndarray, pivots: np.ndarray
) -> None:
    """roots <- inv(cholesky(scatter)), at any scale. The last row of `lower` is a column to work in."""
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
            for b in range(channels):
                for a in range(channels):
                    store(column, (a,), zero_like(load(column, (a,))) + (1.0 if a == b else 0.0))
                substitute(matrix, pivots, column)
                for a in range(channels):
                    store(roots, (group, k, a, b), load(column, (a,)))
