"""The kernel for one solve in which each spectrum has its own matrix."""

from __future__ import annotations

import functools

import numpy as np
from numba import types

from ..precision import SIZE_LIMITS
from . import access, lanes, sweeps
from .block import NO_JOB, gather_whole, new_block, one_value_each, scatter_whole, write
from .jit import CpuVariant, Kernel, array_type, compile_kernel
from .sweeps import SweepInputs


def slots_needed(spacing: int, has_kinks: bool) -> int:
    last = sweeps.STEP if spacing == sweeps.IN_SLOTS else sweeps.OFFSET
    return 1 + (sweeps.KINK if has_kinks else last)


@functools.cache
def kernel(variant: CpuVariant) -> Kernel:
    width, order, limit = variant.width, variant.order, SIZE_LIMITS[variant.computed]

    def solve(
        blocks: tuple[int, int],
        stop: np.ndarray,
        inputs: SweepInputs,
        rhs: tuple[bool, np.ndarray],
        layout: tuple[int, int],
        results: tuple[np.ndarray, np.ndarray],
        scratch: np.ndarray,
        table: np.ndarray,
    ) -> None:
        (are_spectra, kinks), (spacing, slots) = rhs, layout
        (lams, m, n), jobs, has_kinks = results[0].shape, table[0], kinks.size > 0
        block = new_block(scratch, table[1], lanes.zeros(scratch, width), width, slots, m)
        for i in range(0 if inputs.weights.size else n):
            write(block, i, sweeps.WEIGHT, lanes.ones_like(block.zero))
        for first in range(blocks[0] * width, blocks[1] * width, width):
            if access.is_set(stop):
                return
            for lane in range(width):
                jobs[lane] = first + lane if first + lane < lams * m else NO_JOB
            arrays = inputs.x, inputs.weights, inputs.flexibility, inputs.steps, kinks
            targets = sweeps.VALUE, sweeps.WEIGHT, sweeps.FLEXIBILITY, sweeps.STEP, sweeps.KINK
            for j in range(len(arrays)):
                is_spacing = targets[j] == sweeps.FLEXIBILITY or targets[j] == sweeps.STEP
                if arrays[j].size and (spacing == sweeps.IN_SLOTS or not is_spacing):
                    gather_whole(block, arrays[j], jobs, targets[j])
            inverse_lam = 1 / one_value_each(block, inputs.lam, jobs)
            recursion = sweeps.Recursion(order, limit, spacing, inputs, inverse_lam, True)
            for piece in range(inputs.edges.size - 1):
                point = sweeps.eliminate(block, recursion, piece, are_spectra, has_kinks)
                for i in range(inputs.edges[piece + 1] - 1, inputs.edges[piece] - 1, -1):
                    point = sweeps.substitute(block, recursion, i, point, has_kinks)
            for j in range(1 + has_kinks):
                scatter_whole(block, sweeps.KINK if j else sweeps.BASELINE, results[j], jobs)

    pair = types.UniTuple(types.intp, 2)
    arguments = (
        pair,
        array_type("uint8"),
        sweeps.inputs_type(variant),
        types.Tuple([types.boolean, array_type(variant.stored, 3, readonly=True)]),
        pair,
        types.UniTuple(array_type(variant.stored, 3), 2),
        array_type(variant.computed),
        array_type("intp", 2),
    )
    return compile_kernel(solve, arguments, *variant)
