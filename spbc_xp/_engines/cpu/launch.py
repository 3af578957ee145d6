"""Running the Numba kernels on NumPy arrays: variants and scratch memory."""

from __future__ import annotations

import functools
from typing import cast

import numpy as np

from ..._base.protocols import Array, DType
from ..._mathematics.problem import Outcome, Reweighting, RightHandSide, RuleName, Solution, System
from ..._mathematics.reweighting import LoopSettings
from ..precision import kernel_dtypes
from . import reweight as reweight_kernel
from . import solve as solve_kernel
from . import solve_shared, sweeps
from .block import ALIGNMENT
from .jit import REGISTER_BYTES, CpuVariant, Kernel, nothing, plain
from .threads import share_out

#: Past this length a full block of spectra would need too much scratch memory.
WIDE_BLOCK_MAX_CHANNELS = 2**17
#: Up to this many spectra are fastest one at a time, in the first-level cache.
_FEW_SPECTRA = 2
#: Two registers of lanes hide each other's latency, for as long as they fit in a cache this large.
_CACHE_BYTES = 2**20


def solve(
    system: System, rhs: RightHandSide, workers: int, into: Solution | None = None
) -> Solution:
    """`into`, here and in `reweight`, has contiguous arrays for the results."""
    x, has_kinks = rhs.values, rhs.kinks is not None
    g, (_, m, n) = system.penalty.lam.shape[0], x.shape
    if not system.is_shared or has_kinks:
        explicit = rhs if rhs.low_rank is None else rhs.explicit(system.weights)
        return _solve_each(system, explicit, workers, into)
    variant = _variant(x.dtype, n, system.penalty.order, slots=1)
    kernel, inputs = solve_shared.kernel(variant), _inputs(system, x, variant)
    out = np.empty((g, m, n), variant.stored) if into is None else np.asarray(into.baselines)
    low_rank = tuple(plain(array, variant.stored, 2) for array in rhs.low_rank or (None, None))
    are_spectra = rhs.are_spectra and system.weights is not None

    def run(share: tuple[int, int], stop: np.ndarray) -> None:
        scratch = _scratch(variant, n + len(low_rank[1]))
        factors = np.empty((n, solve_shared.FACTORS), variant.computed)
        kernel(
            share,
            stop,
            inputs,
            are_spectra,
            low_rank,
            out,
            *scratch,
            factors,
            nothing("float64", 1),
        )

    share_out(run, g * -(-m // variant.width), out.size, workers)
    return Solution(out)


def _solve_each(
    system: System, rhs: RightHandSide, workers: int, into: Solution | None
) -> Solution:
    x, has_kinks, spacing = rhs.values, rhs.kinks is not None, _spacing(system)
    g, (_, m, n) = system.penalty.lam.shape[0], x.shape
    slots = solve_kernel.slots_needed(spacing, has_kinks)
    variant = _variant(x.dtype, n, system.penalty.order, slots)
    kernel, inputs = solve_kernel.kernel(variant), _inputs(system, x, variant)
    if into is None:
        into = Solution(*(np.empty((g, m, n), variant.stored) for _ in range(1 + has_kinks)))
    out, moments = _as_results(into, variant)
    side = rhs.are_spectra, plain(rhs.kinks, variant.stored)

    def run(share: tuple[int, int], stop: np.ndarray) -> None:
        kernel(
            share,
            stop,
            inputs,
            side,
            (spacing, slots),
            (out, moments),
            *_scratch(variant, n * slots),
        )

    share_out(run, -(-g * m // variant.width), out.size, workers)
    return into


def reweight(
    system: System, x: Array, loop: Reweighting, workers: int, into: Outcome | None = None
) -> Outcome:
    g, (_, m, n), order = system.penalty.lam.shape[0], x.shape, system.penalty.order
    variant, kernel, vectors = _plan(
        x.dtype, n, order, loop.rule, _spacing(system), g * m <= _FEW_SPECTRA
    )
    if into is None:
        z = np.empty((g, m, n), variant.stored)
        status = np.empty((g, m), "i4"), np.empty((g, m), bool)
        last_weights = np.empty_like(z) if loop.keeps_weights else None
        into = Outcome(z, *status, last_weights)
    out, passes, converged, weights = _as_results(into, variant)
    results = reweight_kernel.LoopResults(out, weights, passes, converged)
    inputs = _inputs(system, x, variant)
    settings = LoopSettings(float(loop.max_iter), loop.tol, loop.p, loop.k)

    def run(share: tuple[int, int], stop: np.ndarray) -> None:
        kernel(share, stop, inputs, settings, results, *_scratch(variant, vectors))

    usual = 8 * out.size if g * m > variant.width else 0
    share_out(run, g * m, usual, workers, most=out.size * (loop.max_iter + 1))
    return into


def _as_results(arrays: Solution | Outcome, variant: CpuVariant) -> list[np.ndarray]:
    return [nothing(variant.stored, 3) if a is None else cast(np.ndarray, a) for a in arrays]


@functools.lru_cache(maxsize=64)
def _plan(
    dtype: DType, n: int, order: int, rule: RuleName, spacing: int, one_at_a_time: bool
) -> tuple[CpuVariant, Kernel, int]:
    """With the length of the scratch. A call on one spectrum has no time to work these out."""
    slots = reweight_kernel.slots_needed(spacing, rule)
    variant = _variant(dtype, n, order, slots)
    variant = variant._replace(width=1) if one_at_a_time else variant
    kernel = reweight_kernel.kernel(variant, rule, spacing)
    return variant, kernel, reweight_kernel.vectors_needed(n, slots, variant.width)


@functools.lru_cache(maxsize=64)
def _variant(dtype: DType, n: int, order: int, slots: int) -> CpuVariant:
    stored, computed = kernel_dtypes(np.empty((0, n), cast(np.dtype, dtype)))
    if n > WIDE_BLOCK_MAX_CHANNELS:
        return CpuVariant(stored, computed, 1, order)
    # Twice the nine values of the whole recursion take more registers than AVX2 has.
    has_registers = slots == 1 or REGISTER_BYTES == 64
    registers = 2 if has_registers and 2 * REGISTER_BYTES * slots * n <= _CACHE_BYTES else 1
    width = registers * REGISTER_BYTES // np.dtype(computed).itemsize
    return CpuVariant(stored, computed, width, order)


def _spacing(system: System) -> int:
    if system.penalty.is_uniform:
        return sweeps.UNIFORM
    shared = all(a is None or a.shape[:2] == (1, 1) for a in system.arrays[1:3])
    return sweeps.SHARED if shared else sweeps.IN_SLOTS


def _inputs(system: System, x: Array, variant: CpuVariant) -> sweeps.SweepInputs:
    penalty, n = system.penalty, x.shape[-1]
    flexibility = steps = absent = nothing(variant.stored, 3)
    if not penalty.is_uniform:
        ones = np.ones((1, 1, n), variant.stored)
        flexibility, steps = (
            ones if a is None else plain(a, variant.stored) for a in system.arrays[1:3]
        )
    return sweeps.SweepInputs(
        plain(x, variant.stored),
        absent if system.weights is None else plain(system.weights, variant.stored),
        plain(penalty.lam, variant.stored),
        flexibility,
        steps,
        _edges(penalty.breaks, n),
    )


@functools.lru_cache(maxsize=64)
def _edges(breaks: tuple[int, ...], n: int) -> np.ndarray:
    return np.array([0, *breaks, n], np.intp)


def _scratch(variant: CpuVariant, vectors: int) -> tuple[np.ndarray, np.ndarray]:
    """A block's memory, and a table of three whole numbers for each lane."""
    values = np.empty(vectors * variant.width + ALIGNMENT, variant.computed)
    return values, np.empty((3, variant.width), np.intp)
