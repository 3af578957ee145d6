"""A SIMD vector type for Numba, with a spectrum in each lane.

Left to itself, LLVM keeps the state of a recursion across spectra in memory. As explicit vectors
it stays in registers. LLVM splits a vector to fit whichever CPU it compiles for.
This module is also the `xp` that the mathematics sees inside a kernel.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Context: TypeAlias = Any  # Numba's typing and target contexts have no public type
Emitter: TypeAlias = Callable[..., ir.Value]
#: What an intrinsic returns: its signature, and what writes its code.
Definition: TypeAlias = tuple[object, Emitter] | None

INT32 = ir.IntType(32)
_FUSE = ("contract", "nsz")


class Lanes(types.Type):
    def __init__(self, dtype: types.Type, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype}, {width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Context, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.width))


def _emitting(emit: Emitter) -> Emitter:
    """For code that needs only the builder and the arguments."""
    return lambda context, builder, signature, args: emit(builder, *args)


def shuffle(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, picks: Sequence[int]) -> ir.Value:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(INT32, len(picks)), list(picks)))


def call_llvm(builder: ir.IRBuilder, name: str, result: ir.Type, *args: ir.Value) -> ir.Value:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
    return builder.call(function, args)


def _constant(like: ir.Value, value: float) -> ir.Value:
    return ir.Constant(like.type, [float(value)] * like.type.count)


def _multiply_add(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
    return builder.fadd(builder.fmul(a, b, flags=_FUSE), c, flags=_FUSE)


def _broadcast(
    context: Context, builder: ir.IRBuilder, value: ir.Value, kind: types.Type, lanes: Lanes
) -> ir.Value:
    if isinstance(kind, Lanes):
        return value
    scalar = context.cast(builder, value, kind, lanes.dtype)
    empty = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    first = builder.insert_element(empty, scalar, INT32(0))
    return shuffle(builder, first, empty, [0] * lanes.width)


def _define_binary(function: object, emit: Emitter, gives_flags: bool = False) -> None:
    def lanes_among(*kinds: types.Type) -> Lanes | None:
        return next((kind for kind in kinds if isinstance(kind, Lanes)), None)

    def typer(left: types.Type, right: types.Type) -> Lanes | None:
        lanes = lanes_among(left, right)
        return Lanes(types.boolean, lanes.width) if lanes and gives_flags else lanes

    def lower(
        context: Context, builder: ir.IRBuilder, signature: Context, args: Sequence[ir.Value]
    ) -> ir.Value:
        lanes = lanes_among(*signature.args)
        assert lanes is not None
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_broadcast(context, builder, *pair, lanes) for pair in pairs))

    type_callable(function)(lambda context: typer)
    for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(function, *kinds)(lower)


def _define_unary(function: object, emit: Emitter) -> None:
    type_callable(function)(lambda context: lambda x: x if isinstance(x, Lanes) else None)
    lower_builtin(function, Lanes)(_emitting(emit))


def _define_operators() -> None:
    arithmetic = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
    for name, instruction in arithmetic.items():
        _define_binary(
            getattr(operator, name),
            lambda builder, a, b, op=instruction: getattr(builder, op)(a, b, flags=_FUSE),
        )
    for name, symbol in (("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "==")):
        _define_binary(
            getattr(operator, name),
            lambda builder, a, b, op=symbol: builder.fcmp_ordered(op, a, b),
            gives_flags=True,
        )
    _define_binary(operator.and_, lambda builder, a, b: builder.and_(a, b))
    _define_binary(operator.or_, lambda builder, a, b: builder.or_(a, b))
    _define_unary(operator.neg, lambda builder, x: builder.fneg(x))
    _define_unary(operator.invert, lambda builder, x: builder.not_(x))


_define_operators()


def _elementwise(name: str) -> Emitter:
    def emit(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
        full_name = f"llvm.{name}.v{x.type.count}{x.type.element.intrinsic_name}"
        return call_llvm(builder, full_name, x.type, x)

    return _emitting(emit)


@intrinsic
def abs(typing: Context, x: Lanes) -> Definition:
    return x(x), _elementwise("fabs")


@intrinsic
def sqrt(typing: Context, x: Lanes) -> Definition:
    return x(x), _elementwise("sqrt")


@intrinsic
def ones_like(typing: Context, x: Lanes) -> Definition:
    return x(x), _emitting(lambda builder, value: _constant(value, 1))


def _exp_series(degree: int) -> list[float]:
    """exp(r) for |r| ≤ log(2)/2: Taylor's series, shortened in Chebyshev's basis."""
    taylor = np.polynomial.Polynomial([1 / math.factorial(power) for power in range(18)])
    shortened = taylor.convert([-0.3466, 0.3466], np.polynomial.Chebyshev).cutdeg(degree)
    return [1.0, *shortened.convert(kind=np.polynomial.Polynomial).coef[1:]]


@intrinsic
def exp(typing: Context, x: Lanes) -> Definition:
    """exp(x) = 2**k exp(r), with a series in r. The rules keep x from overflowing it."""
    bits = x.dtype.bitwidth
    mantissa, bias, limit, degree = (52, 1023, 700, 9) if bits == 64 else (23, 127, 80, 6)

    def emit(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        integers = ir.VectorType(ir.IntType(bits), x.width)
        least = _constant(value, -limit)
        value = builder.select(builder.fcmp_ordered("<", value, least), least, value)
        # Adding this rounds to an integer, and leaves k + bias in the lowest bits.
        shifter = _constant(value, 1.5 * 2**mantissa + bias)
        shifted = _multiply_add(builder, value, _constant(value, 1 / math.log(2)), shifter)
        k = builder.fsub(shifted, shifter)
        r = _multiply_add(builder, k, _constant(value, -math.log(2)), value)
        series, *lower = (_constant(value, term) for term in reversed(_exp_series(degree)))
        for term in lower:
            series = _multiply_add(builder, series, r, term)
        shift = ir.Constant(integers, [mantissa] * x.width)
        scale = builder.shl(builder.bitcast(shifted, integers), shift)
        return builder.fmul(series, builder.bitcast(scale, value.type))

    return x(x), _emitting(emit)


@intrinsic
def where(typing: Context, flags: Lanes, a: types.Type, b: types.Type) -> Definition:
    lanes = next((kind for kind in (a, b) if isinstance(kind, Lanes)), None)
    if lanes is None:
        return None

    def emit(
        context: Context, builder: ir.IRBuilder, _: object, args: Sequence[ir.Value]
    ) -> ir.Value:
        pairs = zip(args[1:], (a, b), strict=True)
        return builder.select(args[0], *(_broadcast(context, builder, *p, lanes) for p in pairs))

    return lanes(flags, a, b), emit


@intrinsic
def merged(typing: Context, flags: Lanes, a: Lanes, b: Lanes) -> Definition:
    """`where`, which the compiler will not turn into a masked store. Those are slow in AVX2."""

    def emit(builder: ir.IRBuilder, chosen: ir.Value, x: ir.Value, y: ir.Value) -> ir.Value:
        name = f"llvm.arithmetic.fence.v{a.width}{x.type.element.intrinsic_name}"
        return call_llvm(builder, name, x.type, builder.select(chosen, x, y))

    return a(flags, a, b), _emitting(emit)


def _by_field(
    builder: ir.IRBuilder, count: int, a: ir.Value, b: ir.Value, combine: Emitter
) -> ir.Value:
    for i in range(count):
        fields = builder.extract_value(a, i), builder.extract_value(b, i)
        b = builder.insert_value(b, combine(*fields), i)
    return b


@intrinsic
def where_each(typing: Context, flags: Lanes, a: types.Type, b: types.Type) -> Definition:
    """`where`, for each field of two tuples. Those of `a` may have one lane, which is repeated."""
    picks = [lane % a.dtype.width for lane in range(flags.width)]

    def emit(builder: ir.IRBuilder, chosen: ir.Value, x: ir.Value, y: ir.Value) -> ir.Value:
        def select(first: ir.Value, second: ir.Value) -> ir.Value:
            return builder.select(chosen, shuffle(builder, first, first, picks), second)

        return _by_field(builder, len(a), x, y, select)

    return b(flags, a, b), _emitting(emit)


@intrinsic
def add_each(typing: Context, a: types.Type, b: types.Type) -> Definition:
    """The sum of each field of two tuples."""

    def emit(builder: ir.IRBuilder, x: ir.Value, y: ir.Value) -> ir.Value:
        return _by_field(builder, len(a), x, y, functools.partial(builder.fadd, flags=_FUSE))

    return a(a, b), _emitting(emit)


@intrinsic
def any(typing: Context, flags: Lanes) -> Definition:
    def emit(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        bits = ir.IntType(flags.width)
        return builder.icmp_unsigned("!=", builder.bitcast(value, bits), bits(0))

    return types.boolean(flags), _emitting(emit)


@intrinsic(prefer_literal=True)
def zeros(typing: Context, like: types.Array, width: types.Type) -> Definition:
    """`width` zeros of the dtype of the array `like`."""
    if not isinstance(width, types.IntegerLiteral):
        return None
    lanes = Lanes(like.dtype, width.literal_value)
    return lanes(like, width), lambda context, *_: context.get_constant_null(lanes)


@intrinsic
def full_like(typing: Context, like: Lanes, value: types.Type) -> Definition:
    def emit(
        context: Context, builder: ir.IRBuilder, _: object, args: Sequence[ir.Value]
    ) -> ir.Value:
        return _broadcast(context, builder, args[1], value, like)

    return like(like, value), emit


@intrinsic
def total(typing: Context, x: Lanes) -> Definition:
    """The sum of the lanes, whose number is a power of two, in a fixed order."""

    def emit(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        while (half := value.type.count // 2) > 0:
            low, high = (shuffle(builder, value, value, range(i, i + half)) for i in (0, half))
            value = builder.fadd(low, high)
        return builder.extract_element(value, INT32(0))

    return x.dtype(x), _emitting(emit)


@intrinsic
def get(typing: Context, x: Lanes, lane: types.Type) -> Definition:
    return x.dtype(x, types.intp), _emitting(lambda builder, *args: builder.extract_element(*args))


@intrinsic
def put(typing: Context, x: Lanes, lane: types.Type, value: types.Type) -> Definition:
    """`x` with one lane changed."""
    emit = _emitting(lambda builder, vector, at, new: builder.insert_element(vector, new, at))
    return x(x, types.intp, x.dtype), emit


@intrinsic
def joined(typing: Context, a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> Definition:
    """Four vectors as one."""

    def emit(builder: ir.IRBuilder, *parts: ir.Value) -> ir.Value:
        low, high = (shuffle(builder, parts[i], parts[i + 1], range(2 * a.width)) for i in (0, 2))
        return shuffle(builder, low, high, range(4 * a.width))

    return Lanes(a.dtype, 4 * a.width)(a, b, c, d), _emitting(emit)


@intrinsic
def quarters(typing: Context, x: Lanes) -> Definition:
    """The reverse of `joined`."""
    width = x.width // 4
    result = types.UniTuple(Lanes(x.dtype, width), 4)

    def emit(
        context: Context, builder: ir.IRBuilder, _: object, args: Sequence[ir.Value]
    ) -> ir.Value:
        starts = range(0, x.width, width)
        parts = [shuffle(builder, args[0], args[0], range(i, i + width)) for i in starts]
        return context.make_tuple(builder, result, parts)

    return result(x), emit
