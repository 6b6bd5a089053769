"""Move vectors to and from arrays. No index is checked.

An array "of lanes" is C-contiguous and ends in an axis of LANES, or for complex values in axes of
(2, LANES): the real and the imaginary plane. An index is a tuple that covers the axes before those.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rcscme.kernels.jit import inlined, subroutine
from rcscme.kernels.vector import (
    DOUBLE_TILE,
    LANES,
    SHORT_TILE,
    TILE,
    Vector,
    convert,
    join,
    register_type,
    shuffle,
    splat,
    split,
    zero_like,
)

_CACHE_LINE = 64


def groups(count: int) -> int:
    """Count the vectors that hold `count` values."""
    return -(-count // LANES)


def zeros(*shape: int, dtype: Any = np.float32) -> np.ndarray:
    """Make an array of lanes that starts on a cache line. That is faster, and changes no result."""
    kind = np.dtype(dtype)
    shape = (*shape, 2, LANES) if kind.kind == "c" else (*shape, LANES)
    part = np.dtype(kind.char.lower())
    spare = np.zeros(math.prod(shape) * part.itemsize + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, part, spare, -spare.ctypes.data % _CACHE_LINE)


def flat(lanes: np.ndarray) -> np.ndarray:
    """View real lanes as an ordinary array, whose last axis takes in the axis of groups."""
    return lanes.reshape(*lanes.shape[:-2], -1)


class _Place:
    """An indexed position in an array, while code is generated."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.builder, (self.kind, index_kind) = builder, signature.args[:2]
        if self.kind.layout != "C":
            raise TypeError("kernels take C-contiguous arrays")
        # Loops over lanes are wide enough. This keeps LLVM from unrolling them, which only costs time.
        builder.function.attributes.add("optsize")
        self.array = context.make_array(self.kind)(context, builder, values[0])
        self.shape = cgutils.unpack_tuple(builder, self.array.shape)
        parts = zip(cgutils.unpack_tuple(builder, values[1]), index_kind, strict=True)
        self.index = [context.cast(builder, value, kind, types.intp) for value, kind in parts]

    def offset(self, index: list[Any]) -> Any:
        total = index[0]
        for size, position in zip(self.shape[1:], index[1:], strict=False):
            total = self.builder.add(self.builder.mul(total, size), position)
        return total

    def registers(self, vector: Vector) -> list[Any]:
        """Point to each plane of each row."""
        start = self.builder.bitcast(self.array.data, register_type(self.kind.dtype).as_pointer())
        first = self.builder.mul(self.offset(self.index), cgutils.intp_t(vector.planes))
        start = self.builder.gep(start, [first])
        return [self.builder.gep(start, [cgutils.intp_t(at)]) for at in range(vector.rows * vector.planes)]

    def neighbours(self) -> list[Any]:
        """Point to the two registers' worth of an ordinary complex array that start here."""
        entry = self.builder.gep(self.array.data, [self.offset(self.index)])
        start = self.builder.bitcast(entry, register_type(self.kind.dtype.underlying_float).as_pointer())
        return [start, self.builder.gep(start, [cgutils.intp_t(1)])]

    def across_first_axis(self) -> list[list[Any]]:
        """Point to each lane of each plane. Lanes past the end of the axis repeat its last entry."""
        builder, (first, *rest) = self.builder, self.index
        last = builder.sub(self.shape[0], cgutils.intp_t(1))
        entries = []
        for lane in range(LANES):
            at = builder.add(first, cgutils.intp_t(lane))
            at = builder.select(builder.icmp_signed("<", at, last), at, last)
            entries.append(builder.gep(self.array.data, [self.offset([at, *rest])]))
        if isinstance(self.kind.dtype, types.Complex):
            return [[cgutils.gep_inbounds(builder, entry, 0, plane) for entry in entries] for plane in (0, 1)]
        return [entries]

    def rows_across_first_axis(self) -> list[Any]:
        """Point to a register's worth of the last axis for each lane."""
        register = register_type(getattr(self.kind.dtype, "underlying_float", self.kind.dtype))
        return [self.builder.bitcast(entry, register.as_pointer()) for entry in self.across_first_axis()[0]]


def _loader(rows: int) -> Any:
    def define(typing_context: Any, array: Any, index: Any) -> Any:
        vector = Vector(array.dtype, array.ndim - len(index), rows)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pointers = _Place(context, builder, signature, values).registers(vector)
            return join(builder, [[builder.load(pointer, align=4) for pointer in pointers]])

        return vector(array, index), generate

    return intrinsic(define)


