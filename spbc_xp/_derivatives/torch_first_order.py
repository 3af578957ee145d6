"""torch's form of `first_order_only`: the derivative is multiplied by a 1 that has none."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeAlias, cast

import torch
from torch import Tensor

from .._base.protocols import Array

_Context: TypeAlias = Any  # autograd's, on which anything may be stored


def first_order_only(value: Array, inputs: Sequence[Array], refusal: str) -> Array:
    # A compiled program has no second derivative at all, but an exported one has.
    if torch.compiler.is_exporting():
        return cast(Array, _exported(value, inputs, refusal))
    if torch.compiler.is_compiling() or sys.modules["torch"].jit.is_tracing():
        return value
    return cast(Array, _first_order(value, refusal, *inputs))


class _One(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(refusal: str, *inputs: Tensor) -> Tensor:
        return inputs[0].new_ones(())

    @staticmethod
    def setup_context(ctx: _Context, inputs: Sequence[object], output: Tensor) -> None:
        ctx.refusal = inputs[0]

    @staticmethod
    def backward(ctx: _Context, *changes: Tensor) -> NoReturn:
        raise NotImplementedError(ctx.refusal)

    jvp = backward


class _FirstOrder(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, refusal: str, *inputs: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: _Context, inputs: Sequence[object], output: Tensor) -> None:
        _, ctx.refusal, *arrays = inputs
        ctx.save_for_backward(*arrays)
        ctx.save_for_forward(*arrays)

    @staticmethod
    def backward(ctx: _Context, *changes: Tensor) -> tuple[Tensor | None, ...]:
        arrays = ctx.saved_tensors
        return changes[0] * _one(ctx.refusal, *arrays), None, *[None] * len(arrays)

    @staticmethod
    def jvp(ctx: _Context, *changes: Tensor) -> Tensor:
        return changes[0] * _one(ctx.refusal, *ctx.saved_tensors)


_one: Callable[..., Tensor] = _One.apply
_first_order: Callable[..., Tensor] = _FirstOrder.apply


@torch.library.custom_op("spbc_xp::first_order_only", mutates_args=())
def _exported(value: Tensor, inputs: Sequence[Tensor], refusal: str) -> Tensor:
    return value.clone()


@_exported.register_fake
def _shape(value: Tensor, *rest: object) -> Tensor:
    return torch.empty_like(value)


def _remember(ctx: _Context, inputs: tuple[Tensor, Sequence[Tensor], str], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[1])
    ctx.refusal = inputs[2]


def _backward(ctx: _Context, change: Tensor) -> tuple[object, ...]:
    by_value, _, *by_inputs = _FirstOrder.backward(ctx, change)
    return by_value, by_inputs, None


_exported.register_autograd(_backward, setup_context=_remember)
