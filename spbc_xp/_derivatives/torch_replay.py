"""The true derivative of a reweighting loop in torch, which runs the passes again when asked.

Until then nothing of them is kept, and a compiler sees one operator. Exported programs hold these
schemas: add arguments only at the end, with defaults.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, cast

import torch
from torch import Tensor

from .._base.arrays import devices, is_traced
from .._base.arrays.devices import values_at_once
from .._base.arrays.transfer import keeping_no_constants
from .._base.protocols import Array
from .._engines.portable.reweight import loop_on
from .._mathematics.problem import Execution, Outcome, Penalty, Reweighting, System
from .solves import solve

_Argument: TypeAlias = Any  # of an operator, by position
_Context: TypeAlias = Any  # autograd's, on which anything may be stored
_Run: TypeAlias = Callable[..., tuple[Tensor, ...]]
_Pull: TypeAlias = Callable[[_Run, list[Tensor], tuple[Tensor, ...]], Sequence[Tensor]]
#: Recording a pass takes about twenty arrays, so the spectra are replayed a few at a time.
_VALUES_AT_ONCE = 2**17
#: The places of x, the starting weights, lam, the flexibility and p among the arrays. The steps,
#: which come last, have no derivative.
_LEARNABLE = range(5)


def with_derivative(
    found: Outcome, system: System, x: Array, loop: Reweighting, workers: int
) -> Outcome:
    """`found` has none. Its values stay as they are."""
    lam, flexibility, steps, start = system.arrays
    arrays = x, start, lam, flexibility, loop.varying_p, steps
    numbers = [loop.tol, loop.p if loop.varying_p is None else 0.5, loop.k]
    counts = [system.penalty.order, loop.max_iter, workers, *system.penalty.breaks]
    results = found.baselines, found.weights, found.passes
    z, weights = _attached(*results, *arrays, loop.rule, numbers, counts)
    return found._replace(baselines=z, weights=None if found.weights is None else weights)


@torch.library.custom_op("spbc_xp::replayed", mutates_args=())
def _attached(
    z: Tensor,
    weights: Tensor | None,
    passes: Tensor,
    x: Tensor,
    start: Tensor | None,
    lam: Tensor,
    flexibility: Tensor | None,
    p: Tensor | None,
    steps: Tensor | None,
    rule: str,
    numbers: Sequence[float],
    counts: Sequence[int],
) -> tuple[Tensor, Tensor]:
    return z.clone(), z.new_empty(0) if weights is None else weights.clone()


@_attached.register_fake
def _shapes(z: Tensor, weights: Tensor | None, *rest: object) -> tuple[Tensor, Tensor]:
    return torch.empty_like(z), z.new_empty(0) if weights is None else torch.empty_like(weights)


def _remember(ctx: _Context, inputs: Sequence[_Argument], output: _Argument) -> None:
    ctx.save_for_backward(*inputs[2:9])
    ctx.settings = inputs[9:]


def _backward(ctx: _Context, by_z: Tensor, by_weights: Tensor) -> _Argument:
    wanted = [i for i in _LEARNABLE if ctx.needs_input_grad[3 + i]]
    run = _gradients if is_traced(by_z) else functools.partial(_pulled_back, _by_autograd)
    found = run(by_z, by_weights, *ctx.saved_tensors, wanted, *ctx.settings)
    gradients = dict(zip(wanted, found, strict=True))
    return tuple(gradients.get(i - 3) for i in range(len(ctx.needs_input_grad)))


_attached.register_autograd(_backward, setup_context=_remember)


@torch.library.custom_op("spbc_xp::replayed_backward", mutates_args=())
def _gradients(
    by_z: Tensor,
    by_weights: Tensor,
    passes: Tensor,
    x: Tensor,
    start: Tensor | None,
    lam: Tensor,
    flexibility: Tensor | None,
    p: Tensor | None,
    steps: Tensor | None,
    wanted: Sequence[int],
    rule: str,
    numbers: Sequence[float],
    counts: Sequence[int],
) -> list[Tensor]:
    arrays = x, start, lam, flexibility, p, steps
    with keeping_no_constants():
        found = _pulled_back(
            _by_vjp, by_z, by_weights, passes, *arrays, wanted, rule, numbers, counts
        )
    return [gradient.contiguous() for gradient in found]


@_gradients.register_fake
def _gradient_shapes(*arguments: _Argument) -> list[Tensor]:
    return [arguments[3 + i].new_empty(arguments[3 + i].shape) for i in arguments[9]]


def _pulled_back(
    pull: _Pull, by_z: Tensor, by_weights: Tensor, passes: Tensor, *rest: _Argument
) -> list[Tensor]:
    """The gradients by the `wanted` ones of the arrays."""
    *arrays, wanted, rule, (tol, own_p, k), (order, max_iter, workers, *breaks) = rest
    (g, m, n), each = by_z.shape, functools.partial(solve, execution=Execution(True, workers))
    is_by_row = [a is not None and a.ndim == 3 and a.shape[1] == m for a in arrays]

    def of_rows(rows: Tensor) -> Sequence[Tensor]:
        own = [a[:, rows] if flag else a for a, flag in zip(arrays, is_by_row, strict=True)]
        # Under torch.func a loop cannot see when to stop.
        limit = max_iter
        if devices.may_wait_for(passes):
            # With one pass at least, a warm-up on blank spectra meets every kernel of a capture.
            limit = min(max(int(passes[:, rows].max()) - 1, 1), max_iter)
        upstream = tuple(by[:, rows] for by in (by_z, by_weights) if by.numel())

        def run(*moving: Tensor) -> tuple[Tensor, ...]:
            given = dict(enumerate(own)) | dict(zip(wanted, moving, strict=True))
            x, start, lam, flexibility, p, steps = given.values()
            system = System(Penalty(order, lam, flexibility, steps, tuple(breaks)), start)
            loop = Reweighting(rule, limit, tol, own_p if p is None else p, k, len(upstream) > 1)
            found = loop_on(each, system, x, loop, differentiable=True)
            return cast(tuple[Tensor, ...], (found.baselines, found.weights)[: len(upstream)])

        return pull(run, [own[i] for i in wanted], upstream)

    # A block runs for as long as its slowest spectrum, so those of like length go together.
    ranking = passes.amax(0).argsort()
    step = math.ceil(values_at_once(_VALUES_AT_ONCE, by_z) / (g * n))
    parts = zip(*map(of_rows, ranking.split(step)), strict=True)
    return [
        torch.cat(part, 1)[:, ranking.argsort()] if is_by_row[i] else torch.stack(part).sum(0)
        for i, part in zip(wanted, parts, strict=True)
    ]


def _by_autograd(run: _Run, inputs: list[Tensor], upstream: tuple[Tensor, ...]) -> Sequence[Tensor]:
    """The result has a derivative of its own, if the backward pass is being recorded."""
    is_recorded = torch.is_grad_enabled()
    with torch.enable_grad():
        # Each is a fresh node, so that a path from one input to another is not followed twice.
        fresh = [x.view_as(x) if is_recorded else x.detach().requires_grad_() for x in inputs]
        # After one solve, the weights may depend on nothing that moves.
        unmoved = sum(x.flatten()[:0].sum() for x in fresh)
        outputs = [output + unmoved for output in run(*fresh)]
        return torch.autograd.grad(outputs, fresh, upstream, create_graph=is_recorded)


def _by_vjp(run: _Run, inputs: list[Tensor], upstream: tuple[Tensor, ...]) -> Sequence[Tensor]:
    """Inside an operator autograd is off, but torch.func is not."""
    return cast(Sequence[Tensor], torch.func.vjp(run, *inputs)[1](upstream))
