"""One pass of WPE, for LANES frequencies at a time: predict each frame from earlier ones, and subtract.

The earlier frames are whitened across channels first. That changes no prediction, and lets their
correlations be summed in single precision even for a close array. The solve is in double.

Many taps on many frames cost less in `overlap_save.py`, and few cost less in the direct sums here.

The plain version is `algorithms/plain/wpe.py`.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from rcscme.kernels.jit import inlined, kernel, subroutine
from rcscme.kernels.lanes import (
    add_to,
    gather_row,
    groups,
    load,
    load_short_tile,
    scatter_row,
    store,
    take,
    zeros,
)
from rcscme.kernels.matrices import (
    Whitener,
    clear,
    dense,
    factorise,
    find_root,
    make_whitener,
    substitute,
    take_covariance,
    whiten_frames,
)
from rcscme.kernels.overlap_save import POINTS, Blocks, correlate_blocks, filter_blocks, make_blocks
from rcscme.kernels.sums import add_weighted, weighted_frame
from rcscme.kernels.threads import in_threads
from rcscme.kernels.vector import (
    LANES,
    SHORT_TILE,
    conj,
    imag,
    multiply_add,
    real,
    squared_parts,
    zero_like,
)

_RUN = 64  # frames summed in registers
_STRETCH = 8 * _RUN  # frames summed in single precision before the sum moves to double
_BLOCK_TAPS, _BLOCK_WORK = 6, 16_000  # blocks pay from so many taps, and so many frames times regressors
_LOADING = 4e-7  # times the root of its size, the share by which the diagonal is raised to cover rounding
_WHITENING_LOADING = 1e-10
_TINY = 1e-60


class Scratch(NamedTuple):
    """One thread's working arrays, all of lanes. A regressor is a pair of a tap and a channel."""

    x: np.ndarray  # (channel, frame)
    past: np.ndarray  # x whitened, after `delay + taps` frames of zeros
    weights: np.ndarray  # (frame,), zero past the end
    tapped_past: np.ndarray  # (channel, tap, frame): a view of what each tap reads to predict a frame
    tapped_weights: np.ndarray  # (tap, frame): a view of the weight of the frame that each tap predicts
    sums: np.ndarray  # (gap, tap), then a row for `cross`
    whitener: Whitener
    correlation: np.ndarray  # (regressor, regressor)
    cross: np.ndarray  # (channel, regressor)
    pivots: np.ndarray  # (regressor,)
    filters: np.ndarray  # (channel, regressor)


def subtract_prediction(
    spectrogram: np.ndarray,
    weights: np.ndarray,
    taps: int,
    delay: int,
    ridge: ArrayLike | None = None,
    *,
    as_power: bool = False,
) -> np.ndarray:
    """Give what weighted least squares cannot predict of (frequency, channel, frame), in single precision.

    Each frame is predicted from the `taps` frames that end `delay` before it. `weights` is (frequency,
    frame), finite and not negative. `ridge` shrinks each tap as that many frames with no echo would.
    `as_power` gives only its (frequency, frame) power, summed over the channels.
    """
    x, weights = dense(spectrogram, np.complex64), dense(weights, np.float32)
    frequencies, channels, frames = x.shape
    ridges = dense(np.broadcast_to(0 if ridge is None else ridge, taps), float)
    if weights.shape != (frequencies, frames) or min(taps, delay) < 1:
        raise ValueError(f"cannot predict {x.shape} with weights {weights.shape}, {taps=} and {delay=}")
    result = np.empty((0 if as_power else frequencies, channels, frames), np.complex64)
    power = np.empty((frequencies if as_power else 0, frames), np.float32)

    in_blocks = _BLOCK_TAPS <= taps <= POINTS // 2 and frames * channels * taps >= _BLOCK_WORK

    def task(start: int, stop: int) -> None:
        room = _scratch(channels, frames, taps, delay), make_blocks(channels, frames * in_blocks, taps)
        _subtract(start, stop, x, weights, int(delay), ridges, result, power, *room)

    in_threads(task, groups(frequencies))
    return power if as_power else result


def _scratch(channels: int, frames: int, taps: int, delay: int) -> Scratch:
    padded, regressors = (frames + delay + taps + POINTS) | 1, channels * taps  # odd rows use all cache sets
    past, weights = zeros(channels, padded, dtype=np.complex64), zeros(padded)
    return Scratch(
        x=zeros(channels, padded, dtype=np.complex64),
        past=past,
        weights=weights,
        tapped_past=np.moveaxis(sliding_window_view(past[:, 1:], taps, 1), -1, 1)[:, ::-1],
        tapped_weights=np.moveaxis(sliding_window_view(weights[delay:], taps, 0), -1, 0),
        sums=zeros(taps + 1, taps, dtype=np.complex64),
        whitener=make_whitener(channels),
        correlation=zeros(regressors, regressors, dtype=complex),
        cross=zeros(channels, regressors, dtype=complex),
        pivots=zeros(regressors, dtype=float),
        filters=zeros(channels, regressors, dtype=np.complex64),
    )


