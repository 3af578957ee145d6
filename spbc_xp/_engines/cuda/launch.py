"""Starting the kernels on arrays of any library, with one argument: `Job` of kernels/job.cuh."""

from __future__ import annotations

import functools
import struct
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from ..._base.arrays import is_cupy, is_torch
from ..._base.protocols import Array
from ..._mathematics.problem import Outcome, Reweighting, RightHandSide, Solution, System
from .drivers import Gpu
from .variant import Features, KernelName, Variant


class Input(NamedTuple):
    """Strides count values, and are 0 where the values are shared."""

    address: int = 0
    by_lam: int = 0
    by_row: int = 0


class Inputs(NamedTuple):
    x: Input
    weights: Input = Input()
    lam: Input = Input()
    flexibility: Input = Input()
    steps: Input = Input()
    kinks: Input = Input()
    scores: Input = Input()
    loadings: Input = Input()
    varying_p: Input = Input()


class Outputs(NamedTuple):
    """Addresses of contiguous arrays, and 0 for those that are not wanted."""

    baselines: int = 0
    moments: int = 0
    last_weights: int = 0
    passes: int = 0
    converged: int = 0


class Job(NamedTuple):
    shape: tuple[int, int, int]  # lams, spectra and channels
    inputs: Inputs
    outputs: Outputs
    breaks: tuple[int, ...] = ()
    rank: int = 0
    spectra_per_block: int = 1
    are_spectra: bool = False
    settings: tuple[float, float, float, float] = (0, 0, 0, 0)  # max_iter, tol, p and k


_HEAD = struct.Struct(f"7q4d{len(Inputs._fields) * 'Qqq'}{len(Outputs._fields)}Q")
_BASIS_JOB = struct.Struct("3q4Q")  # of kernels/basis.cu
_SURROUNDINGS = np.dtype([("breaks", "u4"), ("behind", "u1"), ("ahead", "u1"), ("piece", "u2")])


def size(variant: Variant) -> int:
    if variant.features.kernel == "basis":
        return _BASIS_JOB.size
    entries = variant.threads if variant.features.has_breaks else 1
    return _HEAD.size + entries * _SURROUNDINGS.itemsize


def packed(job: Job, variant: Variant) -> bytes:
    sizes = *job.shape, 1 + len(job.breaks), job.rank, job.spectra_per_block, job.are_spectra
    inputs = (field for array in job.inputs for field in array)
    head = _HEAD.pack(*sizes, *job.settings, *inputs, *job.outputs)
    return head + _surroundings(job.breaks, job.shape[2], variant)


@functools.lru_cache(maxsize=64)
def _surroundings(breaks: tuple[int, ...], n: int, variant: Variant) -> bytes:
    if not variant.features.has_breaks:
        return bytes(_SURROUNDINGS.itemsize)
    flags = np.isin(np.arange(n - variant.capacity, n), breaks).reshape(variant.threads, -1)
    threads, counts = np.arange(variant.threads), flags.sum(axis=1)
    table = np.empty(variant.threads, _SURROUNDINGS)
    table["breaks"] = flags @ (1 << np.arange(variant.segment))
    table["behind"] = threads - np.maximum.accumulate(threads * (counts > 0))
    table["ahead"] = (threads - np.maximum.accumulate(threads * (counts[::-1] > 0)))[::-1]
    table["piece"] = counts.cumsum() - counts
    return table.tobytes()


#: An array's address, and its strides in values. Along the last axis the stride must be 1.
Locate: TypeAlias = Callable[[Array], tuple[int, tuple[int, ...]]]

#: A block that takes many spectra spreads its own start over them, as long as there are this many
#: blocks for each multiprocessor.
_BLOCKS_PER_MULTIPROCESSOR = 16
_MOST_SPECTRA_PER_BLOCK = 256


def features_of(system: System, task: RightHandSide | Reweighting, dtype: str) -> Features:
    penalty = system.penalty
    is_uneven, has_breaks = not penalty.is_uniform, bool(penalty.breaks)
    if isinstance(task, Reweighting):
        return Features("reweight", dtype, penalty.order, task.rule, is_uneven, has_breaks)
    has_kinks = task.kinks is not None
    is_shared = system.is_shared and not has_breaks and not has_kinks
    kernel: KernelName = "solve_shared" if is_shared else "solve"
    return Features(kernel, dtype, penalty.order, None, is_uneven, has_breaks, has_kinks)


