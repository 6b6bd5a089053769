"""Small matrices, one for each frequency. LAPACK spends longer on the call than on such a matrix.

The tests hold these to NumPy. The plain version of the noise covariance is `algorithms/plain/scm.py`.
"""

from typing import Any, NamedTuple

import numpy as np

from rcscme.kernels.jit import kernel, subroutine
from rcscme.kernels.lanes import (
    add_to,
    as_in,
    gather,
    gather_row,
    groups,
    load,
    load_double_tile,
    load_interleaved,
    scatter,
    store,
    store_interleaved,
    take,
    zeros,
)
from rcscme.kernels.sums import RUN, add_covariance, add_products, take_product
from rcscme.kernels.threads import in_threads
from rcscme.kernels.vector import (
    DOUBLE_TILE,
    LANES,
    abs2,
    conj,
    maximum,
    multiply_add,
    real,
    sqrt,
    times_i,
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
    product = np.empty((*left.shape[:2], right.shape[2]), right.dtype)
    _multiply(dense(left, right.dtype), right, product)
    return product


@kernel
def _multiply(left: np.ndarray, right: np.ndarray, product: np.ndarray) -> None:
    _, size, columns = right.shape
    whole = columns - columns % LANES
    for f in range(len(left)):
        for row in range(left.shape[1]):
            for column in range(0, whole, LANES):
                total = zero_like(load_interleaved(right, (f, 0, column)))
                for inner in range(size):
                    factor = left[f, row, inner]
                    entries = load_interleaved(right, (f, inner, column))
                    total = multiply_add(
                        factor.imag, times_i(entries), multiply_add(factor.real, entries, total)
                    )
                store_interleaved(product, (f, row, column), total)
            for column in range(whole, columns):
                entry = left[f, row, 0] * right[f, 0, column]
                for inner in range(1, size):
                    entry += left[f, row, inner] * right[f, inner, column]
                product[f, row, column] = entry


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
    `weights` is (frequency, frame), and may be negative. It is rounded to single precision. A stack of
    them gives a stack of results, for less work than a call for each.

    >>> covariance(np.array([[[1, 1j], [2, 0]]]), weights=np.array([[1, 3]]))[0].real.tolist()
    [[2.0, 1.0], [1.0, 2.0]]
    """
    x = as_complex(spectrogram)
    frequencies, channels, frames = x.shape
    if weights is not None and weights.shape[-2:] != (frequencies, frames):
        raise ValueError(f"cannot weight {x.shape} by {weights.shape}")
    source = dense(np.zeros((0, 2, channels)) if without is None else np.stack(without, 1))
    factors = dense(np.zeros((1, 0, 0)) if weights is None else weights, np.float32)
    stack = factors if factors.ndim == 3 else factors[None]
    result = np.empty((len(stack), frequencies, channels, channels), np.complex128)

    def task(start: int, stop: int) -> None:
        rows, vectors = zeros(channels, _STRETCH + 1, dtype=complex), zeros(2, channels, dtype=complex)
        shares, total = zeros(len(stack), _STRETCH), zeros(channels, channels, len(stack), dtype=complex)
        shares[:] = 1
        _covariance(start, stop, x, source, stack, result, rows, shares, vectors, total)

    in_threads(task, groups(frequencies))
    return result if weights is not None and weights.ndim == 3 else result[0]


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
            for n in range(len(weights) if weights.size else 0):
                gather_row(shares[n], weights[n], (first,), begin, end)
            if len(source):
                for side in range(2):
                    for a in range(channels):
                        store(vectors, (side, a), gather(source, (first, side, a)))
                _remove_source(rows, end - begin, vectors[0], vectors[1])
            for j in range(0, end - begin, RUN):
                add_products(total, len(result), rows, shares, j, min(j + RUN, end - begin))
        for n in range(len(result)):
            for a in range(channels):
                for b in range(a + 1):
                    mean = take_product(total, a, b, n) * (1 / frames)
                    scatter(result[n], (first, b, a), conj(mean))
                    scatter(result[n], (first, a, b), mean)


@subroutine
def clear(lower: np.ndarray) -> None:
    """Set lanes to zero on and below the diagonal."""
    for a in range(len(lower)):
        for b in range(a + 1):
            take(lower, (a, b))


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


class Whitener(NamedTuple):
    """Lanes in double precision, for the Cholesky factor L of one matrix and its inverse."""

    lower: np.ndarray  # the matrix, and then L below the diagonal
    pivots: np.ndarray  # 1 / diag(L)
    root: np.ndarray  # inv(L)
    column: np.ndarray


def make_whitener(channels: int) -> Whitener:
    lower, root = (zeros(channels, channels, dtype=complex) for _ in range(2))
    return Whitener(lower, zeros(channels, dtype=float), root, zeros(channels, dtype=complex))


@subroutine
def find_root(whitener: Whitener, share: float, least: float) -> None:
    """Fill `root` from `lower`, whose diagonal is first raised by a share of its trace, and `least` more."""
    lower, pivots, root, column = whitener
    trace = zero_like(load(pivots, (0,)))
    for a in range(len(lower)):
        trace += real(load(lower, (a, a)))
    for a in range(len(lower)):
        store(pivots, (a,), trace * share + least)
        add_to(lower, (a, a), load(pivots, (a,)))
    factorise(lower, pivots)
    for b in range(len(lower)):
        for a in range(len(lower)):
            store(column, (a,), zero_like(load(column, (a,))) + (1.0 if a == b else 0.0))
        substitute(lower, pivots, column)
        for a in range(len(lower)):
            store(root, (a, b), load(column, (a,)))


@subroutine
def take_covariance(whitener: Whitener, x: np.ndarray, weights: np.ndarray, frames: int) -> None:
    """Fill `lower` with the mean of w x x^H, for (channel, frame) lanes."""
    lower = whitener.lower
    clear(lower)
    for j in range(0, frames, 2 * RUN):
        add_covariance(lower, x, weights, j, min(j + 2 * RUN, frames))
    for a in range(len(x)):
        for b in range(a + 1):
            store(lower, (a, b), load(lower, (a, b)) * (1 / frames))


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
