"""The engines as torch operators, for autograd, torch.compile, torch.export and torch.func.

An operator takes only tensors and plain values, so a system is spelt out in its arguments.
Exported programs hold these schemas: add arguments only at the end, with defaults. The derivative
is the transpose of the one in jax_rules.py.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, cast

import torch
from torch import Tensor

from .._base import unstable
from .._base.arrays.transfer import keeping_no_constants
from .._base.protocols import Array
from .._engines import choice
from .._engines.mapping import fold_mapped_axis
from .._mathematics.problem import (
    Execution,
    Outcome,
    Penalty,
    Reweighting,
    RightHandSide,
    RuleName,
    Solution,
    System,
    flexibility_over_lam,
    plain_penalty_times,
)

_Argument: TypeAlias = Any  # of an operator, by position
_Context: TypeAlias = Any  # autograd's, on which anything may be stored


def solve(system: System, side: RightHandSide, workers: int) -> Solution:
    """`side` is explicit."""
    arguments = _spelt(system, side.values, (system.penalty.order, workers))
    # In forward mode the Function raises, where the bare operator would drop the tangent.
    transformed = unstable.torch_is_transforming()
    run: _Argument
    if side.kinks is None:
        run = _Solve.apply if transformed else _solve
        return Solution(run(*arguments))
    run = _SolveWithMoments.apply if transformed else _solve_with_moments
    return Solution(*run(*arguments, side.kinks))


def reweight(system: System, x: Array, loop: Reweighting, workers: int) -> Outcome:
    """The whole loop, which has no derivative."""
    rule, max_iter, tol, p, k, keeps_weights = loop
    own_p = p if loop.varying_p is None else 0.5
    settings = rule, system.penalty.order, max_iter, tol, own_p, k, keeps_weights, workers
    z, passes, converged, *weights = _settle(*_spelt(system, x, settings), loop.varying_p)
    return Outcome(z, passes, converged, weights[0] if weights else None)


def _spelt(system: System, x: Array, settings: Sequence[object]) -> tuple[_Argument, ...]:
    lam, flexibility, steps, weights = system.arrays
    return x, weights, lam, *settings, flexibility, steps, list(system.penalty.breaks) or None


def _system(
    weights: Tensor | None,
    lam: Tensor,
    order: int,
    flexibility: Tensor | None = None,
    steps: Tensor | None = None,
    breaks: Sequence[int] | None = None,
) -> System:
    return System(Penalty(order, lam, flexibility, steps, tuple(breaks or ())), weights)


def _contiguous(array: Array | None) -> Tensor:
    return cast(Tensor, array).contiguous()


@torch.library.custom_op("spbc_xp::solve", mutates_args=())
def _solve(
    rhs: Tensor,
    weights: Tensor | None,
    lam: Tensor,
    order: int,
    workers: int,
    flexibility: Tensor | None = None,
    steps: Tensor | None = None,
    breaks: Sequence[int] | None = None,
) -> Tensor:
    system = _system(weights, lam, order, flexibility, steps, breaks)
    with keeping_no_constants():
        found = choice.solve(system, RightHandSide(rhs), Execution(True, workers))
    return _contiguous(found.baselines)


@torch.library.custom_op("spbc_xp::solve_with_moments", mutates_args=())
def _solve_with_moments(
    rhs: Tensor,
    weights: Tensor | None,
    lam: Tensor,
    order: int,
    workers: int,
    flexibility: Tensor | None,
    steps: Tensor | None,
    breaks: Sequence[int] | None,
    kinks: Tensor,
) -> tuple[Tensor, Tensor]:
    system = _system(weights, lam, order, flexibility, steps, breaks)
    with keeping_no_constants():
        z, moments = choice.solve(system, RightHandSide(rhs, kinks=kinks), Execution(True, workers))
    return _contiguous(z), _contiguous(moments)


@torch.library.custom_op("spbc_xp::settle", mutates_args=())
def _settle(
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
    flexibility: Tensor | None,
    steps: Tensor | None,
    breaks: Sequence[int] | None,
    varying_p: Tensor | None,
) -> list[Tensor]:
    """The baselines, the passes, which spectra converged, and if asked the last weights."""
    system = _system(start, lam, order, flexibility, steps, breaks)
    own_p = p if varying_p is None else varying_p
    loop = Reweighting(cast(RuleName, rule), max_iter, tol, own_p, k, return_weights)
    with keeping_no_constants():
        found = choice.reweight(system, x, loop, Execution(True, workers))
    return [_contiguous(array) for array in found[: 3 + return_weights]]


@_solve.register_fake
def _solve_shape(x: Tensor, weights: Tensor | None, lam: Tensor, *rest: object) -> Tensor:
    return x.new_empty((lam.shape[0], *x.shape[1:]))


@_solve_with_moments.register_fake
def _moments_shapes(*arguments: _Argument) -> tuple[Tensor, Tensor]:
    return _solve_shape(*arguments), _solve_shape(*arguments)


@_settle.register_fake
def _settle_shapes(*arguments: _Argument) -> list[Tensor]:
    out, has_weights = _solve_shape(*arguments), arguments[9]
    status = (out.new_empty(out.shape[:2], dtype=kind) for kind in (torch.int32, torch.bool))
    return [out, *status, *[torch.empty_like(out)] * has_weights]


def _mapped(operator: Callable[..., _Argument], settings_end: int) -> Callable[..., _Argument]:
    """The vmap rule of an operator whose settings lie between lam and `settings_end`."""

    def rule(info: object, axes: Sequence[int | None], *arguments: _Argument) -> object:
        leading: list[_Argument] = [
            (a[None] if axis is None else a.movedim(axis, 0)) if isinstance(a, Tensor) else a
            for a, axis in zip(arguments, axes, strict=True)
        ]
        (x, weights, lam), settings = leading[:3], leading[3:settings_end]
        rest = leading[settings_end:]

        def run(system: System, side: RightHandSide) -> tuple[Array, ...]:
            kinks = () if side.kinks is None else (side.kinks,)
            found = operator(*_spelt(system, side.values, settings), *kinks)
            return (found,) if isinstance(found, Tensor) else tuple(found)

        side = RightHandSide(x, kinks=rest[3] if len(rest) > 3 else None)
        found = fold_mapped_axis(run, _system(weights, lam, 0, *rest[:3]), side)
        return (found[0], 0) if len(found) == 1 else (found, (0,) * len(found))

    return rule


def _mapped_settle(info: _Context, axes: Sequence[int | None], *arguments: _Argument) -> object:
    if axes[-1] is None:
        rule = _mapped(lambda *given: _settle(*given, arguments[-1]), 11)
        found = list(rule(info, axes[:-1], *arguments[:-1])[0])
    else:  # a kernel takes one p at a time

        def entry(i: int) -> list[_Argument]:
            pairs = zip(arguments, axes, strict=True)
            return [a.select(axis, i) if isinstance(axis, int) else a for a, axis in pairs]

        each = [_settle(*entry(i)) for i in range(info.batch_size)]
        found = [torch.stack(results) for results in zip(*each, strict=True)]
    return found, [0] * len(found)


_solve.register_vmap(_mapped(_solve, 5))
_solve_with_moments.register_vmap(_mapped(_solve_with_moments, 5))
_settle.register_vmap(_mapped_settle)


def _remember(ctx: _Context, inputs: Sequence[_Argument], output: _Argument) -> None:
    rhs, weights, lam, ctx.order, ctx.workers, flexibility, steps, ctx.breaks = inputs[:8]
    z, moments = output if isinstance(output, tuple) else (output, None)
    ctx.save_for_backward(rhs, weights, lam, flexibility, steps, z, moments)


def _backward(ctx: _Context, by_z: Tensor, by_moments: Tensor | None = None) -> _Argument:
    rhs, weights, lam, flexibility, steps, z, moments = ctx.saved_tensors
    system = _system(weights, lam, ctx.order, flexibility, steps, ctx.breaks)
    penalty, count = system.penalty, len(ctx.needs_input_grad)
    _, wants_weights, wants_lam, _, _, wants_flexibility = (*ctx.needs_input_grad, False)[:6]
    if moments is None and (wants_lam or wants_flexibility) and not penalty.is_plain:
        by_moments = torch.zeros_like(z)
        moments = solve(system, RightHandSide(rhs, kinks=by_moments), ctx.workers).moments
    # The system is symmetric, so the adjoint is the same solve.
    adjoint, by_kinks = solve(system, RightHandSide(by_z, kinks=by_moments), ctx.workers)

    by_weights = _summed(-adjoint * z, weights) if wants_weights else None
    by_lam = by_flexibility = None
    if by_kinks is not None:
        by_ratio = by_kinks * moments
        if wants_flexibility:
            by_flexibility = _summed(by_ratio / penalty.lam, flexibility)
        if wants_lam:
            by_lam = _summed(-by_ratio * flexibility_over_lam(penalty), penalty.lam) / penalty.lam
    elif wants_lam:
        by_lam = -_summed(adjoint * plain_penalty_times(system, z, rhs), penalty.lam)
    by_lam = None if by_lam is None else cast(Tensor, by_lam).reshape(lam.shape)
    found = _summed(adjoint, rhs), by_weights, by_lam, None, None, by_flexibility, None, None
    return (*found, by_kinks)[:count]


def _summed(gradient: Array, like: Array) -> Tensor:
    return cast(Tensor, gradient).sum_to_size(like.shape)


_solve.register_autograd(_backward, setup_context=_remember)
_solve_with_moments.register_autograd(_backward, setup_context=_remember)


class _Solve(torch.autograd.Function):
    """torch.func needs the derivative in this form; torch.export needs it on the operator."""

    generate_vmap_rule = True
    setup_context = staticmethod(_remember)
    backward = staticmethod(_backward)

    @staticmethod
    def forward(*arguments: _Argument) -> _Argument:
        return _solve(*arguments)


class _SolveWithMoments(_Solve):
    @staticmethod
    def forward(*arguments: _Argument) -> _Argument:
        return _solve_with_moments(*arguments)
