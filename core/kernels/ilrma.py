"""An iteration of ILRMA: one sweep over the groups of frequencies, then one over the groups of frames."""

import numpy as np

from rcscme.kernels.demixing import Scratch, State, add_covariances, noise_power, update_demixing
from rcscme.kernels.jit import kernel, subroutine
from rcscme.kernels.lanes import add_to, as_in, load, load_tile, load_transposed, prefetch_tile, spread, store
from rcscme.kernels.nmf import add_terms, apply_sums, variance_tile
from rcscme.kernels.vector import LANES, TILE, abs2, dot, log, reciprocal, sqrt, zero_like


@subroutine
def _weigh(state: State, group: int, scratch: Scratch, demix: bool) -> None:
    """1 / R, which serves the updates of both W and B, and the covariances that it weights."""
    for j in range(0, state.frames, TILE):
        for n in range(len(state.bases)):
            inverse = reciprocal(variance_tile(state.bases[n], group, state.activations[n], j))
            store(scratch.inverses, (n, j), inverse)
            store(scratch.weights, (n, 0), inverse * spread(state.present, (j,)))
        if demix:
            add_covariances(state.outputs[group], j, scratch)


@subroutine
def _refit(state: State, group: int, scratch: Scratch, fit_bases: bool, misfit: np.ndarray) -> None:
    """Take each output's power P, update B with it, and leave it in the state with frames as lanes."""
    y, power = state.outputs, scratch.power
    for n in range(len(state.bases)):
        noise = as_in(power, noise_power(state, group, n))
        for j in range(0, state.frames, TILE):
            # Arithmetic dominates this loop, so it has time to fetch what the next group needs.
            prefetch_tile(y, (group + 1, n, j))
            prefetch_tile(state.power, (n, j // LANES, (group + 1) * LANES + j % LANES))
            present, inverse = spread(state.present, (j,)), load_tile(scratch.inverses, (n, j))
            tile = (abs2(load_tile(y, (group, n, j))) + noise) * present
            store(power, (j,), tile)
            if len(misfit):
                add_to(misfit, (group,), dot(tile * inverse - log(inverse), present))
            if fit_bases:
                add_terms(tile, inverse, state.activations[n], j, scratch.sums)
            if (j + TILE) % LANES == 0 or j + TILE >= state.frames:
                square = j // LANES
                store(state.power, (n, square, group * LANES), load_transposed(power, (square * LANES,)))
        if fit_bases:
            apply_sums(state.bases[n], group, scratch.sums)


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
        _refit(state, group, scratch, fit_bases, misfit)


@kernel
def update_activations(
    start: int,
    stop: int,
    activations: np.ndarray,
    bases: np.ndarray,
    power: np.ndarray,
    frequencies: int,
    laplace: bool,
    sums: np.ndarray,
) -> None:
    """Items are pairs of an output and a group of frames. `bases` is an ordinary array here."""
    for item in range(start, stop):
        n, group = divmod(item, power.shape[1])
        if laplace:  # AuxIVA: under one flat basis, the root mean power over frequency
            total = zero_like(load(power, (n, group, 0)))
            for at in range(0, frequencies, TILE):
                total += dot(load_tile(power, (n, group, at)), spread(bases, (n, 0, at)))
            store(activations, (n, 0, group), sqrt(total / frequencies))
        else:
            for at in range(0, frequencies, TILE):
                inverse = reciprocal(variance_tile(activations[n], group, bases[n], at))
                add_terms(load_tile(power, (n, group, at)), inverse, bases[n], at, sums)
            apply_sums(activations[n], group, sums)
