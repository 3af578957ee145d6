"""A kernel's arrays, by flat position and with no check of bounds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

from llvmlite import ir

from ...._base.protocols import Array, Value
from ..jit import INT32, call_llvm
from .flow import on_stack, whole
from .lanes import WHOLE, WRITING, symbol, where, written


@dataclass(frozen=True)
class Memory:
    start: ir.Value
    shape: tuple[Array, ...] = ()

    @classmethod
    def of_wholes(cls, count: int) -> Memory:
        return cls(on_stack(WHOLE, count), (whole(count),))

    @property
    def is_given(self) -> Array:
        """What is absent is empty."""
        return cast(Array, self.shape[0] > 0)

    def after(self, count: Value) -> Memory:
        return Memory(WRITING.get().gep(self.start, [written(count)]))

    def aligned(self) -> Memory:
        """From the next cache line on."""
        builder = WRITING.get()
        bytes_ = Memory(builder.bitcast(self.start, ir.IntType(8).as_pointer()))
        return bytes_.after(-symbol(builder.ptrtoint(self.start, WHOLE)) & 63).viewed_like(self)

    def viewed_like(self, other: Memory) -> Memory:
        return Memory(WRITING.get().bitcast(self.start, other.start.type))

    def unless(self, flag: Array, other: Memory) -> Memory:
        return Memory(
            written(where(flag, symbol(other.viewed_like(self).start), symbol(self.start)))
        )

    def __getitem__(self, at: Value) -> Array:
        value = WRITING.get().load(self.after(at).start)
        return symbol(
            written(symbol(value), WHOLE) if isinstance(value.type, ir.IntType) else value
        )

    def __setitem__(self, at: Value, value: Value) -> None:
        WRITING.get().store(written(value, self.start.type.pointee), self.after(at).start)

    def _vector(self, at: Value, width: int) -> ir.Value:
        kind = ir.VectorType(self.start.type.pointee, width)
        return WRITING.get().bitcast(self.after(at).start, kind.as_pointer())

    def load(self, at: Value, width: int) -> Array:
        return symbol(WRITING.get().load(self._vector(at, width), align=4))

    def store(self, at: Value, values: Array) -> None:
        value = written(values)
        place = self._vector(at, value.type.count)
        WRITING.get().store(written(symbol(value), place.type.pointee), place, align=4)

    def is_set(self) -> Array:
        """Read a byte that another thread may write. A plain read could be moved out of a loop."""
        return cast(Array, symbol(WRITING.get().load_atomic(self.start, "monotonic", 1)) != 0)

    def prefetch(self, at: Value) -> None:
        """Start to bring a position into the second-level cache. Any position is safe."""
        address = WRITING.get().bitcast(self.after(at).start, ir.IntType(8).as_pointer())
        call_llvm(WRITING.get(), "llvm.prefetch.p0", ir.VoidType(), address, *map(INT32, (0, 2, 1)))
