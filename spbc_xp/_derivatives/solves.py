"""The way into the engines, with a derivative wherever torch or JAX may ask for one."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import cast

from .._base.arrays import (
    is_compiling,
    is_jax,
    may_be_differentiated,
    namespace,
    needs_derivative_rules,
    widened,
)
from .._base.frameworks import onnx_export
from .._base.protocols import Array
from .._engines import choice
from .._engines.cuda import engine as cuda
from .._engines.cuda.pieces import PieceInputs, PieceTask
from .._engines.portable import unpenalised as portable
from .._engines.portable.auto import passes
from .._engines.portable.auto.grid import places_of
from .._mathematics.auto import weights
from .._mathematics.auto.formulas import PASSES
from .._mathematics.problem import (
    PORTABLE,
    Execution,
    Outcome,
    RightHandSide,
    Solution,
    System,
    pieces_between,
)
from .._mathematics.unpenalised import Automatic, FitOptions, OrderedSpectra, Task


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
    if is_jax(spectra.x) and choice.has_gpu_kernel(spectra.x, tasks[0], execution):
        from . import jax_rules

        inputs, fit = PieceInputs(*spectra), jax_rules.fit_pieces
        return portable.stacked(
            [fit(_portable, inputs, cast(PieceTask, task), options) for task in tasks]
        )
    if may_be_differentiated(*spectra):
        return portable.fit(spectra, tasks, options)
    return choice.unpenalised(spectra, tasks, options, execution)


def has_automatic_kernel(x: Array, task: Automatic, execution: Execution) -> bool:
    """Where torch traces or differentiates `auto`, only its solves reach a kernel."""
    return (is_jax(x) or not may_be_differentiated(x)) and choice.has_gpu_kernel(x, task, execution)


def automatic_in_kernel(
    x: Array, excluded: Array | None, steps: Array | None, task: Automatic, options: FitOptions
) -> Array:
    """The baselines of `auto`, in one launch for each piece."""
    like, steps = widened(x[:1, :1]), None if steps is None else widened(steps)
    places = [
        places_of(None if steps is None else steps[piece], piece.stop - piece.start, like)
        for piece in pieces_between(options.breaks, x.shape[1])
    ]
    network = weights.beside(x, task.version)
    inputs = PieceInputs(x, namespace(x).concat(places), excluded, None, steps, network)
    if is_jax(x):
        from . import jax_rules

        return jax_rules.fit_pieces(_portable, inputs, task, options).baselines
    return cuda.fit_pieces(inputs, [task], options).baselines[0, ...]


def _portable(inputs: PieceInputs, task: PieceTask, options: FitOptions) -> Outcome:
    """What such a kernel computes, on whole arrays."""
    x, places, excluded, h, steps, _ = inputs
    if not isinstance(task, Automatic):
        found = portable.fit(OrderedSpectra(x, places, excluded, h), [task], options)
        return Outcome(*(array[0, ...] for array in found.present()))
    xp, each = namespace(x), functools.partial(solve, execution=Execution())
    z = passes.baselines(x, excluded, steps, task.version, options, each)
    is_finite = xp.all(xp.isfinite(z), axis=1)
    return Outcome(z, PASSES * xp.ones_like(is_finite, dtype=xp.int32), is_finite)
