"""A SIMD value for numba: LANES real or complex numbers, or a tile of several such rows.

Arithmetic works lane by lane, and scalars and single rows broadcast as in NumPy. The code is generic LLVM,
which maps it to whatever registers the processor has. `lanes` moves these values to and from arrays.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils, typing
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
TILE = 8  # rows in a tile: enough independent sums to hide the latency of a multiply-add
_ROOT_HALF_BITS = 0x3F3504F3  # sqrt(1/2) as a float32

Row = list[Any]  # the LLVM vectors of one row: [real] or [real, imaginary]


class Vector(types.Type):
    def __init__(self, dtype: Any, planes: int, rows: int) -> None:
        self.dtype, self.planes, self.rows = dtype, planes, rows
        super().__init__(f"Vector({dtype}, planes={planes}, rows={rows})")


def register_type(dtype: Any) -> Any:
    return ir.VectorType(ir.FloatType() if dtype == types.float32 else ir.DoubleType(), LANES)


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.ArrayType(register_type(kind.dtype), kind.rows * kind.planes))


def join(builder: Any, rows: list[Row]) -> Any:
    return cgutils.pack_array(builder, [plane for row in rows for plane in row])


def split(builder: Any, value: Any, kind: Vector) -> list[Row]:
    planes = cgutils.unpack_tuple(builder, value)
    return [planes[row * kind.planes : (row + 1) * kind.planes] for row in range(kind.rows)]


def shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), LANES), order))


def splat(builder: Any, scalar: Any) -> Any:
    single = builder.insert_element(ir.VectorType(scalar.type, LANES)(None), scalar, ir.IntType(32)(0))
    return shuffle(builder, single, single, [0] * LANES)


def convert(builder: Any, value: Any, wanted: Any) -> Any:
    if value.type == wanted:
        return value
    narrower = isinstance(getattr(wanted, "element", wanted), ir.FloatType)
    return builder.fptrunc(value, wanted) if narrower else builder.fpext(value, wanted)


class _Arithmetic(NamedTuple):
    """The operations on one row."""

    builder: Any

    def call(self, name: str, *planes: Any) -> Any:
        kind = planes[0].type
        suffix = f"v{LANES}{kind.element.intrinsic_name}"
        signature = ir.FunctionType(kind, [kind] * len(planes))
        function = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.{name}.{suffix}")
        return self.builder.call(function, planes)

    def add(self, a: Row, b: Row) -> Row:
        sums = [self.builder.fadd(x, y, flags=["contract"]) for x, y in zip(a, b, strict=False)]
        return sums + a[len(b) :] + b[len(a) :]

    def subtract(self, a: Row, b: Row) -> Row:
        return self.add(a, [self.builder.fneg(plane) for plane in b])

    def multiply(self, a: Row, b: Row) -> Row:
        a, b = sorted((a, b), key=len)
        product = [self.builder.fmul(a[0], plane, flags=["contract"]) for plane in b]
        return product if len(a) == 1 else self.multiply_add(a[1:], self.times_i(b), product)

    def multiply_add(self, a: Row, b: Row, c: Row) -> Row:
        a, b = sorted((a, b), key=len)
        total = [self.call("fmuladd", a[0], plane, start) for plane, start in zip(b, c, strict=True)]
        return total if len(a) == 1 else self.multiply_add(a[1:], self.times_i(b), total)

    def times_i(self, a: Row) -> Row:
        return [self.builder.fneg(a[1]), a[0]]

    def divide(self, a: Row, b: Row) -> Row:
        (divisor,) = b
        return [self.builder.fdiv(plane, divisor) for plane in a]

    def reciprocal(self, a: Row) -> Row:
        """1 / a for finite, nonzero a. The flags allow a refined estimate, which beats a division."""
        return [self.builder.fdiv(a[0].type([1] * LANES), a[0], flags=["arcp", "ninf", "contract"])]

    def maximum(self, a: Row, b: Row) -> Row:
        return [self.builder.select(self.builder.fcmp_ordered(">", *a, *b), *a, *b)]

    def minimum(self, a: Row, b: Row) -> Row:
        return [self.builder.select(self.builder.fcmp_ordered("<", *a, *b), *a, *b)]

    def sqrt(self, a: Row) -> Row:
        return [self.call("sqrt", *a)]

    def log(self, a: Row) -> Row:
        """Of positive float32 m 2^e: e log 2 + 2 atanh((m - 1) / (m + 1)). LLVM's own goes lane by lane."""
        builder, floats, words = self.builder, a[0].type, ir.VectorType(ir.IntType(32), LANES)
        bits, shift = builder.bitcast(a[0], words), words([23] * LANES)
        exponent = builder.ashr(builder.sub(bits, words([_ROOT_HALF_BITS] * LANES)), shift)
        m = [builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), floats)]
        one, ln2, *series = ([floats([value] * LANES)] for value in (1, math.log(2), 2 / 7, 2 / 5, 2 / 3, 2))
        z = self.divide(self.subtract(m, one), self.add(m, one))
        square = self.multiply(z, z)
        total = functools.reduce(lambda part, term: self.multiply_add(part, square, term), series)
        return self.multiply_add([builder.sitofp(exponent, floats)], ln2, self.multiply(total, z))

    def conj(self, a: Row) -> Row:
        return [a[0], self.builder.fneg(a[1])]

    def real(self, a: Row) -> Row:
        return a[:1]

    def abs2(self, a: Row) -> Row:
        return self.multiply_add(a[:1], a[:1], self.multiply(a[1:], a[1:]))

    def zero_like(self, a: Row) -> Row:
        return [plane.type(None) for plane in a]


