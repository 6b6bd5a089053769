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
from rcscme.kernels.lanes import as_in, load
from rcscme.kernels.vector import SUM_REGISTERS, Arithmetic, Row, convert, register_type, splat, split

# Covariances are summed in runs of this many frames, which limits their rounding and fits the L1 cache.
RUN = 32

_index = cgutils.intp_t


@intrinsic
def add_weighted(
    typing_context: Any, sums: Any, weights: Any, start: Any, stop: Any, term: Any, operands: Any
) -> Any:
    """Add term(j, *operands) * conj(weights[k, j]) to each sums[k], for j in range(start, stop).

    `sums` is contiguous complex lanes, and `term` an `inlined` function that gives one in their precision.
    `weights` is an ordinary array, real lanes or complex lanes. Only its rows need be contiguous.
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
    stride = builder.sdiv(builder.extract_value(table.strides, 0), _index(kind.dtype.bitwidth // 8))
    row, planes = builder.gep(table.data, [builder.mul(k, stride)]), kind.ndim - 2
    if not planes:
        return [splat(builder, builder.load(builder.gep(row, [j])))]
    registers = builder.bitcast(row, register_type(kind.dtype).as_pointer())
    entry = builder.gep(registers, [builder.mul(j, _index(planes))])
    real, *imaginary = (builder.load(builder.gep(entry, [_index(at)]), align=4) for at in range(planes))
    return [real, *map(builder.fneg, imaginary)]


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
