"""WPE's correlations and prediction by Fourier transforms of short blocks of frames (overlap-save).

Both are convolutions along the frames, so one product of two spectra serves all of a channel's taps. The
arrays are those of `wpe.Scratch`, and the plain version is `algorithms/plain/wpe.py`.
"""

from typing import Any, NamedTuple

import numpy as np

from rcscme.kernels.fourier import butterfly, number
from rcscme.kernels.jit import inlined, subroutine
from rcscme.kernels.lanes import add_to, load, load_short_tile, prefetch, store, take, zeros
from rcscme.kernels.sums import add_weighted
from rcscme.kernels.vector import SHORT_TILE, conj, multiply_add, zero_like

POINTS = 64  # of a transform, which takes three passes of four. A block has POINTS + 1 - taps frames.
_STRETCH = 10  # blocks whose weighted spectra are held at a time, to fit the L2 cache


class Plan(NamedTuple):
    """What a transform works with."""

    gains: np.ndarray  # lanes (point,), by which it multiplies its input
    passes: np.ndarray  # lanes (2, point): what its first two passes give
    roots: np.ndarray  # exp(-2 pi i k / POINTS), as rows of two parts


class Blocks(NamedTuple):
    """One thread's working arrays, of lanes."""

    spectra: np.ndarray  # (channel, block, point): of all in `past` that the taps read for a block
    weighted: np.ndarray  # (row, block of a stretch, point): spectra of weighted frames, or of filters
    sums: np.ndarray  # (channel, point, row): the products of those two, summed over the blocks
    points: np.ndarray  # (point,)
    plan: Plan


