"""FastMNMF's updates, for LANES frequencies at a time.

The outputs y = Q x have power P and variance Y_m = sum_n g_nm v_n, where v_n = B_n A_n. Every factor's
update is a ratio of two weighted sums, of P / Y^2 (`UP`) and of 1 / Y (`DOWN`). Q is updated as ILRMA's W.

The plain version is `algorithms/plain/fastmnmf.py`.
"""

from typing import Any, NamedTuple

import numpy as np

from rcscme.kernels.demixing import Scratch, State, add_covariances, noise_power, set_weights, update_demixing
from rcscme.kernels.jit import inlined, kernel, subroutine
from rcscme.kernels.lanes import add_to, load, load_tile, load_transposed, spread, store, take, zeros
from rcscme.kernels.nmf import VARIANCE_FLOOR, rescaled
from rcscme.kernels.sums import RUN
from rcscme.kernels.vector import LANES, TILE, abs2, dot

UP, DOWN = 0, 1
TINY = 1e-30  # keeps a ratio of vanished sums finite
_STRIPE_UNIT = 16  # stripes end at multiples of this many frequencies, whatever the number of lanes


class Model(NamedTuple):
    """What FastMNMF adds to the demixing's `State`."""

    gains: np.ndarray  # g: (group, source, output), in lanes
    bases: np.ndarray  # the state's B as an ordinary array: (source, basis, frequency)
    activation_sums: np.ndarray  # (stripe, group of frames, source, basis, 2): lanes are frames here


class Work(NamedTuple):
    """One thread's working arrays, all of lanes."""

    variances: np.ndarray  # v: (source, frame)
    inverses: np.ndarray  # 1 / Y: (output, frame)
    noise: np.ndarray  # the part of P that is the microphones' own noise: (output,)
    terms: np.ndarray  # P / Y^2 and 1 / Y for one tile: (output, 2, TILE)
    source_terms: np.ndarray  # those summed over outputs with weights g: (source, 2, LANES)
    turned: np.ndarray  # one source's terms with frames as lanes: (2, LANES)
    gain_sums: np.ndarray
    basis_sums: np.ndarray


def make_work(channels: int, bases: int, padded_frames: int) -> Work:
    # One spare frame keeps the rows from meeting in the same sets of the processor's cache.
    return Work(
        variances=zeros(channels, padded_frames + 1),
        inverses=zeros(channels, padded_frames + 1),
        noise=zeros(channels),
        terms=zeros(channels, 2, TILE),
        source_terms=zeros(channels, 2, LANES),
        turned=zeros(2, LANES),
        gain_sums=zeros(channels, channels, 2),
        basis_sums=zeros(channels, bases, 2),
    )


@inlined
def _fill_variances(state: State, group: int, j: int, variances: np.ndarray, at: int) -> None:
    bases, activations = state.bases, state.activations
    for n in range(len(bases)):
        variance = load(bases, (n, 0, group)) * spread(activations, (n, 0, j))
        for k in range(1, bases.shape[1]):
            variance += load(bases, (n, k, group)) * spread(activations, (n, k, j))
        store(variances, (n, at), variance)


@inlined
def _inverse(state: State, gains: np.ndarray, m: int, j: int, variances: np.ndarray, at: int) -> Any:
    """Give 1 / Y_m, and 0 for padding."""
    total = load(gains, (0, m)) * load_tile(variances, (0, at)) + VARIANCE_FLOOR
    for n in range(1, len(gains)):
        total += load(gains, (n, m)) * load_tile(variances, (n, at))
    return spread(state.present, (j,)) / total


@inlined
def _store_terms(y: np.ndarray, m: int, j: int, inverse: Any, work: Work) -> None:
    store(work.terms, (m, DOWN, 0), inverse)
    store(work.terms, (m, UP, 0), (abs2(load_tile(y, (m, j))) + load(work.noise, (m,))) * inverse * inverse)


@inlined
def _source_term(gains: np.ndarray, terms: np.ndarray, n: int, side: int) -> Any:
    total = load(gains, (n, 0)) * load_tile(terms, (0, side, 0))
    for m in range(1, len(gains)):
        total += load(gains, (n, m)) * load_tile(terms, (m, side, 0))
    return total


@inlined
def _rescaled(old: Any, sums: np.ndarray, a: int, b: int) -> Any:
    return rescaled(old, take(sums, (a, b, UP)), take(sums, (a, b, DOWN)) + TINY)


@subroutine
def _measure_noise(state: State, group: int, work: Work) -> None:
    for m in range(len(work.noise)):
        store(work.noise, (m,), noise_power(state, group, m))


@subroutine
def _update_gains(state: State, gains: np.ndarray, group: int, work: Work) -> None:
    """Update g, and leave v in `work`."""
    y, count = state.outputs[group], len(gains)
    for j in range(0, state.frames, TILE):
        _fill_variances(state, group, j, work.variances, j)
        for m in range(count):
            _store_terms(y, m, j, _inverse(state, gains, m, j, work.variances, j), work)
        for m in range(count):
            up, down = load_tile(work.terms, (m, UP, 0)), load_tile(work.terms, (m, DOWN, 0))
            for n in range(count):
                variance = load_tile(work.variances, (n, j))
                add_to(work.gain_sums, (n, m, UP), dot(up, variance))
                add_to(work.gain_sums, (n, m, DOWN), dot(down, variance))
    for n in range(count):
        for m in range(count):
            store(gains, (n, m), _rescaled(load(gains, (n, m)), work.gain_sums, n, m))


