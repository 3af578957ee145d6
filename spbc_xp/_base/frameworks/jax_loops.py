"""JAX's loops, in forms that also work inside shard_map."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp

from .. import unstable
from ..protocols import Array

Tree = TypeVar("Tree")
Rows = TypeVar("Rows")


def _varying_axes(values: object) -> frozenset[str]:
    return frozenset[str]().union(*map(unstable.jax_varying_axes, jax.tree.leaves(values)))


def vary_together(values: Tree, *others: object) -> Tree:
    """Under shard_map, mark `values` as differing between devices wherever any input does."""
    varying = _varying_axes((values, others))

    def mark(array: Array) -> Array:
        missing = tuple(varying - _varying_axes(array))
        return jax.lax.pcast(array, missing, to="varying") if missing else array

    return cast(Tree, jax.tree.map(mark, values))


def repeat(step: Callable[[Tree], Tree], state: Tree, limit: int, differentiable: bool) -> Tree:
    def active(state: Tree) -> jax.Array:
        return jnp.sum(state.active)  # type: ignore[attr-defined]

    def marked_step(state: Tree) -> Tree:
        return vary_together(step(state))

    state = vary_together(state)
    if not differentiable:
        return jax.lax.while_loop(
            lambda carry: (carry[0] < limit) & (active(carry[1]) > 0),
            lambda carry: (carry[0] + 1, marked_step(carry[1])),
            (0, state),
        )[1]

    # Reverse mode needs a fixed length. Only the states are stored, and late passes are skipped.
    @jax.checkpoint
    def advance(state: Tree, _: None) -> tuple[Tree, None]:
        # Devices must agree, since the reverse of a pass may sum across them.
        go_on = jax.lax.psum(active(state), tuple(_varying_axes(state))) > 0
        return jax.lax.cond(go_on, marked_step, lambda same: same, state), None

    return jax.lax.scan(advance, state, length=limit)[0]


def sweep(
    step: Callable[[Tree, Rows], tuple[Tree, Rows]], carry: Tree, inputs: Rows, reverse: bool
) -> tuple[Tree, Rows]:
    return jax.lax.scan(step, *vary_together((carry, inputs)), reverse=reverse)
