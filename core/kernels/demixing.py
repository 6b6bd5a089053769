"""ILRMA's demixing update, by iterative projection (Ono 2011), for LANES frequencies at a time.

The update is found in the domain of the current outputs y, whose covariances are well conditioned even
where those of x are not. So y can be kept in single precision, while W and the solves are in double.
"""

from typing import NamedTuple

import numpy as np

from rcscme.kernels.jit import kernel, subroutine
from rcscme.kernels.lanes import gather, load, load_tile, load_transposed, spread, store, zeros
from rcscme.kernels.matrices import factorise, substitute
from rcscme.kernels.nmf import update_factor, variance_tile
from rcscme.kernels.vector import LANES, TILE, abs2, conj, dot, multiply_add, real, sqrt, zero_like


class State(NamedTuple):
    """Arrays of lanes; `group` counts groups of frequencies. Frames are padded with zeros."""

    outputs: np.ndarray  # y: (group, output, frame), complex
    demixing: np.ndarray  # W: (group, output, channel), complex
    determinant: np.ndarray  # |det W| over its start value: (group,)
    bases: np.ndarray  # B: (output, basis, group)
    power: np.ndarray  # (output, group of frames, frequency): lanes are frames here
    activations: np.ndarray  # A, an ordinary array: (output, basis, frame)
    present: np.ndarray  # an ordinary array: 1 for a frame, 0 for padding
    frames: int
    noise: float  # the power of the white noise that every microphone is taken to add
    loading: float  # the share by which a covariance's diagonal is raised, to cover its rounding


class Scratch(NamedTuple):
    """One thread's working arrays, all of lanes."""

    weights: np.ndarray
    weight_sums: np.ndarray
    covariances: np.ndarray
    gram: np.ndarray
    lower: np.ndarray
    pivots: np.ndarray
    column: np.ndarray
    mixing: np.ndarray
    step: np.ndarray
    steps: np.ndarray
    power: np.ndarray
    sums: np.ndarray


def make_scratch(channels: int, bases: int, padded_frames: int) -> Scratch:
    square = (channels, channels)
    return Scratch(
        weights=zeros(channels, TILE),
        weight_sums=zeros(channels),
        covariances=zeros(*square, channels, dtype=np.complex64),
        gram=zeros(*square, dtype=complex),
        lower=zeros(*square, dtype=complex),
        pivots=zeros(channels, dtype=float),
        column=zeros(channels, dtype=complex),
        mixing=zeros(*square, dtype=complex),
        step=zeros(channels, dtype=complex),
        steps=zeros(*square, dtype=np.complex64),
        power=zeros(channels, padded_frames),
        sums=zeros(bases, 2),
    )


@kernel
def fill(start: int, stop: int, source: np.ndarray, lanes: np.ndarray) -> None:
    """Copy a (frequency, row, column) array into lanes."""
    for group in range(start, stop):
        for row in range(source.shape[1]):
            for column in range(source.shape[2]):
                store(lanes, (group, row, column), gather(source, (group * LANES, row, column)))


@subroutine
def _weigh(y: np.ndarray, state: State, group: int, scratch: Scratch) -> None:
    """Add up y y^H / R_n, below the diagonal, and 1 / R_n, for every output n."""
    weights, covariances, weight_sums = scratch.weights, scratch.covariances, scratch.weight_sums
    channels = len(y)
    for j in range(0, state.frames, TILE):
        for n in range(channels):
            weight = spread(state.present, (j,)) / variance_tile(
                state.bases[n], group, state.activations[n], j
            )
            store(weights, (n, 0), weight)
            store(weight_sums, (n,), load(weight_sums, (n,)) + dot(weight, 1))
        for a in range(channels):
            power = abs2(load_tile(y, (a, j)))
            for n in range(channels):
                total = load(covariances, (a, a, n, 0)) + dot(power, load_tile(weights, (n, 0)))
                store(covariances, (a, a, n, 0), total)
            for b in range(a):
                product = load_tile(y, (a, j)) * conj(load_tile(y, (b, j)))
                for n in range(channels):
                    total = load(covariances, (a, b, n)) + dot(product, load_tile(weights, (n, 0)))
                    store(covariances, (a, b, n), total)


