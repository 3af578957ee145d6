"""Making a kernel of a traced function. Numba unpacks the arguments, and keeps the machine code."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import cast

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..jit import Context, Definition, Kernel, compile_kernel
from .lanes import WRITING, symbol
from .memory import Memory

#: By name, since Numba's cache could not recognise a function that the kernel held.
_bodies: dict[str, Callable[..., None]] = {}


def _traced(context: Context, builder: ir.IRBuilder, kind: types.Type, value: ir.Value) -> object:
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        sizes = (builder.extract_value(array.shape, axis) for axis in range(kind.ndim))
        return Memory(array.data, tuple(map(symbol, sizes)))
    if not isinstance(kind, types.BaseTuple):
        return symbol(value)
    fields = [
        _traced(context, builder, field, builder.extract_value(value, i))
        for i, field in enumerate(kind)
    ]
    return kind.instance_class(*fields) if isinstance(kind, types.BaseNamedTuple) else fields


@intrinsic(prefer_literal=True)
def _run(typing: Context, name: types.Type, arguments: types.Type) -> Definition:
    def emit(context: Context, builder: ir.IRBuilder, _: object, args: Sequence[ir.Value]) -> None:
        builder.function.leaving = end = builder.append_basic_block()  # for `return_if`
        token = WRITING.set(builder)
        try:
            traced = cast(list[object], _traced(context, builder, arguments, args[1]))
            _bodies[name.literal_value](*traced)
        finally:
            WRITING.reset(token)
        builder.branch(end)
        builder.position_at_end(end)

    return types.void(name, arguments), emit


def compile_traced(
    body: Callable[..., None], arguments: Sequence[types.Type], *variant: object
) -> Kernel:
    """The kernel takes one tuple. In `body` each array of it is a `Memory`."""
    name = "_".join(map(str, (body.__name__, *variant)))
    _bodies[name] = body

    def traced(arguments: object) -> None:
        _run(name, arguments)

    return compile_kernel(traced, (types.Tuple(arguments),), name)
