"""The way into the engines, with a derivative wherever torch or JAX may ask for one."""

from __future__ import annotations

from collections.abc import Sequence

from .._base.arrays import is_compiling, is_jax, may_be_differentiated, needs_derivative_rules
from .._base.frameworks import onnx_export
from .._engines import choice
from .._engines.portable import unpenalised as portable
from .._mathematics.problem import PORTABLE, Execution, Outcome, RightHandSide, Solution, System
from .._mathematics.unpenalised import FitOptions, OrderedSpectra, Task


def solve(system: System, rhs: RightHandSide, execution: Execution) -> Solution:
    if is_jax(rhs.values):
        from . import jax_rules

        return jax_rules.solve(system, rhs.explicit(system.weights), execution)
    if onnx_export.is_exporting(rhs.values):
        return choice.solve(system, rhs, PORTABLE)
    arrays = *system.arrays, rhs.values, *(rhs.low_rank or ())
    # torch differentiates the portable engine by itself.
    if execution.tuned and needs_derivative_rules(*arrays):
        from . import torch_ops

        return torch_ops.solve(system, rhs.explicit(system.weights), execution.workers)
    return choice.solve(system, rhs, execution)


def unpenalised(
    spectra: OrderedSpectra, tasks: Sequence[Task], options: FitOptions, execution: Execution
) -> Outcome:
    """torch and JAX differentiate the portable engine by themselves, through every pass."""
    if onnx_export.is_exporting(spectra.x):
        return portable.fit(spectra, tasks, options)
    if execution.tuned and is_compiling(spectra.x):
        from . import torch_unpenalised

        run = torch_unpenalised.fit
        return portable.stacked([run(spectra, task, options, execution.workers) for task in tasks])
    if may_be_differentiated(*spectra):
        return portable.fit(spectra, tasks, options)
    return choice.unpenalised(spectra, tasks, options, execution)
