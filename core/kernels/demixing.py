"""The demixing update, by iterative projection (Ono 2011), for LANES frequencies at a time.

The plain version is in `algorithms/plain/ilrma.py`.

The update is found in the domain of the current outputs y, whose covariances are well conditioned even
where those of x are not. So y can be kept in single precision, while W and the solves are in double.
The exception is the first iteration, when y is still x: its covariances are summed in double too.
"""

from typing import Any, NamedTuple

import numpy as np

from rcscme.kernels.jit import inlined, kernel, subroutine
from rcscme.kernels.lanes import (
    add_to,
    as_in,
    flat,
    gather_row,
    groups,
    load,
    load_short_tile,
    spread,
    store,
    take,
    zeros,
)
from rcscme.kernels.matrices import dense, factorise, mean_power, multiply, substitute
from rcscme.kernels.sums import add_products, take_product
from rcscme.kernels.threads import in_threads
from rcscme.kernels.vector import (
    LANES,
    SHORT_TILE,
    TILE,
    abs2,
    conj,
    dot,
    multiply_add,
    plus_abs2,
    real,
    sqrt,
    zero_like,
)

# White noise at this share of the mean power enters the cost. It bounds W where x lacks rank or is silent.
SENSOR_NOISE = 1e-12
_DOUBLE_LOADING = 1e-13


class State(NamedTuple):
    """Arrays of lanes; `group` counts groups of frequencies. Frames are padded with zeros."""

    outputs: np.ndarray  # y: (group, output, frame), complex
    demixing: np.ndarray  # W: (group, output, channel), complex
    determinant: np.ndarray  # |det W|: (group,)
    bases: np.ndarray  # B: (output, basis, group)
    power: np.ndarray  # P: (group, output, frame)
    activation_lanes: np.ndarray  # (output, basis, group of frames): the memory of `activations`
    activations: np.ndarray  # A, an ordinary array: (output, basis, frame)
    present: np.ndarray  # an ordinary array: 1 for a frame, 0 for padding
    frames: int
    noise: float  # the power of the white noise that every microphone is taken to add
    loading: float  # the share by which a covariance's diagonal is raised, to cover its rounding


class Scratch(NamedTuple):
    """One thread's working arrays, all of lanes."""

    weight_sums: np.ndarray
    covariances: np.ndarray
    double_covariances: np.ndarray  # used instead, unless empty
    gram: np.ndarray
    lower: np.ndarray
    pivots: np.ndarray
    column: np.ndarray
    mixing: np.ndarray
    step: np.ndarray
    steps: np.ndarray
    inverses: np.ndarray
    noise: np.ndarray
    sums: np.ndarray


def make_state(x: np.ndarray, demixing: np.ndarray, bases: np.ndarray, activations: np.ndarray) -> State:
    """Lay out a spectrogram and start values, given with the axes of a `Separation`."""
    frequencies, channels, frames = x.shape
    rank, count, padded = bases.shape[2], groups(frequencies), groups(frames) * LANES
    x = dense(x, np.complex64)
    demixing = dense(np.broadcast_to(demixing, (frequencies, channels, channels)))
    activation_lanes = zeros(channels, rank, groups(frames))
    state = State(
        outputs=zeros(count, channels, padded + 1, dtype=np.complex64),  # odd rows use all the cache's sets
        demixing=zeros(count, channels, channels, dtype=complex),
        determinant=zeros(count, dtype=float),
        bases=zeros(channels, rank, count),
        power=zeros(count, channels, padded),
        activation_lanes=activation_lanes,
        activations=flat(activation_lanes),
        present=(np.arange(padded) < frames).astype(np.float32),
        frames=frames,
        noise=SENSOR_NOISE * (float(mean_power(x).mean()) or 1.0),
        loading=1e-6 * (channels * max(1.0, frames / 256)) ** 0.5,
    )
    flat(state.bases)[..., :frequencies] = bases.mT
    state.activations[..., :frames] = activations
    state.determinant[:] = 1
    if not (demixing == np.eye(channels)).all():
        x = multiply(demixing, x)
        flat(state.determinant)[:frequencies] = np.abs(np.linalg.det(demixing))
    _fill(0, count, demixing, state.demixing)
    in_threads(lambda start, stop: _fill(start, stop, x, state.outputs), count)
    return state


