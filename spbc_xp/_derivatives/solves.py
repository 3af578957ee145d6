"""The way into the engines, with a derivative wherever torch or JAX may ask for one."""

from __future__ import annotations

from collections.abc import Sequence

from .._base import onnx_export
from .._base.arrays import is_compiling, is_jax, may_be_differentiated, needs_derivative_rules
from .._engines import choice
from .._engines.portable import unpenalised as portable
from .._mathematics.problem import PORTABLE, Execution, Load, Outcome, Solution, System
from .._mathematics.unpenalised import Readings, Task, Treatment


def solve(system: System, load: Load, execution: Execution) -> Solution:
    if is_jax(load.values):
        from . import jax_rules

        return jax_rules.solve(system, load.explicit(system.weights), execution)
    if onnx_export.is_exporting(load.values):
        return choice.solve(system, load, PORTABLE)
    arrays = *system.arrays, load.values, *(load.low_rank or ())
    # torch differentiates the portable engine by itself.
    if execution.tuned and needs_derivative_rules(*arrays):
        from . import torch_ops

        return torch_ops.solve(system, load.explicit(system.weights), execution.workers)
    return choice.solve(system, load, execution)


def unpenalised(
    readings: Readings, tasks: Sequence[Task], treatment: Treatment, execution: Execution
) -> Outcome:
    """torch and JAX differentiate the portable engine by themselves, through every pass."""
    if onnx_export.is_exporting(readings.x):
        return portable.fit(readings, tasks, treatment)
    if execution.tuned and is_compiling(readings.x):
        from . import torch_unpenalised

        run = torch_unpenalised.fit
        return portable.stacked(
            [run(readings, task, treatment, execution.workers) for task in tasks]
        )
    if may_be_differentiated(*readings):
        return portable.fit(readings, tasks, treatment)
    return choice.unpenalised(readings, tasks, treatment, execution)
