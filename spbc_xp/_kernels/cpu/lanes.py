"""A SIMD vector type for Numba.

Left to itself, LLVM keeps the state of a recursion across spectra in memory. As explicit vectors
it stays in registers. LLVM splits a vector to fit whichever CPU it compiles for.
This module is also the `xp` that weight rules see inside a kernel.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

TILE = 8
_FUSE = ("contract",)
_INT32 = ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype}, {width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.width))


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_INT32, len(picks)), picks)
    return builder.shuffle_vector(first, second, mask)


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    if isinstance(kind, Lanes):
        return value
    scalar = context.cast(builder, value, kind, lanes.dtype)
    empty = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INT32(0))
    return _shuffle(builder, first, empty, [0] * lanes.width)


def _define_binary(function: Any, emit: Callable[..., Any], gives_flags: bool = False) -> None:
    def lanes_among(*kinds: Any) -> Any:
        return next((kind for kind in kinds if isinstance(kind, Lanes)), None)

    def typer(left: Any, right: Any) -> Any:
        lanes = lanes_among(left, right)
        return Lanes(types.boolean, lanes.width) if lanes and gives_flags else lanes

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = lanes_among(*signature.args)
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_broadcast(context, builder, *pair, lanes) for pair in pairs))

    type_callable(function)(lambda context: typer)
    for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(function, *kinds)(lower)


def _define_unary(function: Any, emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda context: lambda x: x if isinstance(x, Lanes) else None)
    lower_builtin(function, Lanes)(lambda context, builder, signature, args: emit(builder, *args))


def _define_operators() -> None:
    for name, instruction in (
        ("add", "fadd"),
        ("sub", "fsub"),
        ("mul", "fmul"),
        ("truediv", "fdiv"),
    ):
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
    _define_unary(operator.neg, lambda builder, x: builder.fneg(x))


_define_operators()


def _call_llvm(builder: Any, name: str, x: Any) -> Any:
    full_name = f"llvm.{name}.v{x.type.count}{x.type.element.intrinsic_name}"
    kind = ir.FunctionType(x.type, [x.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), [x])


@intrinsic
def abs(typing: Any, x: Any) -> Any:
    return x(x), lambda context, builder, signature, args: _call_llvm(builder, "fabs", *args)


@intrinsic
def sqrt(typing: Any, x: Any) -> Any:
    return x(x), lambda context, builder, signature, args: _call_llvm(builder, "sqrt", *args)


@intrinsic
def exp(typing: Any, x: Any) -> Any:
    """exp(x) = 2**k exp(r) with a Taylor series in r. It saturates short of the float range."""
    bits = x.dtype.bitwidth
    mantissa, bias, limit, degree = (52, 1023, 700, 12) if bits == 64 else (23, 127, 80, 7)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (value,) = args
        integers = ir.VectorType(ir.IntType(bits), x.width)

        def number(constant: float) -> Any:
            return ir.Constant(value.type, [float(constant)] * x.width)

        def multiply_add(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=_FUSE), c, flags=_FUSE)

        for symbol, bound in (("<", number(-limit)), (">", number(limit))):
            value = builder.select(builder.fcmp_ordered(symbol, value, bound), bound, value)
        # Adding this rounds to an integer, and leaves k + bias in the lowest bits.
        shifter = number(1.5 * 2**mantissa + bias)
        shifted = multiply_add(value, number(1 / math.log(2)), shifter)
        k = builder.fsub(shifted, shifter)
        for part_of_log2 in (0.693359375, -2.1219444005469058e-4):
            value = multiply_add(k, number(-part_of_log2), value)
        series = number(1 / math.factorial(degree))
        for power in reversed(range(degree)):
            series = multiply_add(series, value, number(1 / math.factorial(power)))
        shift = ir.Constant(integers, [mantissa] * x.width)
        scale = builder.shl(builder.bitcast(shifted, integers), shift)
        return builder.fmul(series, builder.bitcast(scale, value.type))

    return x(x), emit


@intrinsic
def where(typing: Any, flags: Any, a: Any, b: Any) -> Any:
    given = [kind for kind in (a, b) if isinstance(kind, Lanes)]
    if not given:
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args[1:], (a, b), strict=True)
        return builder.select(
            args[0], *(_broadcast(context, builder, *pair, given[0]) for pair in pairs)
        )

    return given[0](flags, a, b), emit


def _pointer(context: Any, builder: Any, kind: Any, array: Any, at: Any, width: int) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_data_type(kind.dtype), width)
    return builder.bitcast(builder.gep(data, [at]), vector.as_pointer())


@intrinsic(prefer_literal=True)
def zeros(typing: Any, like: Any, width: Any) -> Any:
    """`width` zeros of the dtype of the array `like`."""
    if not isinstance(width, types.IntegerLiteral):
        return None
    lanes = Lanes(like.dtype, width.literal_value)
    return lanes(like, width), lambda context, *_: context.get_constant_null(lanes)


@intrinsic
def load(typing: Any, array: Any, at: Any, like: Any) -> Any:
    """As many values as `like` has lanes, from flat position `at`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _pointer(context, builder, array, args[0], args[1], like.width)
        return builder.load(pointer, align=4)

    return like(array, types.intp, like), emit


@intrinsic
def store(typing: Any, array: Any, at: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = _pointer(context, builder, array, args[0], args[1], value.width)
        builder.store(args[2], pointer, align=4)

    return types.void(array, types.intp, value), emit


@intrinsic
def prefetch(typing: Any, array: Any, at: Any) -> Any:
    """Start to bring a flat position into the second-level cache. Any position is safe."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = builder.bitcast(
            _pointer(context, builder, array, args[0], args[1], 1), cgutils.voidptr_t
        )
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, _INT32(0), _INT32(2), _INT32(1)])

    return types.void(array, types.intp), emit


@intrinsic
def transpose_tile(
    typing: Any, source: Any, start: Any, step: Any, target: Any, target_start: Any, pace: Any
) -> Any:
    """Copy TILE rows, `step` apart, to TILE columns of rows that are `pace` apart."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def row(kind: Any, place: Any, index: int) -> Any:
            array, first, stride = place
            at = builder.add(first, builder.mul(stride, stride.type(index)))
            return _pointer(context, builder, kind, array, at, TILE)

        rows = [builder.load(row(source, args[:3], i), align=4) for i in range(TILE)]
        for span in (1, 2, 4):
            low = [j if j & span == 0 else TILE + j - span for j in range(TILE)]
            for i in (i for i in range(TILE) if i & span == 0):
                pair = rows[i], rows[i + span]
                rows[i] = _shuffle(builder, *pair, low)
                rows[i + span] = _shuffle(builder, *pair, [j + span for j in low])
        stored = ir.VectorType(context.get_data_type(target.dtype), TILE)
        for i, values in enumerate(rows):
            if source.dtype != target.dtype:
                widen = target.dtype == types.float64
                values = (builder.fpext if widen else builder.fptrunc)(values, stored)
            builder.store(values, row(target, args[3:], i), align=4)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), emit
