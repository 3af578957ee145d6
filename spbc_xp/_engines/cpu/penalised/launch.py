"""Running the kernels of the penalised methods on NumPy arrays: variants and scratch memory."""

from __future__ import annotations

import functools
import threading
from collections.abc import Hashable
from typing import cast

import numpy as np

from ...._base.protocols import Array, DType
from ...._mathematics.problem import Outcome, Reweighting, RightHandSide, Solution, System
from ...._mathematics.reweighting import LoopSettings
from ...._mathematics.rules import RULES
from ...precision import kernel_dtypes
from ..jit import REGISTER_BYTES, Kernel, nothing, plain
from ..threads import share_out
from . import coarse_start, solve_shared
from . import reweight as reweight_kernel
from . import solve as solve_kernel
from .block import ALIGNMENT, CpuVariant, SweepInputs
from .exchange import LoopVariant

#: Past this length a full block of spectra would need too much scratch memory.
WIDE_BLOCK_MAX_CHANNELS = 2**17
#: Two registers of lanes hide each other's latency, for as long as they fit in a cache this large.
_CACHE_BYTES = 2**20
#: With the 32 registers of AVX-512, these gain from one block of twice the width. The others make
#: many passes, and a lone spectrum would pay for the empty lanes in each.
_WIDE_RULES = ("asls", "airpls", "psalsa") if REGISTER_BYTES == 64 else ()
_last_scratch, _MOST_BYTES_KEPT = threading.local(), 2**22


