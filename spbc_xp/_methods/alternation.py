"""The one alternating least squares loop, with every lam stopping by itself."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from .._base.arrays import namespace
from .._base.frameworks.loops import repeat
from .._base.protocols import Array

#: The unknowns, as matrices stacked over lam.
Iterate: TypeAlias = tuple[Array, ...]


class _State(NamedTuple):
    active: Array
    passes: Array
    iterate: Iterate


def alternate(
    first: Iterate,
    improve: Callable[[Iterate], Iterate],
    has_settled: Callable[[Iterate, Iterate], Array],
    max_iter: int,
) -> tuple[Iterate, Array, Array]:
    """Go on from the result of the first pass. Returns (iterate, passes, converged)."""
    xp = namespace(first[0])

    def step(state: _State) -> _State:
        new, moving = improve(state.iterate), state.active[:, None, None]
        kept = tuple(xp.where(moving, b, a) for a, b in zip(state.iterate, new, strict=True))
        passes = state.passes + xp.astype(state.active, xp.int32)
        return _State(state.active & ~has_settled(state.iterate, new), passes, kept)

    passes = xp.ones_like(first[-1][:, 0, 0], dtype=xp.int32)
    last = repeat(step, _State(passes > 0, passes, first), max_iter - 1, differentiable=True)
    return last.iterate, last.passes, ~last.active


def squared_norm(matrices: Array) -> Array:
    return namespace(matrices).sum(matrices**2, axis=(-2, -1))