def _common(*kinds: Any) -> Vector | None:
    """The type of a result. Scalars take on the precision of the vectors."""
    vectors = [kind for kind in kinds if isinstance(kind, Vector)]
    if not vectors or not all(isinstance(kind, Vector | types.Float | types.Integer) for kind in kinds):
        return None
    return Vector(*(max(getattr(kind, name) for kind in vectors) for name in ("dtype", "planes", "rows")))


def _broadcast(context: Any, builder: Any, kinds: Any, values: Any) -> list[tuple[Row, ...]]:
    """For each row of the result, that row of every operand."""
    common: Any = _common(*kinds)
    operands = []
    for kind, value in zip(kinds, values, strict=True):
        if isinstance(kind, Vector):
            wanted = register_type(common.dtype)
            rows = [[convert(builder, plane, wanted) for plane in row] for row in split(builder, value, kind)]
        else:
            rows = [[splat(builder, context.cast(builder, value, kind, common.dtype))]]
        operands.append(rows * (common.rows // len(rows)))
    return list(zip(*operands, strict=True))


def _row_by_row(operation: Callable[..., Row]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows = _broadcast(context, builder, signature.args, values)
        return join(builder, [operation(_Arithmetic(builder), *operands) for operands in rows])

    return generate


def _binary(operation: Callable[..., Row], *functions: Any) -> None:
    for function in functions:
        type_callable(function)(lambda context: lambda a, b: _common(a, b))
        for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(function, *kinds)(_row_by_row(operation))


def _unary(operation: Callable[..., Row], planes: int | None = None) -> Any:
    def define(typing_context: Any, a: Any) -> Any:
        return Vector(a.dtype, planes or a.planes, a.rows)(a), _row_by_row(operation)

    return intrinsic(define)


_binary(_Arithmetic.add, operator.add, operator.iadd)
_binary(_Arithmetic.subtract, operator.sub, operator.isub)
_binary(_Arithmetic.multiply, operator.mul, operator.imul)
_binary(_Arithmetic.divide, operator.truediv)
reciprocal = _unary(_Arithmetic.reciprocal)
sqrt = _unary(_Arithmetic.sqrt)
log = _unary(_Arithmetic.log)
conj = _unary(_Arithmetic.conj)
real = _unary(_Arithmetic.real, planes=1)
abs2 = _unary(_Arithmetic.abs2, planes=1)
zero_like = _unary(_Arithmetic.zero_like)


@intrinsic
def maximum(typing_context: Any, a: Any, b: Any) -> Any:
    """The larger of two real values, or `b` if `a` is not a number."""
    return typing.signature(_common(a, b), a, b), _row_by_row(_Arithmetic.maximum)


@intrinsic
def minimum(typing_context: Any, a: Any, b: Any) -> Any:
    return typing.signature(_common(a, b), a, b), _row_by_row(_Arithmetic.minimum)


@intrinsic
def multiply_add(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, in four instructions where all are complex."""
    return typing.signature(_common(a, b, c), a, b, c), _row_by_row(_Arithmetic.multiply_add)


@intrinsic
def dot(typing_context: Any, a: Any, b: Any) -> Any:
    """The sum of a * b over the rows of a tile."""
    common: Any = _common(a, b)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arithmetic = _Arithmetic(builder)
        first, *rest = _broadcast(context, builder, signature.args, values)
        total = arithmetic.multiply(*first)
        for left, right in rest:
            total = arithmetic.multiply_add(left, right, total)
        return join(builder, [total])

    return Vector(common.dtype, common.planes, 1)(a, b), generate
