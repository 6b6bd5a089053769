"""An iteration of ILRMA: one sweep over the groups of frequencies, then one over the groups of frames."""

import numpy as np

from rcscme.kernels.demixing import Scratch, State, add_covariances, noise_power, update_demixing
from rcscme.kernels.jit import inlined, kernel, subroutine
from rcscme.kernels.lanes import add_to, as_in, load, load_tile, load_transposed, prefetch_tile, spread, store
from rcscme.kernels.nmf import update_factor, variance_tile
from rcscme.kernels.vector import LANES, TILE, abs2, dot, log, sqrt, zero_like


@subroutine
def _weigh(state: State, group: int, scratch: Scratch) -> None:
    y, padded = state.outputs, len(state.present)
    for j in range(0, state.frames, TILE):
        ahead = (group, j + LANES) if j + LANES < padded else (group + 1, j + LANES - padded)
        for n in range(y.shape[1]):
            variance = variance_tile(state.bases[n], group, state.activations[n], j)
            store(scratch.weights, (n, 0), spread(state.present, (j,)) / variance)
            prefetch_tile(y, (ahead[0], n, ahead[1]))
            prefetch_tile(state.power, (n, j // LANES, group * LANES + j % LANES))
        add_covariances(y[group], j, scratch)


@inlined
def _measure_power(state: State, group: int, n: int, power: np.ndarray) -> None:
    """P with frequencies as lanes in `power`, and with frames as lanes in the state."""
    noise = as_in(power, noise_power(state, group, n))
    for j in range(0, state.frames, TILE):
        output = load_tile(state.outputs, (group, n, j))
        store(power, (j,), (abs2(output) + noise) * spread(state.present, (j,)))
    for j in range(0, state.frames, LANES):
        store(state.power, (n, j // LANES, group * LANES), load_transposed(power, (j,)))


@kernel
def sweep(
    start: int, stop: int, state: State, scratch: Scratch, demix: bool, fit_bases: bool, misfit: np.ndarray
) -> None:
    """For each group, while it is in the cache: end an iteration with W, and begin the next with B.

    In between, the sum of P / R + log R is added to `misfit`, unless that is empty.
    """
    power = scratch.power
    for group in range(start, stop):
        if demix:
            _weigh(state, group, scratch)
            update_demixing(state, group, scratch)
        for n in range(len(state.bases)):
            bases, activations = state.bases[n], state.activations[n]
            _measure_power(state, group, n, power)
            for j in range(0, state.frames if len(misfit) else 0, TILE):
                variance = variance_tile(bases, group, activations, j)
                terms = load_tile(power, (j,)) / variance + log(variance)
                add_to(misfit, (group,), dot(terms, spread(state.present, (j,))))
            if fit_bases:
                update_factor(bases, group, activations, power, state.frames, scratch.sums)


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
            update_factor(activations[n], group, bases[n], power[n, group], frequencies, sums)
