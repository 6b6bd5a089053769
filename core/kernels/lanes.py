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

from rcscme.kernels.jit import inlined
from rcscme.kernels.vector import (
    LANES,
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
    """How many vectors hold `count` values."""
    return -(-count // LANES)


def zeros(*shape: int, dtype: Any = np.float32) -> np.ndarray:
    """An array of lanes that starts on a cache line. That is faster, and changes no result."""
    kind = np.dtype(dtype)
    shape = (*shape, 2, LANES) if kind.kind == "c" else (*shape, LANES)
    part = np.dtype(kind.char.lower())
    spare = np.zeros(math.prod(shape) * part.itemsize + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, part, spare, -spare.ctypes.data % _CACHE_LINE)


def flat(lanes: np.ndarray) -> np.ndarray:
    """Real lanes as an ordinary array, whose last axis takes in the axis of groups."""
    return lanes.reshape(*lanes.shape[:-2], -1)


class _Place:
    """An indexed position in an array, while code is generated."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.builder, (self.kind, index_kind) = builder, signature.args[:2]
        if self.kind.layout != "C":
            raise TypeError("kernels take C-contiguous arrays")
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
        """Pointers to each plane of each row."""
        start = self.builder.bitcast(self.array.data, register_type(self.kind.dtype).as_pointer())
        first = self.builder.mul(self.offset(self.index), cgutils.intp_t(vector.planes))
        start = self.builder.gep(start, [first])
        return [self.builder.gep(start, [cgutils.intp_t(at)]) for at in range(vector.rows * vector.planes)]

    def across_first_axis(self) -> list[list[Any]]:
        """Pointers to each lane of each plane. Lanes past the end of the axis repeat its last entry."""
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
    """The vector in the array's precision."""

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


@intrinsic
def prefetch_tile(typing_context: Any, array: Any, index: Any) -> Any:
    """Start to bring a tile into the cache. A hint only, so the index may lie past the end."""
    tile = Vector(array.dtype, array.ndim - len(index), TILE)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        word = cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for pointer in _Place(context, builder, signature, values).registers(tile):
            builder.call(prefetch, [builder.bitcast(pointer, cgutils.voidptr_t), word(0), word(2), word(1)])

    return types.void(array, index), generate


@intrinsic
def spread(typing_context: Any, array: Any, index: Any) -> Any:
    """A tile of TILE neighbouring numbers of an ordinary array, each filling a row."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = _Place(context, builder, signature, values)
        start = builder.gep(place.array.data, [place.offset(place.index)])
        numbers = [builder.load(builder.gep(start, [cgutils.intp_t(row)])) for row in range(TILE)]
        return join(builder, [[splat(builder, number)] for number in numbers])

    return Vector(array.dtype, 1, TILE)(array, index), generate


@intrinsic
def gather(typing_context: Any, array: Any, index: Any) -> Any:
    """A vector from an ordinary array, along its first axis from the indexed entry on."""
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
    """The reverse of `gather`. Lanes past the end are lost."""
    wanted = register_type(getattr(array.dtype, "underlying_float", array.dtype))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        targets = _Place(context, builder, signature, values).across_first_axis()
        for pointers, plane in zip(targets, split(builder, values[2], vector)[0], strict=True):
            plane = convert(builder, plane, wanted)
            for lane in reversed(range(LANES)):  # the last entry's own lane is written after its repeats
                builder.store(builder.extract_element(plane, cgutils.int32_t(lane)), pointers[lane])

    return types.void(array, index, vector), generate


@intrinsic
def load_transposed(typing_context: Any, array: Any, index: Any) -> Any:
    """LANES neighbouring real vectors, with rows and lanes exchanged."""
    square, half = Vector(array.dtype, 1, LANES), LANES // 2
    zips = [[start + lane // 2 + lane % 2 * LANES for lane in range(LANES)] for start in (0, half)]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _Place(context, builder, signature, values).registers(square)
        rows = [builder.load(pointer, align=4) for pointer in pointers]
        for _ in range(half.bit_length()):
            rows = [
                shuffle(builder, rows[at], rows[at + half], order) for at in range(half) for order in zips
            ]
        return join(builder, [rows])

    return square(array, index), generate