def shares(gpu: Gpu, spectra: int, repeats: int) -> tuple[int, int]:
    """Into how many runs of what length to cut the spectra, if each run needs `repeats` blocks."""
    # Rounded so that no few blocks are left over, to run alone after the last full wave.
    runs = max(_BLOCKS_PER_MULTIPROCESSOR * gpu.multiprocessors // repeats, 1)
    length = min(max(-(-spectra // runs), 2), _MOST_SPECTRA_PER_BLOCK)
    return -(-spectra // length), length


class Launcher(NamedTuple):
    gpu: Gpu
    variant: Variant
    stream: int
    locate: Locate

    def solve(self, system: System, rhs: RightHandSide, out: Solution) -> None:
        (g, m, n), (scores, loadings) = out.baselines.shape, rhs.low_rank or (None, None)
        is_shared = self.variant.features.kernel == "solve_shared"
        runs, length = shares(self.gpu, m, g) if is_shared else (m, 1)
        job = Job(
            (g, m, n),
            self._inputs(system, rhs.values, rhs.kinks, scores, loadings),
            Outputs(*map(self.address, out)),
            system.penalty.breaks,
            rank=0 if scores is None else scores.shape[1],
            spectra_per_block=length,
            are_spectra=rhs.are_spectra,
        )
        self._start(job, g * runs)

    def reweight(self, system: System, x: Array, loop: Reweighting, out: Outcome) -> None:
        g, m, n = out.baselines.shape
        p = loop.p if loop.varying_p is None else 0
        results = out.baselines, None, out.weights, out.passes, out.converged
        job = Job(
            (g, m, n),
            self._inputs(system, x)._replace(varying_p=Input(self.address(loop.varying_p))),
            Outputs(*map(self.address, results)),
            system.penalty.breaks,
            settings=(loop.max_iter, loop.tol, cast(float, p), loop.k),
        )
        self._start(job, g * m)

    def project(
        self,
        x: Array,
        weights: Array | None,
        scores: Array | None,
        finite: Array,
        sums: Array | None,
    ) -> None:
        """See kernels/project.cu. For (m, p) scores, `sums` is (runs, p, n), as `shares` says."""
        (m, n), rank = x.shape, 0 if scores is None else scores.shape[1]
        runs, length = shares(self.gpu, m, max(rank, 1))
        inputs = Inputs(self.input(x), self.input(weights), scores=self.input(scores))
        outputs = Outputs(self.address(sums), converged=self.address(finite))
        job = Job((1, m, n), inputs, outputs, rank=rank, spectra_per_block=length)
        self._start(job, runs * max(rank, 1))

    def basis(self, analytes: Array, finite: Array, marked: Array, factors: Array) -> None:
        """See kernels/basis.cu. For (m, p) analytes, `factors` is (m + p, p)."""
        table, results = self.input(analytes), map(self.address, (finite, marked, factors))
        argument = _BASIS_JOB.pack(*analytes.shape, table.by_row, table.address, *results)
        self.gpu.start(self.variant, 1, 0, argument, self.stream)

    def _start(self, job: Job, blocks: int) -> None:
        variant = self.variant
        self.gpu.start(variant, blocks, variant.shared_bytes, packed(job, variant), self.stream)

    def _inputs(self, system: System, x: Array, *rest: Array | None) -> Inputs:
        lam, flexibility, steps, weights = system.arrays
        return Inputs(*map(self.input, (x, weights, lam, flexibility, steps, *rest)))

    def input(self, array: Array | None) -> Input:
        if array is None:
            return Input()
        address, strides = self.locate(array)
        outer = [stride * (size > 1) for stride, size in zip(strides, array.shape, strict=True)]
        return Input(address, *[0, 0, *outer][-3:-1])

    def address(self, array: Array | None) -> int:
        return 0 if array is None else self.locate(array)[0]


def locate(array: Array) -> tuple[int, tuple[int, ...]]:
    """Of CuPy or torch. A bare address is safe, since they reuse memory in a stream's order."""
    if is_torch(array):
        return array.data_ptr(), array.stride()
    assert is_cupy(array)
    return array.data.ptr, tuple(stride // array.itemsize for stride in array.strides)


def contiguous_strides(shape: tuple[int, ...]) -> tuple[int, ...]:
    strides = [1]
    for size in shape[:0:-1]:
        strides.insert(0, strides[0] * size)
    return tuple(strides)
