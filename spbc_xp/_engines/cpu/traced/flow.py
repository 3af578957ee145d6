"""Loops, branches and variables of a kernel. Python goes through each body once, to write it."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar, cast

from llvmlite import ir

from ...._base.protocols import Array, Value
from . import lanes
from .lanes import WRITING, symbol, written

#: A traced value, or a named tuple of such, to any depth.
Tree = TypeVar("Tree")


def each(change: Callable[..., object], tree: Tree, *others: object) -> Tree:
    if not isinstance(tree, tuple):
        return cast(Tree, change(tree, *others))
    fields = zip(tree, *cast(tuple[tuple[object, ...], ...], others), strict=True)
    return cast(Tree, type(tree)(*(each(change, *same) for same in fields)))


def chosen(flags: Array, a: Tree, b: Tree) -> Tree:
    return each(lambda x, y: lanes.where(flags, x, y), a, b)


def summed(a: Tree, b: Tree) -> Tree:
    return each(lambda x, y: x + y, a, b)


def on_stack(kind: ir.Type, count: int = 1) -> ir.Value:
    builder = WRITING.get()
    with builder.goto_entry_block():
        return builder.alloca(kind, count)


class Variable(Generic[Tree]):
    """What a loop or a branch changes. With a `count` there are so many, which `at` reaches."""

    def __init__(self, start: Tree, count: int = 1) -> None:
        self._places = each(lambda leaf: on_stack(written(leaf).type, count), start)
        for index in range(count):
            self.at(index).value = start

    def at(self, index: Value) -> Variable[Tree]:
        other: Variable[Tree] = object.__new__(Variable)
        other._places = each(lambda first: WRITING.get().gep(first, [written(index)]), self._places)
        return other

    @property
    def value(self) -> Tree:
        return each(lambda place: symbol(WRITING.get().load(place)), self._places)

    @value.setter
    def value(self, new: Tree) -> None:
        def store(place: ir.Value, leaf: Value) -> None:
            WRITING.get().store(written(leaf, place.type.pointee), place)

        each(store, self._places, new)


def whole(number: Value) -> Array:
    return symbol(written(number, lanes.WHOLE))


@contextlib.contextmanager
def when(flag: Array, is_rare: bool = False) -> Iterator[None]:
    with WRITING.get().if_then(written(flag), likely=False if is_rare else None):
        yield


@contextlib.contextmanager
def branches(flag: Array) -> Iterator[tuple[contextlib.AbstractContextManager[None], ...]]:
    """Gives the blocks for true and for false."""
    with WRITING.get().if_else(written(flag)) as both:
        yield both


@contextlib.contextmanager
def while_(condition: Callable[[], Array]) -> Iterator[None]:
    builder = WRITING.get()
    test, body, end = (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    builder.cbranch(written(condition()), body, end)
    builder.position_at_end(body)
    yield
    builder.branch(test).set_metadata("llvm.loop", _left_as_written(builder.module))
    builder.position_at_end(end)


def _left_as_written(module: ir.Module) -> ir.MDValue:
    """Unrolling would cost time to compile, and registers."""
    hint = module.add_metadata(["llvm.loop.disable_nonforced"])
    loop = ir.MDValue(module, [], name=str(len(module.metadata)))
    loop.operands = loop, hint
    return loop


def span(first: Value, end: Value, step: Value = 1) -> Iterator[Array]:
    """Like `range`, but the steps must meet `end` exactly."""
    index = Variable(whole(first))
    with while_(lambda: index.value != end):
        now = index.value
        yield now
        index.value = now + step


def runs(first: Value, end: Value, size: int) -> Iterator[tuple[Array, int]]:
    """The start and the length of runs of `size`, and then of 1 for what is left."""
    split = end - (whole(end) - first) % size
    for i in span(first, split, size):
        yield i, size
    for i in span(split, end) if size > 1 else ():
        yield i, 1


class Tally:
    """Counts the minus signs of two vectors in one register, in the two halves of each lane."""

    def __init__(self, like: Array) -> None:
        kind = written(like).type
        bits, self._like = 64 if kind.element == lanes.FLOATS["float64"] else 32, like
        self._halves = ir.VectorType(ir.IntType(bits // 2), 2 * kind.count)
        self._counts = Variable(symbol(written(0, self._halves)))

    def add(self, first: Array, second: Array) -> None:
        builder, count = WRITING.get(), self._halves.count
        a, b = (builder.bitcast(written(values), self._halves) for values in (first, second))
        upper = lanes.shuffle(a, b, [(j | 1) + j % 2 * count for j in range(count)])
        minus_ones = builder.ashr(upper, written(self._halves.element.width - 1, self._halves))
        self._counts.value = self._counts.value - symbol(minus_ones)

    def counts(self) -> list[Array]:
        both, count = written(self._counts.value), self._halves.count
        halves = (symbol(lanes.shuffle(both, both, range(k, count, 2))) for k in range(2))
        return [lanes.full_like(self._like, half) for half in halves]


def return_if(flag: Array) -> None:
    builder = WRITING.get()
    with when(flag):
        builder.branch(builder.function.leaving)
