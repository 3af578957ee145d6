"""A SIMD vector type for Numba, and moving it to and from arrays with no check of bounds.

LLVM splits a vector to fit whichever CPU it compiles for. This module is also the `xp` that the
mathematics of the polynomials and windows sees.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ..jit import INT32, Context, Definition, Emitter, call_llvm, shuffle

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


def _constant(like: ir.Value, value: float) -> ir.Value:
    return ir.Constant(like.type, [float(value)] * like.type.count)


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


@intrinsic
def ones_like(typing: Context, x: Lanes) -> Definition:
    return x(x), _emitting(lambda builder, value: _constant(value, 1))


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


def _place(
    context: Context,
    builder: ir.IRBuilder,
    kind: types.Array,
    array: ir.Value,
    at: ir.Value,
    lanes: Lanes,
) -> ir.Value:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [at])
    return builder.bitcast(first, context.get_value_type(lanes).as_pointer())


@intrinsic
def load(typing: Context, array: types.Array, at: types.Type, like: Lanes) -> Definition:
    def emit(
        context: Context, builder: ir.IRBuilder, _: object, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.load(_place(context, builder, array, args[0], args[1], like), align=8)

    return like(array, types.intp, like), emit


@intrinsic
def store(typing: Context, array: types.Array, at: types.Type, values: Lanes) -> Definition:
    def emit(context: Context, builder: ir.IRBuilder, _: object, args: Sequence[ir.Value]) -> None:
        builder.store(args[2], _place(context, builder, array, args[0], args[1], values), align=8)

    return types.void(array, types.intp, values), emit


@intrinsic
def is_set(typing: Context, flag: types.Array) -> Definition:
    """Read a byte that another thread may write. A plain read could be moved out of its loop."""

    def emit(
        context: Context, builder: ir.IRBuilder, _: object, args: Sequence[ir.Value]
    ) -> ir.Value:
        data = context.make_array(flag)(context, builder, args[0]).data
        byte = builder.load_atomic(data, "monotonic", 1)
        return builder.icmp_unsigned("!=", byte, byte.type(0))

    return types.boolean(flag), emit
