"""The way into the engines, with a derivative wherever torch or JAX may ask for one."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import cast

from .._base.arrays import (
    is_compiling,
    is_jax,
    is_traced,
    may_be_differentiated,
    namespace,
    needs_derivative_rules,
    stop_gradient,
)
from .._base.protocols import Array
from .._engines import choice
from .._engines.portable import unpenalised as portable
from .._engines.portable.reweight import loop_on
from .._mathematics.problem import Execution, Load, Outcome, Reweighting, Solution, System
from .._mathematics.unpenalised import Readings, Task, Treatment


def solve(system: System, load: Load, execution: Execution) -> Solution:
    if is_jax(load.values):
        from . import jax_rules

        return jax_rules.solve(system, load.explicit(system.weights), execution)
    arrays = *system.arrays, load.values, *(load.low_rank or ())
    # torch differentiates the portable engine by itself.
    if execution.tuned and needs_derivative_rules(*arrays):
        from . import torch_ops

        return torch_ops.solve(system, load.explicit(system.weights), execution.workers)
    return choice.solve(system, load, execution)


def reweight(
    system: System, x: Array, loop: Reweighting, execution: Execution, *, exact: bool
) -> Outcome:
    """The derivative is through every pass if `exact`, and otherwise that of the last solve."""
    if not needs_derivative_rules(x, *system.arrays):
        return choice.reweight(system, x, loop, execution)
    if exact:
        recorded = functools.partial(solve, execution=execution)
        return loop_on(recorded, system, x, loop, differentiable=True)
    if is_jax(x):
        from . import jax_rules

        return jax_rules.reweight_or(_with_last_solve, system, x, loop, execution)
    return _with_last_solve(system, x, loop, execution)


def _with_last_solve(system: System, x: Array, loop: Reweighting, execution: Execution) -> Outcome:
    xp, start = namespace(x), system.weights
    _, passes, converged, weights, movement = _last_weights(
        system.map(stop_gradient), stop_gradient(x), loop._replace(keeps_weights=True), execution
    )
    assert weights is not None
    if start is not None:
        # Starting weights matter only to a spectrum that never replaced them.
        weights = xp.where((passes[..., None] == 1) & (start >= 0), start, weights)
    # A solve keeps constants, so this changes nothing but the rounding that an offset causes.
    seen = x if start is None else xp.where(start < 0, math.inf, x)
    lowest = xp.min(stop_gradient(seen), axis=-1, keepdims=True)
    lowest = xp.where(xp.isfinite(lowest), lowest, 0.0)
    z = solve(System(system.penalty, weights), Load(x - lowest, True), execution).baselines
    return Outcome(z + lowest, passes, converged, weights if loop.keeps_weights else None, movement)


def _last_weights(system: System, x: Array, loop: Reweighting, execution: Execution) -> Outcome:
    """The baselines may be missing, with the weights in their place."""
    if is_jax(x):
        from . import jax_rules

        return cast(Outcome, jax_rules.reweight(system, x, loop, execution))
    if execution.tuned and any(map(is_traced, (x, *system.arrays))):
        from . import torch_ops

        weights, passes, converged = torch_ops.last_weights(system, x, loop, execution.workers)
        return Outcome(weights, passes, converged, weights)
    return choice.reweight(system, x, loop, execution)


def unpenalised(
    readings: Readings, tasks: Sequence[Task], treatment: Treatment, execution: Execution
) -> Outcome:
    """torch and JAX differentiate the portable engine by themselves, through every pass."""
    if execution.tuned and is_compiling(readings.x):
        from . import torch_unpenalised

        run = torch_unpenalised.fit
        return portable.stacked(
            [run(readings, task, treatment, execution.workers) for task in tasks]
        )
    if may_be_differentiated(*readings):
        return portable.fit(readings, tasks, treatment)
    return choice.unpenalised(readings, tasks, treatment, execution)