@subroutine
def _update_diagonaliser(state: State, gains: np.ndarray, group: int, scratch: Scratch, work: Work) -> None:
    """Update Q with the v in `work`, and leave 1 / Y there."""
    for start in range(0, state.frames, RUN):
        stop = min(start + RUN, state.frames)
        for j in range(start, stop, TILE):
            for m in range(len(gains)):
                inverse = _inverse(state, gains, m, j, work.variances, j)
                store(work.inverses, (m, j), inverse)
                set_weights(state, m, j, inverse, scratch)
        add_covariances(state, group, start, stop, scratch)
    update_demixing(state, group, scratch)


@subroutine
def _fill_inverses(state: State, gains: np.ndarray, group: int, work: Work) -> None:
    for j in range(0, state.frames, TILE):
        _fill_variances(state, group, j, work.variances, 0)
        for m in range(len(gains)):
            store(work.inverses, (m, j), _inverse(state, gains, m, j, work.variances, 0))


@subroutine
def _update_bases(state: State, gains: np.ndarray, group: int, work: Work) -> None:
    """Update B with the 1 / Y in `work`."""
    y, bases, count = state.outputs[group], state.bases, len(gains)
    for j in range(0, state.frames, TILE):
        for m in range(count):
            _store_terms(y, m, j, load_tile(work.inverses, (m, j)), work)
        for n in range(count):
            up, down = _source_term(gains, work.terms, n, UP), _source_term(gains, work.terms, n, DOWN)
            for k in range(bases.shape[1]):
                activation = spread(state.activations, (n, k, j))
                add_to(work.basis_sums, (n, k, UP), dot(up, activation))
                add_to(work.basis_sums, (n, k, DOWN), dot(down, activation))
    for n in range(count):
        for k in range(bases.shape[1]):
            store(bases, (n, k, group), _rescaled(load(bases, (n, k, group)), work.basis_sums, n, k))


@subroutine
def _add_activation_sums(state: State, model: Model, group: int, sums: np.ndarray, work: Work) -> None:
    """Add to the sums for A. They run over frequency, so the terms are turned to have frames as lanes."""
    y, gains, turned = state.outputs[group], model.gains[group], work.turned
    for square in range(len(sums)):
        for at in range(0, LANES, TILE):
            j = square * LANES + at
            _fill_variances(state, group, j, work.variances, 0)
            for m in range(len(gains)):
                _store_terms(y, m, j, _inverse(state, gains, m, j, work.variances, 0), work)
            for n in range(len(gains)):
                for side in (UP, DOWN):
                    store(work.source_terms, (n, side, at), _source_term(gains, work.terms, n, side))
        for n in range(len(gains)):
            for side in (UP, DOWN):
                store(turned, (side, 0), load_transposed(work.source_terms, (n, side, 0)))
            for at in range(0, LANES, TILE):
                up, down = load_tile(turned, (UP, at)), load_tile(turned, (DOWN, at))
                for k in range(model.bases.shape[1]):
                    basis = spread(model.bases, (n, k, group * LANES + at))
                    add_to(sums, (square, n, k, UP), dot(up, basis))
                    add_to(sums, (square, n, k, DOWN), dot(down, basis))


@kernel
def sweep(
    start: int, stop: int, state: State, model: Model, scratch: Scratch, work: Work, end: bool, begin: bool
) -> None:
    """For each group, while it is in the cache: `end` an iteration with g and Q, `begin` the next with B.

    Items are stripes of groups. Each has its own sums for A, so any number of threads adds in one order.
    """
    stripes, count = len(model.activation_sums), len(model.gains)
    unit = _STRIPE_UNIT // LANES
    units = -(-count // unit)
    for stripe in range(start, stop):
        first, last = units * stripe // stripes * unit, units * (stripe + 1) // stripes * unit
        for group in range(first, min(last, count)):
            gains = model.gains[group]
            if end:
                _measure_noise(state, group, work)
                _update_gains(state, gains, group, work)
                _update_diagonaliser(state, gains, group, scratch, work)
            else:
                _fill_inverses(state, gains, group, work)
            if begin:
                _measure_noise(state, group, work)
                _update_bases(state, gains, group, work)
                _add_activation_sums(state, model, group, model.activation_sums[stripe], work)


@kernel
def update_activations(start: int, stop: int, activations: np.ndarray, sums: np.ndarray) -> None:
    """Add up the stripes' sums, apply them to A, given in lanes, and clear them."""
    for square in range(start, stop):
        total = sums[0, square]
        for n in range(sums.shape[2]):
            for k in range(sums.shape[3]):
                for stripe in range(1, len(sums)):
                    for side in (UP, DOWN):
                        add_to(total, (n, k, side), take(sums, (stripe, square, n, k, side)))
                store(activations, (n, k, square), _rescaled(load(activations, (n, k, square)), total, n, k))