def read_state(state: State, frequencies: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the demixing, bases and activations, with the axes of a `Separation`."""
    planes = np.moveaxis(state.demixing, -1, 1).reshape(-1, *state.demixing.shape[1:-1])
    return (
        dense(planes[:frequencies], float).view(complex)[..., 0],
        flat(state.bases)[..., :frequencies].mT.copy(),
        state.activations[..., : state.frames].copy(),
    )


def make_scratch(channels: int, bases: int, padded_frames: int, double: bool = False) -> Scratch:
    square = (channels, channels)
    return Scratch(
        weight_sums=zeros(channels),
        covariances=zeros(*square, channels, dtype=np.complex64),
        double_covariances=zeros(channels if double else 0, *square, dtype=complex),
        gram=zeros(*square, dtype=complex),
        lower=zeros(*square, dtype=complex),
        pivots=zeros(channels, dtype=float),
        column=zeros(channels, dtype=complex),
        mixing=zeros(*square, dtype=complex),
        step=zeros(channels, dtype=complex),
        steps=zeros(*square, dtype=np.complex64),
        inverses=zeros(channels, padded_frames + 1),
        noise=zeros(channels),
        sums=zeros(bases, dtype=np.complex64),
    )


@kernel
def _fill(start: int, stop: int, source: np.ndarray, lanes: np.ndarray) -> None:
    """Copy a (frequency, row, column) array into lanes."""
    for group in range(start, stop):
        for row in range(source.shape[1]):
            gather_row(lanes[group, row], source, (group * LANES, row), 0, source.shape[2])


@inlined
def noise_power(state: State, group: int, n: int) -> Any:
    """Give the power of the microphones' own noise in output n, in double precision."""
    norm = abs2(load(state.demixing, (group, n, 0)))
    for m in range(1, state.demixing.shape[2]):
        norm += abs2(load(state.demixing, (group, n, m)))
    return norm * state.noise


@subroutine
def take_power(state: State, group: int, scratch: Scratch) -> None:
    """Fill in P from the outputs as they are, in place of `update_demixing`."""
    for n in range(len(scratch.noise)):
        take(scratch.weight_sums, (n,))
        noise = as_in(state.power, noise_power(state, group, n))
        for j in range(state.frames):
            store(state.power, (group, n, j), plus_abs2(noise, load(state.outputs, (group, n, j))))


@inlined
def set_weights(state: State, n: int, j: int, inverse: Any, scratch: Scratch) -> None:
    """Note 1 / R_n for the tile of frames at j."""
    store(scratch.inverses, (n, j), inverse)
    if j + TILE > state.frames:
        inverse *= spread(state.present, (j,))
    add_to(scratch.weight_sums, (n,), dot(inverse, 1))


@inlined
def add_covariances(state: State, group: int, start: int, stop: int, scratch: Scratch) -> None:
    """Add up y y^H / R_n over a run of frames, after `set_weights`."""
    y = state.outputs[group]
    if len(scratch.double_covariances):
        add_products(scratch.double_covariances, len(y), y, scratch.inverses, start, stop)
    else:
        add_products(scratch.covariances, len(y), y, scratch.inverses, start, stop)


@inlined
def _factorise_covariance(n: int, state: State, scratch: Scratch) -> None:
    """Factorise U = mean((y y^H + noise W W^H) / R_n), and clear its sums."""
    lower, pivots, double = scratch.lower, scratch.pivots, len(scratch.double_covariances) > 0
    weight = take(scratch.weight_sums, (n,))
    for a in range(len(lower)):
        for b in range(a + 1):
            if double:
                total = take_product(scratch.double_covariances, a, b, n)
            else:
                total = as_in(lower, take_product(scratch.covariances, a, b, n))
            store(lower, (a, b), (load(scratch.gram, (a, b)) * weight + total) * (1 / state.frames))
        margin = real(load(lower, (a, a))) * (_DOUBLE_LOADING if double else state.loading)
        add_to(lower, (a, a), margin)
        store(pivots, (a,), margin)
    factorise(lower, pivots)


@inlined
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
def update_demixing(state: State, group: int, scratch: Scratch) -> None:
    """Update W, y and P, output by output, once `add_covariances` has seen every frame."""
    y, w, steps = state.outputs[group], state.demixing[group], scratch.steps
    channels = len(y)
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
    for n in range(channels):
        store(scratch.noise, (n,), noise_power(state, group, n))
    for j in range(0, state.frames, SHORT_TILE):
        for n in range(channels):
            output = load(steps, (n, 0)) * load_short_tile(y, (0, j))
            for m in range(1, channels):
                output = multiply_add(load(steps, (n, m)), load_short_tile(y, (m, j)), output)
            store(y, (n, j), output)
            store(state.power, (group, n, j), plus_abs2(load(scratch.noise, (n,)), output))
