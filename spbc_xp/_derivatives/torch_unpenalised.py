"""The methods without a penalty as a torch operator, whose loops a compiler cannot unroll.

Exported programs hold these schemas, and the order of each task's fields: add only at the end.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias, cast

import torch
from torch import Tensor

from .._engines import choice
from .._engines.portable import unpenalised as portable
from .._mathematics.problem import Execution, Outcome
from .._mathematics.unpenalised import (
    FitOptions,
    Hull,
    Opening,
    OrderedSpectra,
    Polynomial,
    Snip,
    Task,
    keeps_weights,
)

_Argument: TypeAlias = Any  # of an operator, by position
_Context: TypeAlias = Any  # autograd's, on which anything may be stored
_KINDS: tuple[type[Task], ...] = (Polynomial, Snip, Opening, Hull)


def fit(spectra: OrderedSpectra, task: Task, options: FitOptions, workers: int) -> Outcome:
    breaks, omits_missing, sign, segments = options
    kind = next(i for i, cls in enumerate(_KINDS) if isinstance(task, cls))
    settings = [float(v) for v in (kind, omits_missing, sign, *task)]
    z, passes, converged, corners = _fit(*spectra, settings, [0, *breaks, 0, *segments], workers)
    return Outcome(z, passes, converged, corners if keeps_weights(task) else None)


def _read(settings: Sequence[float], starts: Sequence[int]) -> tuple[Task, FitOptions]:
    """`starts` are those of the pieces and then those of the segments, each from 0."""
    kind, omits_missing, sign, *values = settings
    cls = _KINDS[int(kind)]
    task = cls(*(type(default)(value) for default, value in zip(cls(), values, strict=False)))  # type: ignore[arg-type]
    middle = list(starts).index(0, 1)
    breaks, segments = tuple(starts[1:middle]), tuple(starts[middle + 1 :])
    return task, FitOptions(breaks, bool(omits_missing), sign, segments)


@torch.library.custom_op("spbc_xp::unpenalised", mutates_args=())
def _fit(
    x: Tensor,
    places: Tensor,
    excluded: Tensor | None,
    weights: Tensor | None,
    settings: Sequence[float],
    starts: Sequence[int],
    workers: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    task, options = _read(settings, starts)
    spectra = OrderedSpectra(x, places, excluded, weights)
    found = choice.unpenalised(spectra, [task], options, Execution(True, workers))
    z, passes, converged, *corners = (cast(Tensor, a)[0].clone() for a in found.present())
    return z.contiguous(), passes, converged, corners[0].contiguous() if corners else x.new_empty(0)


@_fit.register_fake
def _fit_shapes(x: Tensor, *rest: _Argument) -> tuple[Tensor, ...]:
    status = (x.new_empty(x.shape[:1], dtype=kind) for kind in (torch.int32, torch.bool))
    has_corners = keeps_weights(_read(*rest[3:5])[0])
    return x.new_empty(x.shape), *status, x.new_empty(x.shape if has_corners else (0,))


@torch.library.custom_op("spbc_xp::unpenalised_backward", mutates_args=())
def _gradients(
    by_z: Tensor,
    x: Tensor,
    places: Tensor,
    excluded: Tensor | None,
    weights: Tensor | None,
    settings: Sequence[float],
    starts: Sequence[int],
) -> tuple[Tensor, Tensor]:
    """By x and by the weights, from a second run on the portable engine."""
    task, options = _read(settings, starts)

    def baselines(x: Tensor, weights: Tensor | None = None) -> Tensor:
        found = portable.fit(OrderedSpectra(x, places, excluded, weights), [task], options)
        return cast(Tensor, found.baselines)[0]

    # Inside an operator autograd is off, but torch.func is not.
    pull_back = torch.func.vjp(baselines, *((x,) if weights is None else (x, weights)))[1]
    by_x, *by_weights = (gradient.contiguous() for gradient in pull_back(by_z))
    return by_x, by_weights[0] if by_weights else x.new_empty(0)


@_gradients.register_fake
def _gradient_shapes(by_z: Tensor, x: Tensor, *rest: _Argument) -> tuple[Tensor, Tensor]:
    return x.new_empty(x.shape), x.new_empty((0,) if rest[2] is None else rest[2].shape)


def _remember(ctx: _Context, inputs: Sequence[_Argument], output: _Argument) -> None:
    ctx.save_for_backward(*inputs[:4])
    ctx.settings = inputs[4:6]
    ctx.mark_non_differentiable(output[3])


def _backward(ctx: _Context, by_z: Tensor, *unused: Tensor) -> _Argument:
    by_x, by_weights = _gradients(by_z, *ctx.saved_tensors, *ctx.settings)
    return by_x, None, None, by_weights if ctx.needs_input_grad[3] else None, None, None, None


_fit.register_autograd(_backward, setup_context=_remember)
