"""Control flow that JAX needs in a form of its own."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from .._base.arrays import is_jax, is_readable, namespace

State = TypeVar("State", bound=Any)


def repeat(
    step: Callable[[State], State], state: State, limit: int, *, differentiable: bool
) -> State:
    """Apply `step` at most `limit` times, while any flag in `state.active` is set.

    `step` must leave inactive entries alone: where reading the flags would stall a device or
    break a torch trace, every pass runs.
    """
    if is_jax(state.active):
        from . import jax_ops

        return jax_ops.repeat(step, state, limit, differentiable)  # type: ignore[no-any-return]
    for _ in range(limit):
        if is_readable(state.active) and not bool(namespace(state.active).any(state.active)):
            break
        state = step(state)
    return state


def compiled(function: Callable[..., Any], *arrays: Any, **settings: Any) -> Any:
    """Call `function`. JAX compiles it whole, instead of each of its many small operations."""
    if is_jax(arrays[0]):
        import jax

        function = jax.jit(function, static_argnames=tuple(settings))
    return function(*arrays, **settings)
