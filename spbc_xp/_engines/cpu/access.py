"""Moving lanes to and from C-ordered arrays, by flat position and with no check of bounds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .jit import REGISTER_BYTES
from .lanes import INT32, Context, Definition, Emitter, Lanes, call_llvm, shuffle


class _Memory(NamedTuple):
    """An array, in the code that is being written."""

    context: Context
    builder: ir.IRBuilder
    kind: types.Array
    array: ir.Value

    def pointer(self, at: ir.Value, width: int) -> ir.Value:
        data = self.context.make_array(self.kind)(self.context, self.builder, self.array).data
        vector = ir.VectorType(self.context.get_data_type(self.kind.dtype), width)
        return self.builder.bitcast(self.builder.gep(data, [at]), vector.as_pointer())

    def load(self, at: ir.Value, width: int) -> ir.Value:
        return self.builder.load(self.pointer(at, width), align=4)

    def store(self, at: ir.Value, values: ir.Value) -> None:
        pointer = self.pointer(at, values.type.count)
        stored = ir.VectorType(self.context.get_data_type(self.kind.dtype), values.type.count)
        if values.type != stored:
            widen = self.kind.dtype == types.float64
            values = (self.builder.fpext if widen else self.builder.fptrunc)(values, stored)
        self.builder.store(values, pointer, align=4)


@intrinsic
def load(typing: Context, array: types.Array, at: types.Type, like: Lanes) -> Definition:
    def emit(
        context: Context, builder: ir.IRBuilder, _: object, args: Sequence[ir.Value]
    ) -> ir.Value:
        return _Memory(context, builder, array, args[0]).load(args[1], like.width)

    return like(array, types.intp, like), emit


@intrinsic
def store(typing: Context, array: types.Array, at: types.Type, values: Lanes) -> Definition:
    def emit(context: Context, builder: ir.IRBuilder, _: object, args: Sequence[ir.Value]) -> None:
        _Memory(context, builder, array, args[0]).store(args[1], args[2])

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


def _prefetch(array: types.Array, locality: int, offsets: Sequence[int] = (0,)) -> Emitter:
    def emit(context: Context, builder: ir.IRBuilder, _: object, args: Sequence[ir.Value]) -> None:
        for offset in offsets:
            at = builder.add(args[1], args[1].type(offset))
            pointer = _Memory(context, builder, array, args[0]).pointer(at, 1)
            address = builder.bitcast(pointer, ir.IntType(8).as_pointer())
            hints = map(INT32, (0, locality, 1))
            call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), address, *hints)

    return emit


@intrinsic
def prefetch(typing: Context, array: types.Array, at: types.Type) -> Definition:
    """Start to bring a position into the second-level cache. Any position is safe."""
    return types.void(array, types.intp), _prefetch(array, 2)


@intrinsic
def prefetch_three(typing: Context, array: types.Array, at: types.Type, like: Lanes) -> Definition:
    """Start to bring three such vectors into the first-level cache."""
    lines = range(0, 3 * like.width, 8 * 64 // like.dtype.bitwidth)
    return types.void(array, types.intp, like), _prefetch(array, 3, lines)


def _side(like: Lanes) -> int:
    return int(min(8, like.width, 8 * REGISTER_BYTES // like.dtype.bitwidth))


@intrinsic
def square_side(typing: Context, like: Lanes) -> Definition:
    """Spectra are turned into such lanes in squares of this many spectra and channels."""
    return types.intp(like), lambda context, *_: context.get_constant(types.intp, _side(like))


def _transposed(builder: ir.IRBuilder, rows: list[ir.Value]) -> list[ir.Value]:
    side = len(rows)
    for span in (span for span in (1, 2, 4) if span < side):
        low = [j if j & span == 0 else side + j - span for j in range(side)]
        for i in (i for i in range(side) if i & span == 0):
            pair = rows[i], rows[i + span]
            rows[i] = shuffle(builder, *pair, low)
            rows[i + span] = shuffle(builder, *pair, [j + span for j in low])
    return rows


def _square(
    rows: types.Array, block: types.Array, starts: types.Array, like: Lanes, into_block: bool
) -> Definition:
    side = _side(like)

    def emit(context: Context, builder: ir.IRBuilder, _: object, args: Sequence[ir.Value]) -> None:
        outside, table, inside = (
            _Memory(context, builder, *pair)
            for pair in ((rows, args[0]), (starts, args[1]), (block, args[3]))
        )
        channel, at, pace = args[2], args[4], args[5]
        whole = at.type
        listed = [builder.extract_element(table.load(whole(i), 1), INT32(0)) for i in range(side)]
        places = [builder.add(at, builder.mul(pace, whole(i))) for i in range(side)]
        if into_block:
            values = [outside.load(builder.add(start, channel), side) for start in listed]
            for place, column in zip(places, _transposed(builder, values), strict=True):
                inside.store(place, column)
            return
        values = [inside.load(place, side) for place in places]
        for start, row in zip(listed, _transposed(builder, values), strict=True):
            with builder.if_then(builder.icmp_signed(">=", start, whole(0)), likely=True):
                outside.store(builder.add(start, channel), row)

    return types.void(rows, starts, types.intp, block, types.intp, types.intp, like), emit


@intrinsic
def read_square(
    typing: Context,
    rows: types.Array,
    starts: types.Array,
    channel: types.Type,
    block: types.Array,
    at: types.Type,
    pace: types.Type,
    like: Lanes,
) -> Definition:
    """Copy from `channel` on, of the rows at `starts`, to vectors that lie `pace` apart."""
    return _square(rows, block, starts, like, into_block=True)


@intrinsic
def write_square(
    typing: Context,
    rows: types.Array,
    starts: types.Array,
    channel: types.Type,
    block: types.Array,
    at: types.Type,
    pace: types.Type,
    like: Lanes,
) -> Definition:
    """The reverse of `read_square`. A row with a negative start is left out."""
    return _square(rows, block, starts, like, into_block=False)
