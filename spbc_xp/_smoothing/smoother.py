"""One entry to the penalised solve, whichever path runs it."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._base.arrays import Array, is_jax, namespace, needs_derivative_rules
from .._kernels import dispatch
from .._kernels.contract import PORTABLE, Reweight, Solve
from . import cosine, tree


class Engine(NamedTuple):
    tuned: bool = True
    workers: int = 0  # 0 leaves the choice to the kernel


def smooth(
    x: Array,
    weights: Array | None,
    lam: Array,
    order: int,
    engine: Engine,
    deflate: tuple[Array, Array] | None = None,
) -> Array:
    """Solve (H + lam C) z = H (x − scores @ loadings), differentiably.

    Shapes are those of the kernels' contract. `deflate` is (scores, loadings), and needs weights
    that all spectra share. A value at weight 0 is ignored even if it is not finite.
    """
    if engine.tuned and not needs_derivative_rules(x, weights, lam, *(deflate or ())):
        return dispatch.solve(x, weights, lam, Solve(order, True, engine.workers), deflate)
    rhs = _weighted(dispatch.deflated(x, deflate), weights)
    task = Solve(order, False, engine.workers)
    if is_jax(x):
        from .._kernels import jax_ops

        return jax_ops.solve(rhs, weights, lam, task, engine.tuned)
    if engine.tuned:
        from .._kernels import torch_ops

        return torch_ops.solve(rhs, weights, lam, task)
    return _portable_solve(rhs, weights, lam, task)


def reweight(x: Array, start: Array | None, lam: Array, task: Reweight, engine: Engine) -> Any:
    """Run the reweighting loop as one operation, which has no derivative."""
    if is_jax(x):
        from .._kernels import jax_ops

        return jax_ops.reweight(x, start, lam, task, engine.tuned)
    if not engine.tuned:
        return PORTABLE["reweight"](x, start, lam, task)
    if needs_derivative_rules(x, start, lam):
        from .._kernels import torch_ops

        return torch_ops.reweight(x, start, lam, task)
    return dispatch.reweight(x, start, lam, task)


def _weighted(x: Array, weights: Array | None) -> Array:
    if weights is None:
        return x
    xp = namespace(x)
    # Finite values stay at weight 0, because the derivative by that weight depends on them.
    return weights * xp.where((weights != 0) | xp.isfinite(x), x, 0.0)


def _portable_solve(x: Array, weights: Array | None, lam: Array, task: Solve) -> Array:
    if weights is None:
        return cosine.smooth(x, lam, task.order)
    return tree.solve(_weighted(x, weights) if task.weigh else x, weights, lam, task.order)


PORTABLE["solve"] = _portable_solve