load = _loader(1)
load_tile = _loader(TILE)  # its rows run along the last indexed axis
load_short_tile = _loader(SHORT_TILE)
load_double_tile = _loader(DOUBLE_TILE)


@intrinsic
def store(typing_context: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector or a tile, in the array's precision."""
    if vector.planes != array.ndim - len(index):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointers = _Place(context, builder, signature, values).registers(vector)
        for pointer, plane in zip(pointers, cgutils.unpack_tuple(builder, values[2]), strict=True):
            builder.store(convert(builder, plane, register_type(array.dtype)), pointer, align=4)

    return types.void(array, index, vector), generate


@intrinsic
def as_in(typing_context: Any, array: Any, vector: Any) -> Any:
    """Convert the vector to the array's precision."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        planes = cgutils.unpack_tuple(builder, values[1])
        return join(builder, [[convert(builder, plane, register_type(array.dtype)) for plane in planes]])

    return Vector(array.dtype, vector.planes, vector.rows)(array, vector), generate


@inlined
def add_to(array: np.ndarray, index: tuple[int, ...], vector: Any) -> None:
    store(array, index, load(array, index) + vector)


@inlined
def take(array: np.ndarray, index: tuple[int, ...]) -> Any:
    """Load a sum, and leave zero for the next one."""
    total = load(array, index)
    store(array, index, zero_like(total))
    return total


def _prefetcher(rows: int) -> Any:
    def define(typing_context: Any, array: Any, index: Any) -> Any:
        vector = Vector(array.dtype, array.ndim - len(index), rows)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            word = cgutils.int32_t
            kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
            hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
            place = _Place(context, builder, signature, values)
            pointers = place.registers(vector) if vector.planes else place.neighbours()
            for pointer in pointers[:: _CACHE_LINE // (4 * LANES)]:
                builder.call(hint, [builder.bitcast(pointer, cgutils.voidptr_t), word(0), word(2), word(1)])

        return types.void(array, index), generate

    return intrinsic(define)


# These start to bring a vector or a tile into the cache. They are hints, so the index may lie past the end.
# `prefetch` also takes the place that `load_interleaved` would read.
prefetch, prefetch_tile, prefetch_short_tile = _prefetcher(1), _prefetcher(TILE), _prefetcher(SHORT_TILE)


def _spreader(rows: int) -> Any:
    def define(typing_context: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            place = _Place(context, builder, signature, values)
            start = builder.gep(place.array.data, [place.offset(place.index)])
            numbers = [builder.load(builder.gep(start, [cgutils.intp_t(row)])) for row in range(rows)]
            return join(builder, [[splat(builder, number)] for number in numbers])

        return Vector(array.dtype, 1, rows)(array, index), generate

    return intrinsic(define)


# These give a tile of neighbouring numbers of an ordinary array, each filling a row.
spread, short_spread, repeat = _spreader(TILE), _spreader(SHORT_TILE), _spreader(1)


@intrinsic
def load_interleaved(typing_context: Any, array: Any, index: Any) -> Any:
    """Load LANES neighbours along the last axis of an ordinary complex array."""
    vector = Vector(array.dtype.underlying_float, 2, 1)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _Place(context, builder, signature, values).neighbours()
        low, high = (builder.load(pointer, align=4) for pointer in pointers)
        return join(builder, [[shuffle(builder, low, high, list(range(at, 2 * LANES, 2))) for at in (0, 1)]])

    return vector(array, index), generate


@intrinsic
def store_interleaved(typing_context: Any, array: Any, index: Any, vector: Any) -> Any:
    """Do the reverse of `load_interleaved`."""
    order = [at // 2 + at % 2 * LANES for at in range(2 * LANES)]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        (planes,) = split(builder, values[2], vector)
        for half, pointer in enumerate(_Place(context, builder, signature, values).neighbours()):
            builder.store(
                shuffle(builder, planes[0], planes[1], order[half * LANES :][:LANES]), pointer, align=4
            )

    return types.void(array, index, vector), generate


@intrinsic
def gather(typing_context: Any, array: Any, index: Any) -> Any:
    """Load a vector from an ordinary array, along its first axis from the indexed entry on."""
    dtype = getattr(array.dtype, "underlying_float", array.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        planes = []
        for pointers in _Place(context, builder, signature, values).across_first_axis():
            plane = register_type(dtype)(None)
            for lane, pointer in enumerate(pointers):
                plane = builder.insert_element(plane, builder.load(pointer), cgutils.int32_t(lane))
            planes.append(plane)
        return join(builder, [planes])

    return Vector(dtype, 1 if dtype == array.dtype else 2, 1)(array, index), generate


@intrinsic
def scatter(typing_context: Any, array: Any, index: Any, vector: Any) -> Any:
    """Do the reverse of `gather`. Lanes past the end are lost."""
    wanted = register_type(getattr(array.dtype, "underlying_float", array.dtype))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        targets = _Place(context, builder, signature, values).across_first_axis()
        for pointers, plane in zip(targets, split(builder, values[2], vector)[0], strict=True):
            plane = convert(builder, plane, wanted)
            for lane in reversed(range(LANES)):  # the last entry's own lane is written after its repeats
                builder.store(builder.extract_element(plane, cgutils.int32_t(lane)), pointers[lane])

    return types.void(array, index, vector), generate


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Exchange rows and lanes: first within squares of four, where shuffles are cheap, then the squares."""

    def zipped(rows: list[Any], unit: int, span: int) -> list[Any]:
        """Transpose the rows as units of so many lanes, within each span of lanes."""
        half = len(rows) // 2
        low = [
            lane // span * span + lane % span // (2 * unit) * unit + lane % unit + lane // unit % 2 * LANES
            for lane in range(LANES)
        ]
        orders = low, [lane + span // 2 for lane in low]
        for _ in range(half.bit_length()):
            rows = [
                shuffle(builder, rows[at], rows[at + half], order) for at in range(half) for order in orders
            ]
        return rows

    squares = [zipped(rows[at : at + 4], 1, 4) for at in range(0, LANES, 4)]
    columns = [zipped(list(column), 4, LANES) for column in zip(*squares, strict=True)]
    return [row for square in zip(*columns, strict=True) for row in square]


@intrinsic
def load_transposed(typing_context: Any, array: Any, index: Any) -> Any:
    """Load LANES neighbouring real vectors, with rows and lanes exchanged."""
    square = Vector(array.dtype, 1, LANES)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _Place(context, builder, signature, values).registers(square)
        return join(builder, [_transposed(builder, [builder.load(pointer, align=4) for pointer in pointers])])

    return square(array, index), generate


def _square(array: Any) -> Vector:
    """Give the type of the tile whose lanes each hold LANES real numbers of an ordinary array."""
    dtype = getattr(array.dtype, "underlying_float", array.dtype)
    planes = 1 if dtype == array.dtype else 2
    return Vector(dtype, planes, LANES // planes)


@intrinsic
def _gather_square(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _Place(context, builder, signature, values).rows_across_first_axis()
        return join(builder, [_transposed(builder, [builder.load(pointer, align=4) for pointer in pointers])])

    return _square(array)(array, index), generate


@intrinsic
def _scatter_square(typing_context: Any, array: Any, index: Any, lanes: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        source = types.void(lanes, at)
        pointers = _Place(context, builder, source, values[2:]).registers(_square(array))
        rows = _transposed(builder, [builder.load(pointer, align=4) for pointer in pointers])
        targets = _Place(context, builder, signature, values).rows_across_first_axis()
        for lane in reversed(range(LANES)):  # as in `scatter`
            builder.store(rows[lane], targets[lane], align=4)

    return types.void(array, index, lanes, at), generate


@subroutine
def gather_row(lanes: np.ndarray, array: np.ndarray, index: tuple[int, ...], start: int, stop: int) -> None:
    """Fill lanes[j - start] with `gather(array, (*index, j))` for j in range(start, stop)."""
    step = LANES // (lanes.ndim - 1)
    whole = stop - (stop - start) % step
    for j in range(start, whole, step):
        store(lanes, (j - start,), _gather_square(array, (*index, j)))
    for j in range(whole, stop):
        store(lanes, (j - start,), gather(array, (*index, j)))


@subroutine
def scatter_row(array: np.ndarray, index: tuple[int, ...], lanes: np.ndarray) -> None:
    """Fill the last axis of an ordinary array from lanes of its precision: the reverse of `gather_row`."""
    step, count = LANES // (lanes.ndim - 1), array.shape[-1]
    whole = count - count % step
    for j in range(0, whole, step):
        _scatter_square(array, (*index, j), lanes, (j,))
    for j in range(whole, count):
        scatter(array, (*index, j), load(lanes, (j,)))
