"""JAX loops and derivative rules. On the CPU, compiled programs call back into Numba."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .._base.arrays import Array
from . import dispatch
from .contract import PORTABLE, Reweight, Solve
from .transforms import fold_mapped_axis, penalty_of


def _varying_axes(values: Any) -> frozenset[Any]:
    """The axes of an enclosing shard_map along which any of the values differ."""
    kinds = map(jax.typeof, jax.tree.leaves(values))
    return frozenset().union(*(kind.manual_axis_type.varying for kind in kinds))


def vary_together(values: Any, *others: Any) -> Any:
    """Under shard_map, mark `values` as differing between devices wherever any input does."""
    varying = _varying_axes((values, others))

    def mark(array: Array) -> Array:
        missing = tuple(varying - _varying_axes(array))
        return jax.lax.pcast(array, missing, to="varying") if missing else array

    return jax.tree.map(mark, values)


def refuse_explicit_sharding(x: Array) -> None:
    if any(axis is not None for axis in jax.typeof(x).sharding.spec):
        raise ValueError(
            "X is split over a mesh axis of type Explicit. Call the method inside jax.shard_map, "
            "or make the mesh with axis_types=(jax.sharding.AxisType.Auto, ...)"
        )


def repeat(step: Callable[[Any], Any], state: Any, limit: int, differentiable: bool) -> Any:
    """Apply `step` at most `limit` times, while any flag in `state.active` is set."""
    state = vary_together(state)
    if not differentiable:
        return jax.lax.while_loop(
            lambda carry: (carry[0] < limit) & jnp.any(carry[1].active),
            lambda carry: (carry[0] + 1, vary_together(step(carry[1]))),
            (0, state),
        )[1]

    # Reverse mode needs a fixed length. Only the states are stored, and late passes are skipped.
    @jax.checkpoint
    def advance(state: Any, _: None) -> Any:
        # Devices must agree, since the reverse of a pass may sum across them.
        go_on = jax.lax.psum(jnp.sum(state.active), tuple(_varying_axes(state))) > 0
        return jax.lax.cond(go_on, lambda s: vary_together(step(s)), lambda s: s, state), None

    return jax.lax.scan(advance, state, length=limit)[0]


def _run(
    kernel: Callable[..., tuple[Array, ...]],
    portable: Callable[..., tuple[Array, ...]],
    tuned: bool,
    dtypes: tuple[Any, ...],
    *arrays: Array,
) -> Any:
    def on_host(x: Array, weights: Array | None, lam: Array) -> tuple[Array, ...]:
        arrays = jax.tree.map(np.asarray, (x, weights, lam))
        depth = lam.ndim - 1  # each enclosing vmap has added an axis
        if depth == 0:
            return kernel(*arrays)
        mapped = np.broadcast_shapes(*(a.shape[:depth] for a in jax.tree.leaves(arrays)))

        def with_one_mapped_axis(array: Array) -> Array:
            own = array.shape[depth:]
            varies = max(array.shape[:depth]) > 1
            return (np.broadcast_to(array, mapped + own) if varies else array).reshape(-1, *own)

        results = fold_mapped_axis(kernel, *jax.tree.map(with_one_mapped_axis, arrays))
        return tuple(out.reshape(mapped + out.shape[1:]) for out in results)

    def call_back(x: Array, weights: Array | None, lam: Array) -> Any:
        shape = (lam.shape[0], *x.shape[1:])
        results = (
            jax.ShapeDtypeStruct(shape, x.dtype),
            *(jax.ShapeDtypeStruct(shape[:2], dtype) for dtype in dtypes),
        )
        out = jax.pure_callback(on_host, results, x, weights, lam, vmap_method="expand_dims")
        # A callback runs on one device. This hands its results the sharding of x, at no cost.
        likes = (x, *(x[..., 0].astype(dtype) for dtype in dtypes))
        pairs = zip(vary_together(out, x, weights, lam), likes, strict=True)
        return tuple(jnp.where(True, result, like) for result, like in pairs)

    if not tuned:
        return portable(*arrays)
    return jax.lax.platform_dependent(*arrays, cpu=call_back, default=portable)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _plain_solve(rhs: Array, weights: Array | None, lam: Array, task: Solve, tuned: bool) -> Array:
    def with_task(run: Callable[..., Array]) -> Callable[..., tuple[Array, ...]]:
        return lambda *arrays: (run(*arrays, task),)

    paths = with_task(dispatch.solve), with_task(PORTABLE["solve"])
    return _run(*paths, tuned, (), rhs, weights, lam)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(3, 4))
def _solve(rhs: Array, weights: Array | None, lam: Array, task: Solve, tuned: bool) -> Array:
    return _plain_solve(rhs, weights, lam, task, tuned)


def _solve_tangent(task: Solve, tuned: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    rhs, weights, lam = primals
    by_rhs, by_weights, by_lam = (None if isinstance(t, SymbolicZero) else t for t in tangents)
    z = _solve(rhs, weights, lam, task, tuned)
    change = jnp.zeros_like(z) if by_rhs is None else jnp.broadcast_to(by_rhs, z.shape)
    if by_weights is not None:
        change -= by_weights * z
    if by_lam is not None:
        change -= by_lam[:, None, None] * penalty_of(z, rhs, weights, lam, task.order)

    def apply_matrix(v: Array) -> Array:
        penalty = penalty_of(v, v, None, jnp.zeros_like(lam), task.order)
        return (v if weights is None else weights * v) + lam[:, None, None] * penalty

    def invert(_: Any, b: Array) -> Array:
        return _plain_solve(b, weights, lam, task, tuned)

    # This form tells JAX that the solve is its own transpose, which reverse mode needs.
    return z, jax.lax.custom_linear_solve(apply_matrix, change, invert, symmetric=True)


_solve.defjvp(_solve_tangent, symbolic_zeros=True)


def solve(rhs: Array, weights: Array | None, lam: Array, task: Solve, tuned: bool) -> Array:
    return _solve(*vary_together((rhs, weights, lam)), task, tuned)


@functools.partial(jax.jit, static_argnums=(3, 4))
def reweight(x: Array, start: Array | None, lam: Array, task: Reweight, tuned: bool) -> Any:
    paths = (functools.partial(run, task=task) for run in (dispatch.reweight, PORTABLE["reweight"]))
    kernel, portable = paths
    return _run(kernel, portable, tuned, (np.int32, bool), *vary_together((x, start, lam)))
