"""An iteration of ILRMA: one sweep over the groups of frequencies, then one over the groups of frames.

The plain version is `algorithms/plain/ilrma.py`. The variances are R = B A. The updates of B and A mirror
each other: lanes are frequencies in that of B, and frames in that of A.
"""

from typing import Any

import numpy as np

from rcscme.kernels.demixing import Scratch, State, add_covariances, set_weights, take_power, update_demixing
from rcscme.kernels.jit import inlined, kernel
from rcscme.kernels.lanes import add_to, load, load_tile, load_transposed, prefetch_tile, spread, store
from rcscme.kernels.nmf import VARIANCE_FLOOR, update_factor
from rcscme.kernels.sums import RUN
from rcscme.kernels.vector import LANES, TILE, dot, log, reciprocal, sqrt, zero_like


@inlined
def _inverse_variance(own: np.ndarray, group: int, other: np.ndarray, at: int) -> Any:
    """Give 1 / R for one group of lanes of a factor, and TILE positions of the other."""
    variance = zero_like(spread(other, (0, at))) + VARIANCE_FLOOR
    for k in range(len(own)):
        variance += load(own, (k, group)) * spread(other, (k, at))
    return reciprocal(variance)


@inlined
def _weigh(state: State, group: int, scratch: Scratch, demix: bool) -> None:
    """Find 1 / R, which serves the updates of both W and B, and the covariances that it weights."""
    for start in range(0, state.frames, RUN):
        stop = min(start + RUN, state.frames)
        for n in range(len(state.bases)):
            for j in range(start, stop, TILE):
                inverse = _inverse_variance(state.bases[n], group, state.activations[n], j)
                set_weights(state, n, j, inverse, scratch)
        if demix:
            add_covariances(state, group, start, stop, scratch)


@kernel
def sweep(
    start: int, stop: int, state: State, scratch: Scratch, demix: bool, fit_bases: bool, misfit: np.ndarray
) -> None:
    """For each group, while it is in the cache: end an iteration with W, and begin the next with B.

    In between, the sum of P / R + log R is added to `misfit`, unless that is empty.
    """
    for group in range(start, stop):
        _weigh(state, group, scratch, demix)
        if demix:
            update_demixing(state, group, scratch)
        else:
            take_power(state, group, scratch)
        for n in range(len(state.bases)):
            power, inverses = state.power[group, n], scratch.inverses[n]
            if len(misfit):
                for j in range(state.frames):
                    inverse = load(inverses, (j,))
                    add_to(misfit, (group,), load(power, (j,)) * inverse - log(inverse))
            if fit_bases:
                activations = state.activations[n]
                update_factor(state.bases[n], group, activations, power, inverses, state.frames, scratch.sums)


@kernel
def update_activations(
    start: int,
    stop: int,
    activations: np.ndarray,
    bases: np.ndarray,
    power: np.ndarray,
    frequencies: int,
    laplace: bool,
    rows: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Update A. Items are pairs of an output and a group of frames.

    `bases` is an ordinary array here. `rows` is room for P and 1 / R at every frequency.
    """
    turned, inverses = rows[0], rows[1]
    for item in range(start, stop):
        n, square = divmod(item, activations.shape[2])
        for group in range(len(power)):
            store(turned, (group * LANES,), load_transposed(power, (group, n, square * LANES)))
            for row in range(0, LANES, TILE):
                prefetch_tile(power, (group, n, (square + 1) * LANES + row))
                at = group * LANES + row
                store(inverses, (at,), _inverse_variance(activations[n], square, bases[n], at))
        if laplace:  # AuxIVA: under one flat basis, the root mean power over frequency
            total = zero_like(load(turned, (0,)))
            for at in range(0, frequencies, TILE):
                total += dot(load_tile(turned, (at,)), spread(bases, (n, 0, at)))
            store(activations, (n, 0, square), sqrt(total / frequencies))
        else:
            update_factor(activations[n], square, bases[n], turned, inverses, frequencies, sums)