@inlined
def _lagged_product(j: int, past: np.ndarray, a: int, b: int, lead: int, gap: int) -> Any:
    return load(past, (a, lead + j - gap)) * conj(load(past, (b, lead + j)))


@subroutine
def _correlate(start: int, stop: int, delay: int, scratch: Scratch) -> None:
    """Add a stretch of frames to the normal equations.

    All pairs of taps that lie `gap` apart sum the same products, under shifted weights. So each product
    is formed once, and an entry costs two multiply-adds a frame in place of four.
    """
    past, sums = scratch.past, scratch.sums
    channels, taps = scratch.tapped_past.shape[:2]
    for a in range(channels):
        for b in range(channels):
            gaps = range(0 if b <= a else 1, taps)
            for j in range(start, stop, _RUN):
                end = min(j + _RUN, stop)
                for gap in gaps:
                    lagged = (past, a, b, delay + taps, gap)
                    add_weighted(
                        sums[gap, : taps - gap], scratch.tapped_weights, j, end, _lagged_product, lagged
                    )
                present = (scratch.x, a, scratch.weights, sums)
                add_weighted(sums[taps], scratch.tapped_past[b], j, end, weighted_frame, present)
            for gap in gaps:
                for tap in range(taps - gap):
                    pair = ((tap + gap) * channels + a, tap * channels + b)
                    add_to(scratch.correlation, pair, take(sums, (gap, tap)))
            for tap in range(taps):
                add_to(scratch.cross, (a, tap * channels + b), conj(take(sums, (taps, tap))))


@subroutine
def _solve(channel: int, scratch: Scratch) -> None:
    """Find one channel's filter, once `correlation` is factorised."""
    lower, pivots, column = scratch.correlation, scratch.pivots, scratch.cross[channel]
    substitute(lower, pivots, column)
    for a in range(len(lower) - 1, -1, -1):
        entry = take(column, (a,)) * load(pivots, (a,))
        store(scratch.filters, (channel, a), conj(entry) * -1)
        for b in range(a):
            store(column, (b,), load(column, (b,)) - conj(load(lower, (a, b))) * entry)


@subroutine
def _remove_echo(frames: int, scratch: Scratch) -> None:
    """Apply the filters to x in place."""
    channels, taps = scratch.tapped_past.shape[:2]
    for j in range(0, frames, SHORT_TILE):
        for a in range(channels):
            rest = load_short_tile(scratch.x, (a, j))
            for tap in range(taps):
                for b in range(channels):
                    earlier = load_short_tile(scratch.past, (b, j + taps - tap))
                    rest = multiply_add(load(scratch.filters, (a, tap * channels + b)), earlier, rest)
            store(scratch.x, (a, j), rest)


@kernel
def _subtract(
    start: int,
    stop: int,
    x: np.ndarray,
    weights: np.ndarray,
    delay: int,
    ridges: np.ndarray,
    result: np.ndarray,
    power: np.ndarray,
    scratch: Scratch,
    blocks: Blocks,
) -> None:
    _, channels, frames = x.shape
    correlation, pivots = scratch.correlation, scratch.pivots
    loading = _LOADING * len(correlation) ** 0.5
    for first in range(start * LANES, stop * LANES, LANES):
        gather_row(scratch.weights, weights, (first,), 0, frames)
        for a in range(channels):
            gather_row(scratch.x[a], x, (first, a), 0, frames)
        take_covariance(scratch.whitener, scratch.x, scratch.weights, frames)
        find_root(scratch.whitener, _WHITENING_LOADING, _TINY)
        whiten_frames(scratch.whitener.root, scratch.x, frames, scratch.past, delay + len(ridges))
        if blocks.spectra.size:
            correlate_blocks(scratch, len(ridges), blocks)
        else:
            for j in range(0, frames, _STRETCH):
                _correlate(j, min(j + _STRETCH, frames), delay, scratch)
        for a in range(len(correlation)):
            margin = (real(load(correlation, (a, a))) + 1) * loading + ridges[a // channels]
            add_to(correlation, (a, a), margin)
            store(pivots, (a,), margin)
        factorise(correlation, pivots)
        for a in range(channels):
            _solve(a, scratch)
        if blocks.spectra.size:
            filter_blocks(scratch, frames, len(ridges), blocks)
        else:
            _remove_echo(frames, scratch)
        clear(correlation)
        if len(result):
            for a in range(channels):
                scatter_row(result, (first, a), scratch.x[a])
        else:
            for j in range(frames):
                total = zero_like(load(scratch.x, (0, j)))
                for a in range(channels):
                    total += squared_parts(load(scratch.x, (a, j)))
                store(scratch.weights, (j,), real(total) + imag(total))
            scatter_row(power, (first,), scratch.weights)
