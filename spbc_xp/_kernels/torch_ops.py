"""The kernels as torch operators, for autograd, torch.compile, torch.export and torch.func."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import dispatch
from .contract import Reweight, Solve
from .transforms import fold_mapped_axis, penalty_of


@torch.library.custom_op("spbc_xp::solve", mutates_args=())
def _solve(rhs: Tensor, weights: Tensor | None, lam: Tensor, order: int, workers: int) -> Tensor:
    z: Tensor = dispatch.solve(rhs, weights, lam, Solve(order, False, workers))
    return z.contiguous()


@torch.library.custom_op("spbc_xp::reweight", mutates_args=())
def _reweight(
    x: Tensor,
    start: Tensor | None,
    lam: Tensor,
    rule: str,
    order: int,
    max_iter: int,
    tol: float,
    p: float,
    k: float,
    return_weights: bool,
    workers: int,
) -> tuple[Tensor, Tensor, Tensor]:
    task = Reweight(rule, order, max_iter, tol, p, k, return_weights, workers)
    out, passes, converged = dispatch.reweight(x, start, lam, task)
    return out.contiguous(), passes.contiguous(), converged.contiguous()


@_solve.register_fake
def _solve_shape(x: Tensor, weights: Tensor | None, lam: Tensor, *settings: Any) -> Tensor:
    return x.new_empty((lam.shape[0], *x.shape[1:]))


@_reweight.register_fake
def _reweight_shapes(x: Tensor, start: Tensor | None, lam: Tensor, *settings: Any) -> Any:
    out = _solve_shape(x, start, lam)
    return out, *(x.new_empty(out.shape[:2], dtype=kind) for kind in (torch.int32, torch.bool))


def _mapped(run: Callable[..., Any], axes: Any, arrays: Any) -> tuple[Tensor, ...]:
    leading = [
        None if array is None else array[None] if axis is None else array.movedim(axis, 0)
        for array, axis in zip(arrays, axes, strict=False)
    ]
    return fold_mapped_axis(run, *leading)


@_solve.register_vmap
def _solve_mapped(info: Any, axes: Any, *args: Any) -> Any:
    return _mapped(lambda *arrays: (_solve(*arrays, *args[3:]),), axes, args[:3])[0], 0


@_reweight.register_vmap
def _reweight_mapped(info: Any, axes: Any, *args: Any) -> Any:
    return _mapped(lambda *arrays: _reweight(*arrays, *args[3:]), axes, args[:3]), (0, 0, 0)


def _remember(ctx: Any, inputs: Any, output: Tensor) -> None:
    rhs, weights, lam, ctx.order, ctx.workers = inputs
    ctx.save_for_backward(rhs, weights, lam, output)


def _backward(ctx: Any, grad: Tensor) -> Any:
    rhs, weights, lam, z = ctx.saved_tensors
    # The matrix is symmetric, so the adjoint is the same solve.
    adjoint = solve(grad, weights, lam, Solve(ctx.order, False, ctx.workers))
    by_weights = by_lam = None
    if weights is not None and ctx.needs_input_grad[1]:
        by_weights = (-adjoint * z).sum_to_size(weights.shape)
    if ctx.needs_input_grad[2]:
        by_lam = -(adjoint * penalty_of(z, rhs, weights, lam, ctx.order)).sum((1, 2))
    return adjoint.sum_to_size(rhs.shape), by_weights, by_lam, None, None


_solve.register_autograd(_backward, setup_context=_remember)


class _Solve(torch.autograd.Function):
    """torch.func needs the derivative in this form; torch.export needs it on the operator."""

    generate_vmap_rule = True
    setup_context = staticmethod(_remember)
    backward = staticmethod(_backward)

    @staticmethod
    def forward(rhs: Tensor, weights: Tensor | None, lam: Tensor, order: int, workers: int) -> Any:
        return _solve(rhs, weights, lam, order, workers)


def solve(rhs: Tensor, weights: Tensor | None, lam: Tensor, task: Solve) -> Any:
    # In forward mode the Function raises, where the bare operator would drop the tangent.
    forward_mode = torch.autograd.forward_ad._current_level >= 0
    transformed = forward_mode or torch._C._are_functorch_transforms_active()
    run: Any = _Solve.apply if transformed else _solve
    return run(rhs, weights, lam, task.order, task.workers)


def reweight(x: Tensor, start: Tensor | None, lam: Tensor, task: Reweight) -> Any:
    return _reweight(x, start, lam, *task)
