"""Flush denormal numbers to zero for a while.

Variances and NMF factors decay toward zero, and x86 processors take many times as long over denormals.
"""

import platform
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rcscme.kernels.jit import kernel

_FLUSH = 0x8040  # the flush-to-zero and denormals-are-zero bits of the MXCSR register
X86 = platform.machine().lower() in ("x86_64", "amd64")


@contextmanager
def flushed() -> Iterator[None]:
    """Flush denormals in the calling thread, and restore its earlier mode afterwards."""
    before = _set_mode(_FLUSH)
    try:
        yield
    finally:
        _set_mode(before)


@kernel
def _set_mode(bits: int) -> int:
    return _exchange(bits)


@intrinsic
def _exchange(typing_context: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not X86:
            return arguments[0]
        word = ir.IntType(32)
        slot = cgutils.alloca_once(builder, word)
        kind = ir.FunctionType(ir.VoidType(), [slot.type])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse.stmxcsr"), [slot])
        before = builder.load(slot)
        builder.store(builder.or_(builder.and_(before, word(~_FLUSH)), arguments[0]), slot)
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse.ldmxcsr"), [slot])
        return builder.and_(before, word(_FLUSH))

    return types.int32(types.int32), generate