@subroutine
def _factorise_covariance(n: int, state: State, scratch: Scratch) -> None:
    """Factorise U = mean((y y^H + noise W W^H) / R_n), and clear its sums."""
    covariances, lower, pivots = scratch.covariances, scratch.lower, scratch.pivots
    weight = load(scratch.weight_sums, (n,))
    store(scratch.weight_sums, (n,), zero_like(weight))
    for a in range(len(lower)):
        for b in range(a + 1):
            total = load(covariances, (a, b, n))
            store(covariances, (a, b, n), zero_like(total))
            store(lower, (a, b), (load(scratch.gram, (a, b)) * weight + total) * (1 / state.frames))
        margin = real(load(lower, (a, a))) * state.loading
        store(lower, (a, a), load(lower, (a, a)) + margin)
        store(pivots, (a,), margin)
    factorise(lower, pivots)


@subroutine
def _project(n: int, state: State, group: int, scratch: Scratch) -> None:
    """Find the step that gives the new output n from the present outputs, and apply it to W.

    `mixing` leads from the present outputs back to those that U was formed from, column by column.
    """
    lower, pivots, column = scratch.lower, scratch.pivots, scratch.column
    mixing, step, w = scratch.mixing, scratch.step, state.demixing[group]
    channels = len(lower)
    for a in range(channels):
        store(column, (a,), load(mixing, (n, a)))
    substitute(lower, pivots, column)
    norm = zero_like(load(pivots, (0,)))
    for a in range(channels - 1, -1, -1):  # column <- inv(L^H) column, which makes it inv(U) mixing[n]
        entry = load(column, (a,))
        norm += abs2(entry)
        for b in range(a + 1, channels):
            entry -= conj(load(lower, (b, a))) * load(column, (b,))
        store(column, (a,), entry * load(pivots, (a,)))
    scale = 1 / sqrt(norm)
    store(state.determinant, (group,), load(state.determinant, (group,)) * norm * scale)
    for m in range(channels):
        entry = zero_like(load(column, (0,)))
        for a in range(channels):
            entry = multiply_add(conj(load(column, (a,))), load(mixing, (m, a)), entry)
        store(step, (m,), entry * scale)
        store(scratch.steps, (n, m), entry * scale)
    for a in range(channels):
        back = load(mixing, (n, a)) * scale
        entry = zero_like(back)
        for m in range(channels):
            entry = multiply_add(load(step, (m,)), load(w, (m, a)), entry)
            store(mixing, (m, a), load(mixing, (m, a)) - back * load(step, (m,)))
        store(mixing, (n, a), back)
        store(w, (n, a), entry)


@subroutine
def _demix(state: State, group: int, scratch: Scratch) -> None:
    y, w, steps = state.outputs[group], state.demixing[group], scratch.steps
    channels = len(y)
    _weigh(y, state, group, scratch)
    for a in range(channels):
        for b in range(channels):
            entry = zero_like(load(w, (a, b)))
            store(scratch.mixing, (a, b), entry + (1 if a == b else 0))
            if b <= a:
                for m in range(channels):
                    entry = multiply_add(load(w, (a, m)), conj(load(w, (b, m))), entry)
                store(scratch.gram, (a, b), entry * state.noise)
    for n in range(channels):
        _factorise_covariance(n, state, scratch)
        _project(n, state, group, scratch)
    for j in range(0, state.frames, TILE):
        for n in range(channels):
            output = load(steps, (n, 0)) * load_tile(y, (0, j))
            for m in range(1, channels):
                output = multiply_add(load(steps, (n, m)), load_tile(y, (m, j)), output)
            store(y, (n, j), output)


@kernel
def sweep(start: int, stop: int, state: State, scratch: Scratch, demix: bool, fit_bases: bool) -> None:
    """For each group, while it is in the cache: end an iteration with W, and begin the next with B."""
    y, power = state.outputs, scratch.power
    for group in range(start, stop):
        if demix:
            _demix(state, group, scratch)
        for n in range(len(power)):
            norm = zero_like(load(state.determinant, (group,)))
            for m in range(len(power)):
                norm += abs2(load(state.demixing, (group, n, m)))
            store(scratch.weights, (0, 0), norm * state.noise)  # rounds it to single precision
            noise = load(scratch.weights, (0, 0))
            for j in range(0, state.frames, TILE):
                output = load_tile(y, (group, n, j))
                store(power, (n, j), (abs2(output) + noise) * spread(state.present, (j,)))
            for j in range(0, state.frames, LANES):
                store(state.power, (n, j // LANES, group * LANES), load_transposed(power, (n, j)))
            if fit_bases:
                update_factor(
                    state.bases[n], group, state.activations[n], power[n], state.frames, scratch.sums
                )
