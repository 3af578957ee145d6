"""A block of spectra in scratch memory, one in each lane, and moving spectra in and out of it.

A job is one spectrum at one lam, numbered g m + row. All of this is traced.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar, cast

import numba

from ...._base.protocols import Array, Value
from ...._mathematics.reweighting import Precision, Statistics, precision
from ...._mathematics.shooting import Checkpoint
from ..jit import REGISTER_BYTES, array_type, record_type
from ..traced import lanes
from ..traced.flow import Variable, runs, span
from ..traced.lanes import joined, part, transposed
from ..traced.memory import Memory

NO_JOB = -1
#: Spare values that let a block start on a cache line.
ALIGNMENT = 16

# The planes of a block. Each has a vector for each channel, and for a few past the last.
VALUE, WEIGHT, BASELINE, SPARE, LAST_WEIGHT, RULED = range(6)
MOMENT, KINK = LAST_WEIGHT, RULED  # in a single solve
CHECKPOINTS = RULED + 1
FLEXIBILITY, STEP, COMPLIANCE = (CHECKPOINTS + len(Checkpoint._fields) + k for k in range(3))

_Stored = TypeVar("_Stored")
Count = TypeVar("Count", int, Array)


class CpuVariant(NamedTuple):
    """What a kernel is compiled for. No result depends on the width."""

    stored: str
    computed: str
    width: int
    order: int
    is_uneven: bool = False

    @property
    def zero(self) -> Array:
        return lanes.zeros(self.computed, self.width)

    @property
    def precision(self) -> Precision:
        return precision(self.stored, self.computed)

    @property
    def may_shoot_there(self) -> bool:
        """Otherwise only the way back is by shooting."""
        return self.order == 2 and self.computed == "float64"

    def knowing_only(self, p: Value) -> Statistics:
        """All that a stepwise rule needs."""
        return Statistics(*[lanes.full_like(self.zero, p)] * len(Statistics._fields))

    def plane_size(self, n: Count) -> Count:
        """The odd length keeps the planes apart in the cache."""
        return ((n + 130) // 128 * 128 + 22) * self.width

    def block_size(self, n: Count) -> Count:
        planes = COMPLIANCE + 1 if self.is_uneven else FLEXIBILITY
        return self.plane_size(n) * planes


class SweepInputs(NamedTuple, Generic[_Stored]):
    """A system and its spectra, shaped as in the mathematics. What is absent is empty."""

    x: _Stored
    weights: _Stored
    lam: _Stored
    flexibility: _Stored
    steps: _Stored
    edges: _Stored  # of the pieces, from 0 to n


def inputs_type(variant: CpuVariant) -> numba.types.Type:
    arrays = [array_type(variant.stored, 3, readonly=True)] * 5
    return record_type(SweepInputs, *arrays, array_type("intp", readonly=True))


class Block(NamedTuple):
    variant: CpuVariant
    data: Memory
    n: Array

    def plane(self, plane: int) -> Memory:
        return self.data.after(self.variant.plane_size(self.n) * plane)

    def read(self, plane: int, i: Value) -> Array:
        return self.plane(plane).load(i * self.variant.width, self.variant.width)

    def write(self, plane: int, i: Value, values: Value) -> None:
        self.plane(plane).store(i * self.variant.width, lanes.full_like(self.variant.zero, values))

    def axis(self, plane: int, i: Value) -> Array:
        """The flexibility or the step. A plain 1 writes no instruction."""
        return self.read(plane, i) if self.variant.is_uneven else cast(Array, 1)

    def later(self, count: Value) -> Block:
        """Another block of the same scratch memory."""
        return self._replace(data=self.data.after(self.variant.block_size(self.n) * count))


def row_of(array: Memory, job: Array, m: Array) -> Memory:
    """Of a (g or 1, m or 1, any) array."""
    lams, rows, length = array.shape
    row = lanes.where(lams > 1, job // m, 0) * rows + lanes.where(rows > 1, job % m, 0)
    return array.after(row * length)


class Jobs(NamedTuple):
    """Those of the lanes of a block, for moving their rows."""

    variant: CpuVariant
    numbers: Memory
    m: Array

    def one_value_each(self, array: Memory) -> Array:
        """From an array of shape (g or 1, m or 1, 1)."""
        values = Variable(self.variant.zero)
        for lane in span(0, self.variant.width):
            value = row_of(array, self.numbers[lane], self.m)[0]
            values.value = lanes.put(values.value, lane, value)
        return values.value

    def only(self, wanted: Array) -> Jobs:
        numbers = Memory.of_wholes(self.variant.width)
        for lane in span(0, self.variant.width):
            numbers[lane] = lanes.where(lanes.get(wanted, lane), self.numbers[lane], NO_JOB)
        return self._replace(numbers=numbers)

    def rows(self, array: Memory, dump: Memory | None = None) -> Rows:
        """With a `dump` of one row, a lane may be without a job."""
        jobs = [self.numbers[lane] for lane in range(self.variant.width)]
        rows = [row_of(array, job, self.m) for job in jobs]
        if dump is not None:
            rows = [row.unless(job < 0, dump) for row, job in zip(rows, jobs, strict=True)]
        return Rows(self.variant, rows)


class Rows(NamedTuple):
    """A row of an array for each lane. They are moved in squares, and the rest singly."""

    variant: CpuVariant
    starts: list[Memory]

    def _runs(self, first: Value, last: Value) -> Iterator[tuple[Array, int]]:
        in_register = REGISTER_BYTES // {"float32": 4, "float64": 8}[self.variant.computed]
        return runs(first, last, min(8, self.variant.width, in_register))

    def read(self, first: Value, last: Value) -> Iterator[tuple[Array, Array]]:
        """Each channel, with its values."""
        for i, side in self._runs(first, last):
            rows = [start.load(i, side) for start in self.starts]
            squares = [transposed(rows[k : k + side]) for k in range(0, len(rows), side)]
            for j, parts in enumerate(zip(*squares, strict=True)):
                yield i + j, lanes.full_like(self.variant.zero, joined(parts))

    def write(self, first: Value, last: Value, values_at: Callable[[Array], Array]) -> None:
        for i, side in self._runs(first, last):
            columns = [lanes.rounded(values_at(i + j)) for j in range(side)]
            for k in range(0, len(self.starts), side):
                rows = transposed([part(column, k, side) for column in columns])
                for start, row in zip(self.starts[k:], rows, strict=False):
                    start.store(i, row)
