"""The penalty on any axis, and its derivative."""

from __future__ import annotations

from .._base.arrays import may_be_any, namespace
from .._base.arrays.operations import arange, reshaped, running_sum, zeros
from .._base.protocols import Array
from .problem import Penalty, System


def flexibility(order: int, steps: Array | None, stiffness: Array | None) -> Array | None:
    """For each bend, the length of axis that it stands for, over the stiffness there.

    This makes the penalty an integral of the squared slope or curvature along the axis.
    """
    lengths = steps if order == 1 or steps is None else (_previous(steps) + steps) / 2
    if stiffness is None:
        return lengths
    at_bend = _previous(stiffness) if order == 2 else _previous(stiffness) / 2 + stiffness / 2
    return 1 / at_bend if lengths is None else lengths / at_bend


def _previous(values: Array) -> Array:
    """The first channel has no bend, so what it gets does not matter."""
    return namespace(values).concat([values[..., :1], values[..., :-1]], axis=-1)


def places(steps: Array | None, n: int, like: Array) -> Array:
    """Where the n channels lie, in median steps from any origin."""
    return arange(n, like) if steps is None else running_sum(reshaped(steps, (n,)))


def flexibility_over_lam(penalty: Penalty) -> Array:
    return (1 if penalty.flexibility is None else penalty.flexibility) / penalty.lam


def plain_penalty_times(system: System, z: Array, side: Array) -> Array:
    """C z, where z solves the system for `side`, and the penalty is plain."""
    xp, order, lam = namespace(z), system.penalty.order, system.penalty.lam
    # At large lam the differences of z are mostly rounding, but the equation itself gives C z.
    residual = side - (z if system.weights is None else system.weights * z)
    from_equation = residual / xp.where(lam > 1, lam, 1.0)
    if not may_be_any(lam <= 1):
        return from_equation
    edge = zeros((*z.shape[:-1], order), z)
    differences = xp.concat([edge, xp.diff(z, n=order, axis=-1), edge], axis=-1)
    return xp.where(lam > 1, from_equation, (-1) ** order * xp.diff(differences, n=order, axis=-1))
