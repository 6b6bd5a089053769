"""Small matrices, one for each frequency. LAPACK spends longer on the call than on such a matrix.

The tests hold these to NumPy. The plain version of the noise covariance is `algorithms/plain/scm.py`.
"""

from typing import Any

import numpy as np

from rcscme.kernels.jit import kernel, subroutine
from rcscme.kernels.lanes import (
    as_in,
    gather,
    gather_row,
    groups,
    load,
    load_double_tile,
    scatter,
    store,
    take,
    zeros,
)
from rcscme.kernels.sums import RUN, add_covariance
from rcscme.kernels.threads import in_threads
from rcscme.kernels.vector import (
    DOUBLE_TILE,
    LANES,
    abs2,
    conj,
    maximum,
    multiply_add,
    pair,
    real,
    sqrt,
    zero_like,
)

_STRETCH = 8 * RUN  # frames of a covariance that are brought into lanes at a time
_SQUARINGS = 32  # the relative error is under 2^-32, however close the eigenvalues


def dense(array: np.ndarray, dtype: Any = np.complex128) -> np.ndarray:
    """Give the one form of array that kernels are compiled for. Copy only if need be."""
    return np.require(array, dtype, ["C", "A", "W", "E"])


def as_complex(array: np.ndarray) -> np.ndarray:
    """Make an array `dense` and complex, in its own precision."""
    return dense(array, np.result_type(array, np.complex64))


