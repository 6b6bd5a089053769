"""Weighted sums over frames or frequencies, which are most of the work of ILRMA, WPE and the cACGMM.

Each has the form sums[k] += sum over j of term(j) * weights[k, j]. A block of the sums stays in registers
while j runs, so the loop stores nothing, and each term serves the whole block. Every lane adds its terms in
the order of j, so the result depends neither on the size of a block nor on the number of lanes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rcscme.kernels.jit import inlined, subroutine
from rcscme.kernels.lanes import as_in, load, prefetch, store, take
from rcscme.kernels.vector import (
    LANES,
    SUM_REGISTERS,
    Arithmetic,
    Row,
    abs2,
    conj,
    convert,
    imag,
    pair,
    real,
    register_type,
    splat,
    split,
)

# Covariances are summed in runs of this many frames, which limits their rounding and fits the L1 cache.
RUN = 32

_index = cgutils.intp_t


@intrinsic
def add_weighted(
    typing_context: Any, sums: Any, weights: Any, start: Any, stop: Any, term: Any, operands: Any
) -> Any:
    """Add term(j, *operands) * conj(weights[k, j]) to each sums[k], for j in range(start, stop).

    `sums` is contiguous complex lanes, and `term` an `inlined` function that gives one in their precision.
    `weights` is an ordinary array, real lanes or complex lanes. Complex lanes may have any strides.
    The rows of the others must be contiguous.
    """
    call = term.get_call_type(typing_context, (types.intp, *operands), {})
    register = register_type(sums.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        totals = context.make_array(sums)(context, builder, values[0])
        table = context.make_array(weights)(context, builder, values[1])
        first, last = (context.cast(builder, values[at], signature.args[at], types.intp) for at in (2, 3))

        def add_block(offset: Any, size: int) -> None:
            slots = [[cgutils.alloca_once_value(builder, register(None)) for _ in "ri"] for _ in range(size)]
            with cgutils.for_range(builder, last, start=first) as loop:
                arguments = [loop.index, *cgutils.unpack_tuple(builder, values[5])]
                result = context.get_function(term, call)(builder, arguments)
                (value,) = split(builder, result, call.return_type)
                for at, slot in enumerate(slots):
                    weight = _conjugate(builder, weights, table, builder.add(offset, _index(at)), loop.index)
                    factor = [convert(builder, plane, register) for plane in weight]
                    total = Arithmetic(builder).multiply_add(factor, value, list(map(builder.load, slot)))
                    for plane, place in zip(total, slot, strict=True):
                        builder.store(plane, place)
                body = builder.block
            _keep_rolled(builder.module, body.terminator)
            registers = builder.bitcast(totals.data, register.as_pointer())
            for at, place in enumerate(plane for slot in slots for plane in slot):
                target = builder.gep(registers, [builder.add(builder.add(offset, offset), _index(at))])
                total = builder.fadd(builder.load(target, align=4), builder.load(place))
                builder.store(total, target, align=4)

        registers_per_sum = 2 * sums.dtype.bitwidth // 32
        count = builder.extract_value(totals.shape, 0)
        _in_blocks(builder, count, SUM_REGISTERS // registers_per_sum, add_block)

    return types.void(sums, weights, start, stop, term, operands), generate


def _conjugate(builder: Any, kind: Any, table: Any, k: Any, j: Any) -> Row:
    """Load conj(table[k, j])."""
    planes, (down, along, *_) = kind.ndim - 2, cgutils.unpack_tuple(builder, table.strides)
    if planes < 2 or kind.layout == "C":
        along = _index(max(planes * LANES, 1) * kind.dtype.bitwidth // 8)
    start = builder.bitcast(table.data, cgutils.voidptr_t)
    entry = builder.gep(builder.gep(start, [builder.mul(k, down)]), [builder.mul(j, along)])
    if not planes:
        return [splat(builder, builder.load(builder.bitcast(entry, table.data.type)))]
    entry = builder.bitcast(entry, register_type(kind.dtype).as_pointer())
    first, *rest = (builder.load(builder.gep(entry, [_index(at)]), align=4) for at in range(planes))
    return [first, *map(builder.fneg, rest)]


def _keep_rolled(module: Any, branch: Any) -> None:
    """Tell LLVM not to unroll the loop that this branch closes, which would only cost time to compile."""
    hint = module.add_metadata(["llvm.loop.unroll.disable"])
    loop = ir.MDValue(module, [], name=str(len(module.metadata)))
    loop.operands = (loop, hint)  # LLVM knows a loop's node by its reference to itself
    branch.set_metadata("llvm.loop", loop)


def _in_blocks(builder: Any, count: Any, largest: int, emit: Callable[[Any, int], None]) -> None:
    """Cover range(count) with the fewest blocks; the last two share evenly. Each size gets its own code."""
    done = cgutils.alloca_once_value(builder, _index(0))
    choose, end = builder.append_basic_block("choose"), builder.append_basic_block("end")
    builder.branch(choose)
    builder.position_at_end(choose)
    offset, most = builder.load(done), _index(largest)
    left = builder.sub(count, offset)
    half = builder.ashr(builder.add(left, _index(1)), _index(1))
    shared = builder.select(builder.icmp_signed(">", half, most), most, half)
    size = builder.select(builder.icmp_signed(">", left, most), shared, left)
    builder.store(builder.add(offset, size), done)
    switch = builder.switch(size, end)
    for case in range(1, largest + 1):
        block = builder.append_basic_block(f"block_of_{case}")
        switch.add_case(_index(case), block)
        builder.position_at_end(block)
        emit(offset, case)
        builder.branch(choose)
    builder.position_at_end(end)


@inlined
def weighted_frame(j: int, x: np.ndarray, a: int, weights: np.ndarray, like: np.ndarray) -> Any:
    """Give the term w x_a, in the precision of the array `like`."""
    return as_in(like, load(x, (a, j))) * load(weights, (j,))


@subroutine
def add_covariance(total: np.ndarray, x: np.ndarray, weights: np.ndarray, start: int, stop: int) -> None:
    """Add w x x^H over frames of (channel, frame) lanes to `total`, on and below its diagonal."""
    for a in range(len(x)):
        add_weighted(total[a, : a + 1], x, start, stop, weighted_frame, (x, a, weights, total))


@inlined
def _powers(j: int, y: np.ndarray, a: int, b: int, like: np.ndarray) -> Any:
    return pair(abs2(as_in(like, load(y, (a, j)))), abs2(as_in(like, load(y, (b, j)))))


@inlined
def _product(j: int, y: np.ndarray, a: int, b: int, ahead: int, like: np.ndarray) -> Any:
    prefetch(y, (ahead, j))  # arithmetic dominates this loop, so it has time to fetch what follows y
    return as_in(like, load(y, (a, j))) * conj(load(y, (b, j)))


@subroutine
def add_products(
    sums: np.ndarray, count: int, y: np.ndarray, weights: np.ndarray, start: int, stop: int
) -> None:
    """Add weights[n] y y^H over frames of (channel, frame) lanes to sums[:, :, n], for n in range(count).

    With several weights this costs less than `add_covariance`. Only the lower triangle is kept. Its diagonal
    is real, so an even entry holds the next as its imaginary part. `take_product` undoes that.
    """
    channels = ahead = len(y)
    for a in range(channels):
        for b in range(a):
            add_weighted(sums[a, b, :count], weights, start, stop, _product, (y, a, b, ahead, sums))
            ahead = min(ahead + 1, 2 * channels - 1)
    for a in range(0, channels, 2):
        squared = (y, a, min(a + 1, channels - 1), sums)
        add_weighted(sums[a, a, :count], weights, start, stop, _powers, squared)


@inlined
def take_product(sums: np.ndarray, a: int, b: int, n: int) -> Any:
    """Take an entry that `add_products` has summed. The rows must be taken in order."""
    total = take(sums, (a, b, n))
    if b < a or a % 2:
        return total
    if a + 1 < len(sums):
        store(sums, (a + 1, a + 1, n), pair(imag(total), 0))
    return pair(real(total), 0)