def solve(
    system: System, rhs: RightHandSide, workers: int, into: Solution | None = None
) -> Solution:
    """`into`, here and in `reweight`, has contiguous arrays for the results."""
    x, has_kinks = rhs.values, rhs.kinks is not None
    g, (_, m, n) = system.penalty.lam.shape[0], x.shape
    if not system.is_shared or has_kinks:
        explicit = rhs if rhs.low_rank is None else rhs.explicit(system.weights)
        return _solve_each(system, explicit, workers, into)
    variant = _variant(x.dtype, n, system.penalty.order, False)
    variant = variant._replace(width=variant.width * _registers(n, planes=1))
    kernel = solve_shared.kernel(variant, weighs=rhs.are_spectra and system.weights is not None)
    inputs = _inputs(system, x, variant)
    out = np.empty((g, m, n), variant.stored) if into is None else np.asarray(into.baselines)
    low_rank = tuple(plain(array, variant.stored, 2) for array in rhs.low_rank or (None, None))

    def run(share: tuple[int, int], stop: np.ndarray) -> None:
        size = (n + len(low_rank[1])) * variant.width + n + ALIGNMENT
        scratch = np.empty(size, variant.computed)
        factors = np.empty((n, len(solve_shared.Factors._fields)), variant.computed)
        kernel((share, stop, inputs, low_rank, out, scratch, factors))

    share_out(run, g * -(-m // variant.width), out.size, workers)
    return Solution(out)


def _solve_each(
    system: System, rhs: RightHandSide, workers: int, into: Solution | None
) -> Solution:
    x, has_kinks, penalty = rhs.values, rhs.kinks is not None, system.penalty
    g, (_, m, n) = penalty.lam.shape[0], x.shape
    variant = _variant(x.dtype, n, penalty.order, not penalty.is_uniform)
    kernel = solve_kernel.kernel(variant, rhs.are_spectra, has_kinks)
    inputs = _inputs(system, x, variant)
    if into is None:
        into = Solution(*(np.empty((g, m, n), variant.stored) for _ in range(1 + has_kinks)))
    results = _as_results(into, variant)
    kinks = plain(rhs.kinks, variant.stored)

    def run(share: tuple[int, int], stop: np.ndarray) -> None:
        kernel((share, stop, inputs, kinks, results, *_scratch(variant, n, variant.block_size(n))))

    share_out(run, -(-g * m // variant.width), g * m * n, workers)
    return into


def reweight(
    system: System, x: Array, loop: Reweighting, workers: int, into: Outcome | None = None
) -> Outcome:
    penalty, (_, m, n) = system.penalty, x.shape
    may_repeat = penalty.steps is not None and not np.asarray(penalty.steps).all()
    shape = penalty.order, penalty.is_uniform, bool(penalty.breaks), may_repeat
    variant, kernel, settings, size = _loop_kernel(
        x.dtype, n, shape, system.weights is not None, cast(Hashable, loop)
    )
    jobs = (g := penalty.lam.shape[0]) * m
    if into is None:
        z = np.empty((g, m, n), variant.stored)
        status = np.empty((g, m), "i4"), np.empty((g, m), bool)
        into = Outcome(z, *status, np.empty_like(z) if loop.keeps_weights else None)
    results, inputs = _as_results(into, variant), _inputs(system, x, variant)

    def run(share: tuple[int, int], stop: np.ndarray) -> None:
        kernel((share, stop, inputs, settings, results, *_scratch(variant, n, size)))

    usual = 4 * jobs * n if jobs > variant.width else 0
    share_out(run, jobs, usual, workers, most=jobs * n * (loop.max_iter + 1))
    return into


@functools.lru_cache(maxsize=64)
def _loop_kernel(
    dtype: DType,
    n: int,
    penalty: tuple[int, bool, bool, bool],
    has_weights: bool,
    loop: Reweighting,
) -> tuple[CpuVariant, Kernel, LoopSettings, int]:
    """A call on one spectrum has no time to work these out. The last is the scratch's size."""
    order, is_uniform, has_breaks, may_repeat = penalty
    variant, blocks = _variant(dtype, n, order, not is_uniform), _registers(n, planes=3)
    if loop.rule in _WIDE_RULES:
        variant, blocks = variant._replace(width=variant.width * blocks), 1
    guards_pieces = (has_breaks or may_repeat) and not RULES[loop.rule].adapts_penalty
    starts_coarse = order == 2 and not has_breaks and coarse_start.is_harmless(n, loop)
    options = LoopVariant(
        loop.rule, blocks, has_weights, loop.keeps_weights, guards_pieces, starts_coarse
    )
    coarse, channels = coarse_start.shape(variant, n)
    size = blocks * variant.block_size(n) + starts_coarse * coarse.block_size(channels)
    settings = LoopSettings(float(loop.max_iter), loop.tol, loop.p, loop.k)
    return variant, reweight_kernel.kernel(variant, options), settings, size


def _as_results(arrays: Solution | Outcome, variant: CpuVariant) -> tuple[Array, ...]:
    """Only the last may be absent."""
    return arrays if arrays[-1] is not None else (*arrays[:-1], nothing(variant.stored, 3))  # type: ignore[return-value]


@functools.lru_cache(maxsize=64)
def _variant(dtype: DType, n: int, order: int, is_uneven: bool) -> CpuVariant:
    stored, computed = kernel_dtypes(np.empty((0, n), cast(np.dtype, dtype)))
    width = REGISTER_BYTES // np.dtype(computed).itemsize if n <= WIDE_BLOCK_MAX_CHANNELS else 1
    return CpuVariant(stored, computed, width, order, is_uneven)


def _registers(n: int, planes: int) -> int:
    return 2 if 2 * REGISTER_BYTES * planes * n <= _CACHE_BYTES else 1


def _inputs(system: System, x: Array, variant: CpuVariant) -> SweepInputs[np.ndarray]:
    penalty, n = system.penalty, x.shape[-1]
    flexibility = steps = absent = nothing(variant.stored, 3)
    if not penalty.is_uniform:
        ones = np.ones((1, 1, n), variant.stored)
        flexibility, steps = (
            ones if a is None else plain(a, variant.stored) for a in system.arrays[1:3]
        )
    return SweepInputs(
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


def _scratch(variant: CpuVariant, n: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """`size` values for the blocks, and the table of the stops.

    A thread keeps its last if that is small, as fresh pages can slow a small call by a quarter.
    """
    key, arrays = getattr(_last_scratch, "entry", (None, None))
    if key != (wanted := (variant.computed, n, size)):
        arrays = np.empty(size + ALIGNMENT, variant.computed), np.empty(n + 1, np.intp)
        if arrays[0].nbytes <= _MOST_BYTES_KEPT:
            _last_scratch.entry = wanted, arrays
    return cast("tuple[np.ndarray, np.ndarray]", arrays)