def make_blocks(channels: int, frames: int, taps: int) -> Blocks:
    """Make room for so many frames. With none, it takes next to no memory."""
    count, rows = -(-frames // max(POINTS + 1 - taps, 1)), max(channels, taps) if frames else 0
    roots = np.exp(-2j * np.pi / POINTS * np.arange(POINTS)[:, None]).astype(np.complex64).view(np.float32)
    return Blocks(  # odd rows use all the cache's sets
        spectra=zeros(channels, count, POINTS + 1, dtype=np.complex64),
        weighted=zeros(rows, max(_STRETCH, channels), POINTS + 1, dtype=np.complex64),
        sums=zeros(channels, POINTS, rows | 1, dtype=np.complex64),
        points=zeros(POINTS, dtype=np.complex64),
        plan=Plan(zeros(POINTS), zeros(2, POINTS, dtype=np.complex64), roots),
    )


@inlined
def _pass(target: np.ndarray, source: np.ndarray, start: int, stride: int, plan: Plan) -> None:
    """Take a pass of Stockham's transform, which leaves its result in order."""
    quarter, gains, roots = POINTS // 4, plan.gains, plan.roots
    for run in range(quarter // stride):
        turn = run * stride
        for k in range(turn, turn + stride):
            a, b = load(source, (start + k,)), load(source, (start + k + quarter,))
            c, d = load(source, (start + k + 2 * quarter,)), load(source, (start + k + 3 * quarter,))
            if stride == 1:
                a, b = a * load(gains, (k,)), b * load(gains, (k + quarter,))
                c, d = c * load(gains, (k + 2 * quarter,)), d * load(gains, (k + 3 * quarter,))
            a, b, c, d = butterfly(a, b, c, d)
            if stride < quarter:
                b, c, d = b * number(roots, turn), c * number(roots, 2 * turn), d * number(roots, 3 * turn)
            store(target, (k + 3 * turn,), a)
            store(target, (k + 3 * turn + stride,), b)
            store(target, (k + 3 * turn + 2 * stride,), c)
            store(target, (k + 3 * turn + 3 * stride,), d)


@subroutine
def _transform(target: np.ndarray, source: np.ndarray, start: int, plan: Plan) -> None:
    """Transform `source` from `start` on, times `gains`. Read backwards, that is also the inverse.

    With its size fixed, this is faster than the transform of `fourier.py`.
    """
    _pass(plan.passes[0], source, start, np.intp(1), plan)
    _pass(plan.passes[1], plan.passes[0], np.intp(0), np.intp(4), plan)
    _pass(target, plan.passes[1], np.intp(0), np.intp(16), plan)


@subroutine
def _set_gains(gains: np.ndarray, value: float) -> None:
    for j in range(POINTS):
        store(gains, (j,), zero_like(load(gains, (j,))) + value)


@inlined
def _spectrum(block: int, spectra: np.ndarray, channel: int, first: int, point: int) -> Any:
    prefetch(spectra, (channel, first + block, point + 2))
    return load(spectra, (channel, first + block, point))


@subroutine
def _correlate(
    source: np.ndarray,
    offset: int,
    stride: int,
    rows: int,
    channels: int,
    weights: np.ndarray,
    hop: int,
    blocks: Blocks,
) -> None:
    """Fill `sums` for the first channels, and for rows that start `stride` frames apart in `source`."""
    spectra, weighted, gains, total = (
        blocks.spectra,
        blocks.weighted,
        blocks.plan.gains,
        blocks.spectra.shape[1],
    )
    stretches = -(-total // _STRETCH)
    _set_gains(gains, 0.0)
    for stretch in range(stretches):
        first = total * stretch // stretches
        count = total * (stretch + 1) // stretches - first
        for block in range(count):
            start = (first + block) * hop
            for j in range(hop):
                store(gains, (j,), load(weights, (start + j,)))
            for row in range(rows):
                _transform(weighted[row, block], source, offset + row * stride + start, blocks.plan)
        for point in range(POINTS):
            for b in range(channels):
                sums, operands = blocks.sums[b, point, :rows], (spectra, b, first, point)
                add_weighted(sums, weighted[:, :, point], 0, count, _spectrum, operands)
    _set_gains(gains, 1 / POINTS)


@subroutine
def _take_lags(channel: int, row: int, blocks: Blocks) -> None:
    """Turn one spectrum of `sums` into the row's correlation with the taps, in `points`."""
    for j in range(POINTS):
        store(blocks.points, (j,), take(blocks.sums, (channel, j, row)))
    _transform(blocks.points, blocks.points, np.intp(0), blocks.plan)


@subroutine
def correlate_blocks(scratch: Any, taps: int, blocks: Blocks) -> None:
    """Fill `cross`, and `correlation` on and below its diagonal."""
    (channels, padded), hop, lags = scratch.x.shape[:2], POINTS + 1 - taps, blocks.points
    _set_gains(blocks.plan.gains, 1.0)
    for b in range(channels):
        for block in range(blocks.spectra.shape[1]):
            _transform(blocks.spectra[b, block], scratch.past[b], block * hop + 1, blocks.plan)
    _correlate(scratch.x[0], np.intp(0), padded, channels, channels, scratch.weights, hop, blocks)
    for a in range(channels):
        for b in range(channels):
            _take_lags(b, a, blocks)
            for tap in range(taps):
                store(scratch.cross, (a, tap * channels + b), load(lags, ((hop + tap) % POINTS,)))
    for a in range(channels):
        _correlate(scratch.past[a], taps, np.intp(-1), taps, a + 1, scratch.weights, hop, blocks)
        for b in range(a + 1):
            for row in range(taps):
                _take_lags(b, row, blocks)
                for tap in range(row if a == b else 0, taps):
                    one, other = tap * channels + b, row * channels + a
                    entry = load(lags, ((hop + tap) % POINTS,))
                    store(
                        scratch.correlation,
                        (max(one, other), min(one, other)),
                        conj(entry) if one < other else entry,
                    )


@subroutine
def filter_blocks(scratch: Any, frames: int, taps: int, blocks: Blocks) -> None:
    """Apply the filters to x in place, after `correlate_blocks`."""
    spectra, responses, gains, points = blocks.spectra, blocks.weighted, blocks.plan.gains, blocks.points
    channels, hop = len(spectra), POINTS + 1 - taps
    for a in range(channels):
        for b in range(channels):
            for j in range(POINTS):
                take(points, (j,))
            for tap in range(taps):
                store(points, (tap,), load(scratch.filters, (a, tap * channels + b)))
            _transform(responses[a, b], points, np.intp(0), blocks.plan)
    _set_gains(gains, 1.0)
    for block in range(spectra.shape[1]):
        for a in range(channels):
            for k in range(0, POINTS, SHORT_TILE):
                total = zero_like(load_short_tile(points, (k,)))
                for b in range(channels):
                    earlier = load_short_tile(spectra, (b, block, k))
                    total = multiply_add(load_short_tile(responses, (a, b, k)), earlier, total)
                store(points, (k,), total)
            _transform(points, points, np.intp(0), blocks.plan)
            for j in range(min(hop, frames - block * hop)):
                add_to(scratch.x, (a, block * hop + j), load(points, ((hop - j) % POINTS,)))
