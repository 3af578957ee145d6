"""The arguments of a reweighted method that a network may learn, and the gradient that they get."""

from __future__ import annotations

import math
from typing import TypeGuard

from .._base.arrays import any_if_readable, is_jax, is_torch, namespace, to_numpy
from .._base.arrays.transfer import move_to
from .._base.protocols import Array
from .._derivatives.loops import Derivative
from .._derivatives.tracing import warning_if_differentiated
from .._inputs.arguments import Gradient, PenaltyArguments
from .._mathematics.fixed_point import NO_FIXED_POINT


def is_learnable(value: object) -> TypeGuard[Array]:
    return is_torch(value) or is_jax(value)


def derivative(rule: str, gradient: Gradient) -> Derivative:
    if gradient == "implicit" and rule in NO_FIXED_POINT:
        raise ValueError(
            f'gradient="implicit" needs weights that settle, and those of {rule} do not: use '
            'arpls, psalsa or asls, or else gradient="fixed" or "exact"'
        )
    if gradient != "auto":
        return gradient
    # The weights of AsLS change only in steps, so its last solve tells all.
    return "fixed" if rule == "asls" else "replayed"


def roughness(rule: str) -> str:
    return (
        f"the result of {rule} jumps as lam changes, so a gradient by lam or stiffness can point "
        "the wrong way: to learn them, use arpls, which is smooth, or asls or psalsa"
    )


def watched(rule: str, penalty: PenaltyArguments) -> PenaltyArguments:
    """The same arguments, which warn if they are being learned through a rule that jumps."""
    if rule not in NO_FIXED_POINT:
        return penalty
    if is_learnable(penalty.lam):
        penalty = penalty._replace(lam=warning_if_differentiated(penalty.lam, roughness(rule)))
    if is_learnable(stiffness := penalty.stiffness):
        penalty = penalty._replace(stiffness=warning_if_differentiated(stiffness, roughness(rule)))
    return penalty


def checked_p(p: Array, like: Array) -> Array:
    """Without axes. A bad value is an error, or becomes NaN if it cannot be read for free."""
    if math.prod(p.shape) != 1:
        raise ValueError(f"p has shape {tuple(p.shape)}: give one value, for all spectra")
    xp = namespace(like)
    value = xp.reshape(move_to(p, like), ())
    is_valid = (value > 0) & (value < 1)
    if any_if_readable(~is_valid):
        raise ValueError(f"p must be above 0 and below 1; got {to_numpy(value)}")
    return xp.where(is_valid, value, math.nan)
