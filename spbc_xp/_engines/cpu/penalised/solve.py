"""The kernel for one solve in which each spectrum has its own matrix."""

from __future__ import annotations

import functools

from numba import types

from ...._base.protocols import Array
from ..jit import Kernel, array_type
from ..traced import lanes
from ..traced.compiling import compile_traced
from ..traced.flow import Variable, branches, return_if, span, when
from ..traced.memory import Memory
from . import sweeps
from .block import (
    BASELINE,
    KINK,
    MOMENT,
    NO_JOB,
    SPARE,
    VALUE,
    WEIGHT,
    Block,
    CpuVariant,
    Jobs,
    SweepInputs,
    inputs_type,
    row_of,
)
from .gains import KeepingGains, Substitution
from .segments import Beams, Plan, has_many_axes, lay_axis, measure_axis


class _Solve:
    """Of one block of jobs."""

    def __init__(
        self,
        block: Block,
        inputs: SweepInputs[Memory],
        jobs: Jobs,
        are_spectra: bool,
        kinks: Memory | None,
    ) -> None:
        n, zero = block.n, block.variant.zero
        heaviest, largest = Variable(zero), Variable(zero + 1e-30)
        with branches(inputs.weights.is_given) as (given, absent):
            with given:
                for i, weight in jobs.rows(inputs.weights).read(0, n):
                    block.write(WEIGHT, i, weight)
                    heaviest.value = lanes.maximum(lanes.abs(weight), heaviest.value)
            with absent:
                heaviest.value = zero + 1
                for i in span(0, n):
                    block.write(WEIGHT, i, 1)
        for plane, array in [(VALUE, inputs.x), *([] if kinks is None else [(KINK, kinks)])]:
            for i, value in jobs.rows(array).read(0, n):
                if are_spectra and plane == VALUE:
                    value = lanes.where(block.read(WEIGHT, i) > 0, block.read(WEIGHT, i) * value, 0)
                block.write(plane, i, value)
                largest.value = lanes.maximum(lanes.abs(value), largest.value)
        # A power of two that brings the side near 1, so that it stays in range over lam.
        self.factor = (
            1.0 if are_spectra else lanes.rough_inverse(lanes.minimum(1e30, largest.value))
        )
        if kinks is not None:
            for i in span(0, n):
                block.write(KINK, i, block.read(KINK, i) * self.factor)
            for piece in span(0, inputs.edges.shape[0]):
                block.write(KINK, inputs.edges[piece], 0)
            block.write(MOMENT, 0, 0)
        self.block, self.has_kinks = block, kinks is not None
        self.beams = Beams(block, jobs.one_value_each(inputs.lam), heaviest.value)

    def _side(self, i: Array) -> Array:
        return lanes.rounded(self.block.read(VALUE, i) * self.factor)

    def feed(self, out: Memory, elimination: sweeps.Elimination, i: Array) -> None:
        out.prefetch(i * self.block.variant.width)
        elimination.take(i, self.block.read(WEIGHT, i), self._side(i), is_spectrum=False)

    def come_back(self, way_back: sweeps.WayBack, plan: Plan, coming: Memory) -> None:
        for channels, end in plan.falling():
            for i in channels:
                coming.prefetch(i * self.block.variant.width)
                z = way_back.arrive(i)
                self.block.write(BASELINE, i, z)
                way_back.leave(i, self._side(i) - self.block.read(WEIGHT, i) * z)
            way_back.cross(end)

    def write_out(self, jobs: Jobs, wanted: Array, results: tuple[Memory, Memory]) -> None:
        block, scale, leaving = self.block, 1 / self.factor, jobs.only(wanted)

        def write(plane: int, array: Memory) -> None:
            rows = leaving.rows(array, block.plane(SPARE))
            rows.write(0, block.n, lambda i: block.read(plane, i) * scale)

        write(BASELINE, results[0])
        if self.has_kinks:
            write(MOMENT, results[1])


@functools.cache
def kernel(variant: CpuVariant, are_spectra: bool, has_kinks: bool) -> Kernel:
    """Spectra keep gains, so that one whose weights are all 1 has the bits that it has alone."""
    width = variant.width

    def solve(
        blocks: tuple[Array, Array],
        stop: Memory,
        inputs: SweepInputs[Memory],
        kinks: Memory,
        results: tuple[Memory, Memory],
        scratch: Memory,
        table: Memory,
    ) -> None:
        (lams, m, n), plan, zero = results[0].shape, Plan(table), variant.zero
        block = Block(variant, scratch.aligned(), n)
        sources, targets = (Jobs(variant, Memory.of_wholes(width), m) for _ in range(2))
        # To measure an axis for one solve would take as long as shooting saves.
        may_shoot = ~has_many_axes(inputs) & (not are_spectra)
        for index in span(*blocks):
            return_if(stop.is_set())
            for lane in span(0, width):
                job = index * width + lane
                sources.numbers[lane] = lanes.minimum(job, lams * m - 1)
                targets.numbers[lane] = lanes.where(job < lams * m, job, NO_JOB)
            if variant.is_uneven:
                with when((index == blocks[0]) | has_many_axes(inputs)):
                    lay_axis(block, inputs, sources, zero == 0)
                with when((index == blocks[0]) & may_shoot):
                    measure_axis(block)
            one = _Solve(block, inputs, sources, are_spectra, kinks if has_kinks else None)
            feed = functools.partial(one.feed, results[0].after(index * width * n))
            coming = row_of(inputs.x, (index + 1) * width, m)
            shoots = one.beams.has_long_segments() & may_shoot
            with when(lanes.any(~shoots)):
                plan.renew(inputs.edges, [])
                sweeps.sweep(KeepingGains(one.beams, has_kinks), plan, feed)
                one.come_back(Substitution(one.beams, plan, has_kinks), plan, coming)
                one.write_out(targets, ~shoots, results)
            if are_spectra:
                continue
            with when(lanes.any(shoots)):
                beams = one.beams._replace(heaviest=lanes.where(shoots, one.beams.heaviest, 0))
                (is_delicate,) = plan.renew(inputs.edges, [beams])
                sweeps.eliminate(beams, plan, feed, shoots, is_delicate, has_kinks)
                one.come_back(sweeps.March(beams, plan, has_kinks), plan, coming)
                one.write_out(targets, shoots, results)

    arguments = (
        types.UniTuple(types.intp, 2),
        array_type("uint8"),
        inputs_type(variant),
        array_type(variant.stored, 3, readonly=True),
        types.UniTuple(array_type(variant.stored, 3), 2),
        array_type(variant.computed),
        array_type("intp"),
    )
    return compile_traced(solve, arguments, *variant, are_spectra, has_kinks)
