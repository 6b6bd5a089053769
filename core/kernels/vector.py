"""A SIMD value for numba: LANES real or complex numbers, or a tile of several such rows.

Arithmetic works lane by lane, and scalars and single rows broadcast as in NumPy. The code is generic LLVM,
and only the sizes below depend on the processor. No kernel lets them change the order of a sum. `lanes`
moves these values to and from arrays.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils, typing
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


def _has_avx512() -> bool:
    """Say whether numba compiles for AVX-512. It keeps its cache apart by the same features."""
    features = config.CPU_FEATURES
    return "+avx512f" in (binding.get_host_cpu_features().flatten() if features is None else features)


# AVX-512 has 32 registers of 16 lanes. AVX2 has 16 of 8 lanes, and so has Arm, with its registers in pairs.
LANES, _REGISTERS = (16, 32) if _has_avx512() else (8, 16)
TILE = 8  # rows in a tile: enough independent sums to hide the latency of a multiply-add
SHORT_TILE = _REGISTERS // 4  # rows in a tile of complex sums, which takes half of the registers
DOUBLE_TILE = SHORT_TILE // 2  # the same in double precision
SUM_REGISTERS = _REGISTERS * 5 // 8  # for a block of weighted sums; the rest hold its operands
_RECIPROCAL_BITS = 0x7EF311C7  # less the bits of a float32, this is nearly its reciprocal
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


class Arithmetic(NamedTuple):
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
        """Find 1 / a for positive float32, by Newton's method from a guess that is within 5.1 %.

        A division is slower, and a processor's own estimate differs between makers.
        """
        builder, floats, words = self.builder, a[0].type, ir.VectorType(ir.IntType(32), LANES)
        guess = builder.sub(words([_RECIPROCAL_BITS] * LANES), builder.bitcast(a[0], words))
        x, minus_a, one = [builder.bitcast(guess, floats)], [builder.fneg(a[0])], [floats([1] * LANES)]
        x = self.multiply_add(x, self.multiply_add(minus_a, x, one), x)
        error = self.multiply_add(minus_a, x, one)
        return self.multiply_add(x, self.multiply_add(error, error, error), x)

    def maximum(self, a: Row, b: Row) -> Row:
        return [self.builder.select(self.builder.fcmp_ordered(">", *a, *b), *a, *b)]

    def minimum(self, a: Row, b: Row) -> Row:
        return [self.builder.select(self.builder.fcmp_ordered("<", *a, *b), *a, *b)]

    def sqrt(self, a: Row) -> Row:
        return [self.call("sqrt", *a)]

    def log(self, a: Row) -> Row:
        """Take the log of positive float32 m 2^e as e log 2 + 2 atanh((m - 1) / (m + 1)), in all lanes."""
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

    def imag(self, a: Row) -> Row:
        return a[1:]

    def abs2(self, a: Row) -> Row:
        return self.multiply_add(a[:1], a[:1], self.multiply(a[1:], a[1:]))

    def squared_parts(self, a: Row) -> Row:
        """Square each plane, rounded before any sum as in NumPy."""
        return [self.call("arithmetic.fence", self.builder.fmul(plane, plane)) for plane in a]

    def plus_abs2(self, a: Row, b: Row) -> Row:
        return self.multiply_add(b[:1], b[:1], self.multiply_add(b[1:], b[1:], a))

    def zero_like(self, a: Row) -> Row:
        return [plane.type(None) for plane in a]


def _common(*kinds: Any) -> Vector | None:
    """Give the type of a result. Scalars take on the precision of the vectors."""
    vectors = [kind for kind in kinds if isinstance(kind, Vector)]
    if not vectors or not all(isinstance(kind, Vector | types.Float | types.Integer) for kind in kinds):
        return None
    return Vector(*(max(getattr(kind, name) for kind in vectors) for name in ("dtype", "planes", "rows")))


def _broadcast(context: Any, builder: Any, kinds: Any, values: Any) -> list[tuple[Row, ...]]:
    """Give, for each row of the result, that row of every operand."""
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
        return join(builder, [operation(Arithmetic(builder), *operands) for operands in rows])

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


_binary(Arithmetic.add, operator.add, operator.iadd)
_binary(Arithmetic.subtract, operator.sub, operator.isub)
_binary(Arithmetic.multiply, operator.mul, operator.imul)
_binary(Arithmetic.divide, operator.truediv)
reciprocal = _unary(Arithmetic.reciprocal)
sqrt = _unary(Arithmetic.sqrt)
log = _unary(Arithmetic.log)
times_i = _unary(Arithmetic.times_i)
conj = _unary(Arithmetic.conj)
real = _unary(Arithmetic.real, planes=1)
imag = _unary(Arithmetic.imag, planes=1)
abs2 = _unary(Arithmetic.abs2, planes=1)
squared_parts = _unary(Arithmetic.squared_parts)
zero_like = _unary(Arithmetic.zero_like)


@intrinsic
def maximum(typing_context: Any, a: Any, b: Any) -> Any:
    """Give the larger of two real values, or `b` if `a` is not a number."""
    return typing.signature(_common(a, b), a, b), _row_by_row(Arithmetic.maximum)


@intrinsic
def minimum(typing_context: Any, a: Any, b: Any) -> Any:
    return typing.signature(_common(a, b), a, b), _row_by_row(Arithmetic.minimum)


@intrinsic
def pair(typing_context: Any, a: Any, b: Any) -> Any:
    """Give a + ib, which lets two real sums share their weights."""
    common: Any = _common(a, b)
    return Vector(common.dtype, 2, common.rows)(a, b), _row_by_row(lambda _, first, second: first + second)


@intrinsic
def multiply_add(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """Give a * b + c, in four instructions where all are complex."""
    return typing.signature(_common(a, b, c), a, b, c), _row_by_row(Arithmetic.multiply_add)


@intrinsic
def plus_abs2(typing_context: Any, a: Any, b: Any) -> Any:
    """Give a + |b|^2, in two instructions."""
    common: Any = _common(a, b)
    return Vector(common.dtype, 1, common.rows)(a, b), _row_by_row(Arithmetic.plus_abs2)


@intrinsic
def dot(typing_context: Any, a: Any, b: Any) -> Any:
    """Sum a * b over the rows of a tile."""
    common: Any = _common(a, b)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arithmetic = Arithmetic(builder)
        first, *rest = _broadcast(context, builder, signature.args, values)
        total = arithmetic.multiply(*first)
        for left, right in rest:
            total = arithmetic.multiply_add(left, right, total)
        return join(builder, [total])

    return Vector(common.dtype, common.planes, 1)(a, b), generate
