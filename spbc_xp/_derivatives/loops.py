"""The way into a reweighting loop, with a derivative wherever torch or JAX may ask for one."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Literal, TypeAlias

from .._base import unstable
from .._base.arrays import (
    is_jax,
    is_traced,
    needs_derivative_rules,
    records_derivatives,
    stop_gradient,
)
from .._base.frameworks import onnx_export
from .._base.protocols import Array
from .._engines import choice
from .._engines.portable.reweight import loop_on
from .._mathematics.problem import PORTABLE, Execution, Outcome, Reweighting, System
from .._mathematics.rules import RULES
from .linearised import linearised
from .solves import solve

#: Of the last solve with its weights held fixed, of the fixed point, or through every pass. Those
#: are recorded as they are made, or replayed once the derivative is asked for.
Derivative: TypeAlias = Literal["fixed", "implicit", "exact", "replayed"]


def reweight(
    system: System, x: Array, loop: Reweighting, execution: Execution, derivative: Derivative
) -> Outcome:
    inputs = x, *system.arrays, loop.varying_p
    if not needs_derivative_rules(*inputs):
        return choice.reweight(system, x, loop, execution)
    if onnx_export.is_exporting(x):
        return _without_derivative(system, x, loop, PORTABLE)
    if derivative == "exact":
        return _recorded(system, x, loop, execution)
    differentiable = _DIFFERENTIABLE[derivative]
    if is_jax(x):
        from . import jax_rules

        return jax_rules.reweight_or(differentiable, system, x, loop, execution)
    if records_derivatives(*inputs):
        return differentiable(system, x, loop, execution)
    return _without_derivative(system, x, loop, execution)


def _recorded(system: System, x: Array, loop: Reweighting, execution: Execution) -> Outcome:
    each = functools.partial(solve, execution=execution)
    return loop_on(each, system, x, loop, differentiable=True)


def _replayed(system: System, x: Array, loop: Reweighting, execution: Execution) -> Outcome:
    """JAX replays by itself, and torch's function transforms must see each pass."""
    if is_jax(x) or not execution.tuned or unstable.torch_is_transforming():
        return _recorded(system, x, loop, execution)
    # Rounding steers asPLS, so a replay would take another path than its kernel did.
    if RULES[loop.rule].adapts_penalty and not is_traced(x):
        return _recorded(system, x, loop, execution)
    from . import torch_replay

    found = _without_derivative(system, x, loop, execution)
    return torch_replay.with_derivative(found, system, x, loop, execution.workers)


def _without_derivative(
    system: System, x: Array, loop: Reweighting, execution: Execution
) -> Outcome:
    system, x = system.map(stop_gradient), stop_gradient(x)
    loop = loop._replace(p=stop_gradient(loop.p))
    if is_jax(x):
        from . import jax_rules

        return jax_rules.reweight(system, x, loop, execution)
    if execution.tuned and any(map(is_traced, (x, *system.arrays, loop.p))):
        from . import torch_ops

        return torch_ops.reweight(system, x, loop, execution.workers)
    return choice.reweight(system, x, loop, execution)


def _with_derivative(
    system: System, x: Array, loop: Reweighting, execution: Execution, *, weights_respond: bool
) -> Outcome:
    found = _without_derivative(system, x, loop._replace(keeps_weights=True), execution)
    found = linearised(found, system, x, loop, execution, weights_respond=weights_respond)
    return found if loop.keeps_weights else found._replace(weights=None)


_DIFFERENTIABLE: dict[Derivative, Callable[[System, Array, Reweighting, Execution], Outcome]] = {
    "fixed": functools.partial(_with_derivative, weights_respond=False),
    "implicit": functools.partial(_with_derivative, weights_respond=True),
    "replayed": _replayed,
}
