"""The one place where an engine is chosen."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Protocol, cast

from .._base.arrays import devices, is_jax, to_numpy
from .._base.protocols import Array
from .._mathematics.problem import Execution, Outcome, Reweighting, RightHandSide, Solution, System
from .._mathematics.unpenalised import Automatic, FitOptions, Hull, OrderedSpectra, Task
from .cpu import engine as cpu
from .cuda import engine as cuda
from .cuda.pieces import PieceInputs, PieceTask
from .portable import engine as portable
from .portable import unpenalised as portable_unpenalised
from .portable.reweight import loop_on


class Engine(Protocol):
    """Each is a module. Its results have no derivative, unless it is the portable one."""

    def name(self, system: System, x: Array, task: RightHandSide | Reweighting) -> str: ...
    def solve(self, system: System, rhs: RightHandSide, workers: int) -> Solution: ...
    def reweight(self, system: System, x: Array, loop: Reweighting, workers: int) -> Outcome: ...


class _Kernels(Engine, Protocol):
    def supports(self, system: System, x: Array, task: RightHandSide | Reweighting) -> bool: ...


_KERNELS: tuple[_Kernels, ...] = (cpu, cuda)


def choose(
    system: System, x: Array, task: RightHandSide | Reweighting, execution: Execution
) -> Engine:
    if execution.tuned:
        for engine in _KERNELS:
            if engine.supports(system, x, task):
                return engine
        if is_jax(x):
            from . import jax_callback

            return jax_callback
    return portable


def name(system: System, x: Array, task: RightHandSide | Reweighting, execution: Execution) -> str:
    return choose(system, x, task, execution).name(system, x, task)


def solve(system: System, rhs: RightHandSide, execution: Execution) -> Solution:
    return choose(system, rhs.values, rhs, execution).solve(system, rhs, execution.workers)


def reweight(system: System, x: Array, loop: Reweighting, execution: Execution) -> Outcome:
    # Only a CUDA kernel can read p where it lies.
    if (p := loop.varying_p) is not None and not (
        execution.tuned and cuda.supports(system, x, loop)
    ):
        if not devices.may_wait_for(p):
            each = functools.partial(solve, execution=execution)
            return loop_on(each, system, x, loop, differentiable=False)
        loop = loop._replace(p=float(to_numpy(p)))
    return choose(system, x, loop, execution).reweight(system, x, loop, execution.workers)


def has_gpu_kernel(x: Array, task: Task | Automatic, execution: Execution) -> bool:
    """For a method that is fitted a piece at a time."""
    if not execution.tuned or isinstance(task, Hull):
        return False
    if is_jax(x):
        from . import jax_pieces

        return jax_pieces.supports(x, task)
    return cuda.supports_pieces(x, task)


def unpenalised_name(x: Array, task: Task, execution: Execution) -> str:
    if execution.tuned and cpu.supports_unpenalised(x):
        return "numba"
    return "cuda" if has_gpu_kernel(x, task, execution) else "portable"


def unpenalised(
    spectra: OrderedSpectra, tasks: Sequence[Task], options: FitOptions, execution: Execution
) -> Outcome:
    """JAX reaches a GPU's kernel by another way, which has a derivative."""
    engine = unpenalised_name(spectra.x, tasks[0], execution)
    if engine == "numba":
        return cpu.unpenalised(spectra, tasks, options, execution.workers)
    if engine == "cuda":
        return cuda.fit_pieces(PieceInputs(*spectra), cast(Sequence[PieceTask], tasks), options)
    return portable_unpenalised.fit(spectra, tasks, options)
