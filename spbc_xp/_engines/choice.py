"""The one place where an engine is chosen."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Protocol

from .._base.arrays import devices, is_jax, to_numpy
from .._base.protocols import Array
from .._mathematics.problem import Execution, Outcome, Reweighting, RightHandSide, Solution, System
from .._mathematics.unpenalised import FitOptions, OrderedSpectra, Task
from .cpu import engine as cpu
from .cuda import engine as cuda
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
    if (p := loop.varying_p) is not None:
        if not devices.may_wait_for(p):
            each = functools.partial(solve, execution=execution)
            return loop_on(each, system, x, loop, differentiable=False)
        loop = loop._replace(p=float(to_numpy(p)))
    return choose(system, x, loop, execution).reweight(system, x, loop, execution.workers)


def unpenalised_name(x: Array, execution: Execution) -> str:
    """Only the CPU has kernels for the methods without a penalty."""
    return "numba" if execution.tuned and cpu.supports_unpenalised(x) else "portable"


def unpenalised(
    spectra: OrderedSpectra, tasks: Sequence[Task], options: FitOptions, execution: Execution
) -> Outcome:
    if unpenalised_name(spectra.x, execution) == "numba":
        return cpu.unpenalised(spectra, tasks, options, execution.workers)
    return portable_unpenalised.fit(spectra, tasks, options)