def multiply(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Give left @ right for complex stacks, in the precision of `right`, which may be a spectrogram."""
    right = as_complex(right)
    if left.shape[::2] != right.shape[:2]:
        raise ValueError(f"cannot multiply stacks of shapes {left.shape} and {right.shape}")
    product = np.zeros((*left.shape[:2], right.shape[2]), right.dtype)
    _multiply(dense(left, right.dtype), right, product)
    return product


@kernel
def _multiply(left: np.ndarray, right: np.ndarray, product: np.ndarray) -> None:
    for f in range(len(left)):
        for row in range(left.shape[1]):
            for inner in range(left.shape[2]):
                factor = left[f, row, inner]
                for column in range(right.shape[2]):
                    product[f, row, column] += factor * right[f, inner, column]


def invert(matrices: np.ndarray) -> np.ndarray:
    """Invert a complex stack, in double precision."""
    inverse = np.zeros(matrices.shape, np.complex128)
    inverse[:] = np.eye(matrices.shape[1])
    if not _eliminate(np.array(matrices, np.complex128, order="C"), inverse):
        raise np.linalg.LinAlgError("Singular matrix")
    return inverse


@kernel
def _eliminate(left: np.ndarray, right: np.ndarray) -> bool:
    """Do Gauss-Jordan elimination with row pivoting, in place. Give False if a matrix is singular."""
    size = left.shape[1]
    for f in range(len(left)):
        for step in range(size):
            best, largest = step, 0.0
            for row in range(step, size):
                power = left[f, row, step].real ** 2 + left[f, row, step].imag ** 2
                if power > largest:
                    best, largest = row, power
            if largest == 0:
                return False
            scale = left[f, best, step].conjugate() * (1 / largest)
            for at in range(size):
                left[f, best, at], left[f, step, at] = left[f, step, at], left[f, best, at] * scale
                right[f, best, at], right[f, step, at] = right[f, step, at], right[f, best, at] * scale
            for row in range(size):
                if row != step:
                    factor = left[f, row, step]
                    for at in range(size):
                        left[f, row, at] -= factor * left[f, step, at]
                        right[f, row, at] -= factor * right[f, step, at]
    return True


def mean_power(spectrogram: np.ndarray) -> np.ndarray:
    """Give each frequency's mean power over channels and frames."""
    x = as_complex(spectrogram)
    parts = x.reshape(len(x), -1).view(x.real.dtype)
    return 2 * np.einsum("fj,fj->f", parts, parts).astype(float) / parts.shape[1]


def covariance(
    spectrogram: np.ndarray,
    without: tuple[np.ndarray, np.ndarray] | None = None,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """Give mean(w x x^H) over the frames of (frequency, channel, frame), in double precision.

    Given `without`, a steering vector a and a demixing row u for each frequency, x - a (u x) replaces x.
    `weights` is (frequency, frame), and may be negative. It is rounded to single precision.

    >>> covariance(np.array([[[1, 1j], [2, 0]]]), weights=np.array([[1, 3]]))[0].real.tolist()
    [[2.0, 1.0], [1.0, 2.0]]
    """
    x = as_complex(spectrogram)
    frequencies, channels, frames = x.shape
    if weights is not None and weights.shape != (frequencies, frames):
        raise ValueError(f"cannot weight {x.shape} by {weights.shape}")
    source = dense(np.zeros((0, 2, channels)) if without is None else np.stack(without, 1))
    factors = dense(np.zeros((0, 0)) if weights is None else weights, np.float32)
    result = np.empty((frequencies, channels, channels), np.complex128)

    def task(start: int, stop: int) -> None:
        rows, total = (zeros(channels, size, dtype=complex) for size in (_STRETCH + 1, channels))
        shares = zeros(_STRETCH)
        shares[:] = 1
        _covariance(
            start, stop, x, source, factors, result, rows, shares, zeros(2, channels, dtype=complex), total
        )

    in_threads(task, groups(frequencies))
    return result


@subroutine
def _remove_source(rows: np.ndarray, count: int, steering: np.ndarray, demixing: np.ndarray) -> None:
    for j in range(count):
        output = zero_like(load(demixing, (0,)))
        for a in range(len(rows)):
            output += load(demixing, (a,)) * load(rows, (a, j))
        for a in range(len(rows)):
            store(rows, (a, j), load(rows, (a, j)) - load(steering, (a,)) * output)


@kernel
def _covariance(
    start: int,
    stop: int,
    x: np.ndarray,
    source: np.ndarray,
    weights: np.ndarray,
    result: np.ndarray,
    rows: np.ndarray,
    shares: np.ndarray,
    vectors: np.ndarray,
    total: np.ndarray,
) -> None:
    """Fill `result` as `covariance` says. `source` and `weights` are empty where they are not given."""
    _, channels, frames = x.shape
    for first in range(start * LANES, stop * LANES, LANES):
        for begin in range(0, frames, _STRETCH):
            end = min(begin + _STRETCH, frames)
            for a in range(channels):
                gather_row(rows[a], x, (first, a), begin, end)
            if len(weights):
                gather_row(shares, weights, (first,), begin, end)
            if len(source):
                for side in range(2):
                    for a in range(channels):
                        store(vectors, (side, a), gather(source, (first, side, a)))
                _remove_source(rows, end - begin, vectors[0], vectors[1])
            for j in range(0, end - begin, RUN):
                add_covariance(total, rows, shares, j, min(j + RUN, end - begin))
        for a in range(channels):
            for b in range(a + 1):
                mean = take(total, (a, b)) / frames
                if a == b:
                    mean = pair(real(mean), 0)
                scatter(result, (first, b, a), conj(mean))
                scatter(result, (first, a, b), mean)


@subroutine
def factorise(matrix: np.ndarray, pivots: np.ndarray) -> None:
    """Put Cholesky's L below the diagonal of lanes. `pivots` brings floors and takes 1 / diag(L)."""
    for a in range(len(matrix)):
        pivot = real(load(matrix, (a, a)))
        for b in range(a):
            entry = load(matrix, (a, b))
            for k in range(b):
                entry -= load(matrix, (a, k)) * conj(load(matrix, (b, k)))
            entry *= load(pivots, (b,))
            store(matrix, (a, b), entry)
            pivot -= abs2(entry)
        store(pivots, (a,), 1 / sqrt(maximum(pivot, load(pivots, (a,)))))


@subroutine
def substitute(lower: np.ndarray, pivots: np.ndarray, column: np.ndarray) -> None:
    """Multiply `column` by inv(L) in place, after `factorise`."""
    for a in range(len(lower)):
        entry = load(column, (a,))
        for b in range(a):
            entry -= load(lower, (a, b)) * load(column, (b,))
        store(column, (a,), entry * load(pivots, (a,)))


@subroutine
def invert_factor(lower: np.ndarray, pivots: np.ndarray, root: np.ndarray, column: np.ndarray) -> None:
    """Fill `root` with inv(L), after `factorise`. `column` is room to work in."""
    for b in range(len(lower)):
        for a in range(len(lower)):
            store(column, (a,), zero_like(load(column, (a,))) + (1.0 if a == b else 0.0))
        substitute(lower, pivots, column)
        for a in range(len(lower)):
            store(root, (a, b), load(column, (a,)))


@subroutine
def whiten_frames(root: np.ndarray, x: np.ndarray, frames: int, result: np.ndarray, lead: int) -> None:
    """Multiply (channel, frame) lanes by a lower triangle with a real diagonal, in double precision.

    The result starts `lead` frames into `result`. Both arrays are padded to whole tiles.
    """
    for j in range(0, frames, DOUBLE_TILE):
        for a in range(len(x)):
            entry = real(load(root, (a, a))) * as_in(root, load_double_tile(x, (a, j)))
            for b in range(a):
                entry = multiply_add(load(root, (a, b)), load_double_tile(x, (b, j)), entry)
            store(result, (a, lead + j), entry)


def whiten(covariances: np.ndarray, floors: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Give inv(L) @ rows, where L L^H is the covariance and no squared pivot of L is below its floor."""
    size, whitened = rows.shape[1], np.array(rows, np.complex128, order="C")
    scratch = zeros(size, size, dtype=complex), zeros(size, dtype=float), zeros(size, dtype=complex)
    _whiten(dense(covariances), dense(floors, float), whitened, *scratch)
    return whitened


@kernel
def _whiten(
    covariances: np.ndarray,
    floors: np.ndarray,
    rows: np.ndarray,
    lower: np.ndarray,
    pivots: np.ndarray,
    column: np.ndarray,
) -> None:
    frequencies, size, columns = rows.shape
    for first in range(0, frequencies, LANES):
        for a in range(size):
            store(pivots, (a,), gather(floors, (first, a)))
            for b in range(a + 1):
                store(lower, (a, b), gather(covariances, (first, a, b)))
        factorise(lower, pivots)
        for b in range(columns):
            for a in range(size):
                store(column, (a,), gather(rows, (first, a, b)))
            substitute(lower, pivots, column)
            for a in range(size):
                scatter(rows, (first, a, b), load(column, (a,)))


def largest_eigenvalue(matrices: np.ndarray) -> np.ndarray:
    """Find the largest eigenvalue of each nonzero, positive semidefinite H.

    It is trace(H P), where P is a high power of H at unit trace.
    """
    size = matrices.shape[1]
    power = np.array(matrices, np.complex128, order="C")
    _raise(power, zeros(2, size, size, dtype=complex))
    return np.einsum("fab,fba->f", matrices, power).real


@kernel
def _raise(matrices: np.ndarray, powers: np.ndarray) -> None:
    frequencies, size, _ = matrices.shape
    for first in range(0, frequencies, LANES):
        for a in range(size):
            for b in range(size):
                store(powers, (0, a, b), gather(matrices, (first, a, b)))
        for step in range(_SQUARINGS):
            old, new = step % 2, 1 - step % 2
            norm = zero_like(real(load(powers, (old, 0, 0))))
            for a in range(size):
                for b in range(size):
                    norm += abs2(load(powers, (old, a, b)))
            scale = 1 / norm  # the trace of the square
            for a in range(size):
                for b in range(a + 1):
                    entry = zero_like(load(powers, (old, a, b)))
                    for k in range(size):
                        entry = multiply_add(
                            load(powers, (old, a, k)), conj(load(powers, (old, b, k))), entry
                        )
                    store(powers, (new, b, a), conj(entry * scale))
                    store(powers, (new, a, b), entry * scale)
        for a in range(size):
            for b in range(size):
                scatter(matrices, (first, a, b), load(powers, (_SQUARINGS % 2, a, b)))
