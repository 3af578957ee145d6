"""The derivative of a solve in JAX.

With moments M, kinks f and c = flexibility/lam, a solve is H z + DᵀM = b and D z − c M = f.
That system is symmetric, and its tangent is the same solve of (db − dH z, df + dc M).
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NoReturn, TypeAlias, TypeGuard, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from .._base.frameworks.jax_loops import vary_together
from .._base.messages import warn
from .._base.protocols import Array
from .._engines import choice, jax_pieces
from .._engines.cuda.pieces import PieceInputs, PieceTask
from .._mathematics.problem import (
    Execution,
    Outcome,
    Penalty,
    Reweighting,
    RightHandSide,
    Solution,
    System,
    flexibility_over_lam,
    plain_penalty_times,
    register_for_jax,
)
from .._mathematics.unpenalised import FitOptions

register_for_jax()

_Loop: TypeAlias = Callable[[System, Array, Reweighting, Execution], Outcome]
_Inputs: TypeAlias = "tuple[System, Array, Array | None]"  # with the spectra and any p
_Tree = TypeVar("_Tree")
_run = jax.jit(choice.solve, static_argnums=2)


def solve(system: System, rhs: RightHandSide, execution: Execution) -> Solution:
    """`rhs` is explicit."""
    return _solve(*vary_together((system, rhs)), execution)


def reweight(system: System, x: Array, loop: Reweighting, execution: Execution) -> Outcome:
    """The whole loop, which has no derivative."""
    return cast(Outcome, _run_loop(choice.reweight, *_apart(system, x, loop), execution))


def reweight_or(
    differentiable: _Loop, system: System, x: Array, loop: Reweighting, execution: Execution
) -> Outcome:
    """The loop alone, unless JAX turns out to want a derivative. Then `differentiable` runs."""
    return _reweight_or(differentiable, *_apart(system, x, loop), execution)


def _apart(system: System, x: Array, loop: Reweighting) -> tuple[_Inputs, Reweighting]:
    """The arrays, and the settings, which JAX must be able to hash."""
    p = loop.varying_p
    return vary_together((system, x, p)), loop if p is None else loop._replace(p=0.5)


@functools.partial(jax.jit, static_argnums=(0, 2, 3))
def _run_loop(run: _Loop, inputs: _Inputs, loop: Reweighting, execution: Execution) -> Outcome:
    system, x, p = inputs
    return run(system, x, loop if p is None else loop._replace(p=p), execution)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 2, 3))
def _reweight_or(
    differentiable: _Loop, inputs: _Inputs, loop: Reweighting, execution: Execution
) -> Outcome:
    return cast(Outcome, _run_loop(choice.reweight, inputs, loop, execution))


def _loop_tangent(
    differentiable: _Loop,
    loop: Reweighting,
    execution: Execution,
    primals: tuple[_Inputs],
    tangents: tuple[_Inputs],
) -> tuple[Outcome, Outcome]:
    def run(inputs: _Inputs) -> Outcome:
        return cast(Outcome, _run_loop(differentiable, inputs, loop, execution))

    return _by_what_moves(run, *primals, *tangents)


def _by_what_moves(
    run: Callable[[_Tree], Outcome], inputs: _Tree, tangents: _Tree
) -> tuple[Outcome, Outcome]:
    arrays, tree = jax.tree.flatten(inputs)
    moved = {i: tangent for i, tangent in enumerate(jax.tree.leaves(tangents)) if _moves(tangent)}

    def of_moving(moving: dict[int, Array]) -> Outcome:
        return run(jax.tree.unflatten(tree, [moving.get(i, a) for i, a in enumerate(arrays)]))

    found, change = jax.jvp(of_moving, ({i: arrays[i] for i in moved},), (moved,))
    return found, change


def fit_pieces(
    portable: jax_pieces.Portable, inputs: PieceInputs, task: PieceTask, options: FitOptions
) -> Outcome:
    """A GPU's kernel, unless JAX turns out to want a derivative. Then `portable` runs."""
    return cast(Outcome, _run_pieces(portable, vary_together(inputs), task, options))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 2, 3))
def _kernel_or(
    portable: jax_pieces.Portable, inputs: PieceInputs, task: PieceTask, options: FitOptions
) -> Outcome:
    return jax_pieces.fit(portable, inputs, task, options)


_run_pieces = jax.jit(_kernel_or, static_argnums=(0, 2, 3))


def _pieces_tangent(
    portable: jax_pieces.Portable,
    task: PieceTask,
    options: FitOptions,
    primals: tuple[PieceInputs],
    tangents: tuple[PieceInputs],
) -> tuple[Outcome, Outcome]:
    return _by_what_moves(lambda inputs: portable(inputs, task, options), *primals, *tangents)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def watched(array: Array, message: str) -> Array:
    """`array`, which gives the warning when JAX works out a derivative by it."""
    return array


@watched.defjvp
def _watched_tangent(
    message: str, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    warn(message)
    return primals[0], tangents[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def first_order_only(value: Array, inputs: list[Array], refusal: str) -> Array:
    """Its derivative is multiplied by a 1 that has none."""
    return value


@first_order_only.defjvp
def _first_tangent(
    refusal: str, primals: tuple[Array, list[Array]], tangents: tuple[Array, list[Array]]
) -> tuple[Array, Array]:
    return primals[0], tangents[0] * _one(primals[1], refusal)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _one(inputs: list[Array], refusal: str) -> Array:
    return jnp.ones((), cast(jax.Array, inputs[0]).dtype)


@_one.defjvp
def _no_tangent(refusal: str, primals: object, tangents: object) -> NoReturn:
    raise NotImplementedError(refusal)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _solve(system: System, rhs: RightHandSide, execution: Execution) -> Solution:
    return cast(Solution, _run(system, rhs, execution))


def _moves(tangent: Array | None) -> TypeGuard[Array]:
    return tangent is not None and not isinstance(tangent, SymbolicZero)


def _tangent(
    execution: Execution,
    primals: tuple[System, RightHandSide],
    tangents: tuple[System, RightHandSide],
) -> tuple[Solution, Solution]:
    (system, rhs), (moved, moved_rhs) = primals, tangents
    penalty, wants_moments = system.penalty, rhs.kinks is not None
    by_lam, by_flexibility, _, by_weights = moved.arrays
    if not wants_moments and not penalty.is_plain:
        shape = (penalty.lam.shape[0], *rhs.values.shape[1:])
        rhs = RightHandSide(rhs.values, kinks=jnp.zeros(shape, cast(jax.Array, rhs.values).dtype))
    z, moments = solve(system, rhs, execution)

    side: Array = jnp.zeros_like(cast(jax.Array, z))
    kinks = None if moments is None else side
    if _moves(moved_rhs.values):
        side = side + moved_rhs.values
    if _moves(by_weights):
        side = side - by_weights * z
    if kinks is not None:
        if _moves(moved_rhs.kinks):
            kinks = kinks + moved_rhs.kinks
        if _moves(by_flexibility):
            kinks = kinks + by_flexibility / penalty.lam * moments
        if _moves(by_lam):
            kinks = kinks - by_lam / penalty.lam * (flexibility_over_lam(penalty) * moments)
    elif _moves(by_lam):
        side = side - by_lam * plain_penalty_times(system, z, rhs.values)

    change = _transposable_solve(system, Solution(side, kinks), execution)
    if wants_moments:
        return Solution(z, moments), change
    return Solution(z), Solution(change.baselines)


def _transposable_solve(system: System, right: Solution, execution: Execution) -> Solution:
    """This form tells JAX that the solve is its own transpose, which reverse mode needs."""

    # One array, because JAX cannot transpose it if a part of the side is constant.
    def stacked(parts: Solution) -> jax.Array:
        return jnp.stack([cast(jax.Array, part) for part in parts if part is not None])

    def invert(_: object, side: jax.Array) -> jax.Array:
        values, kinks = Solution(*side)
        return stacked(_run(system, RightHandSide(values, kinks=kinks), execution))

    def multiply(unknowns: jax.Array) -> jax.Array:
        return stacked(_varying_part(system, Solution(*unknowns)))

    side = vary_together(stacked(right))
    return Solution(*jax.lax.custom_linear_solve(multiply, side, invert, symmetric=True))


def _varying_part(system: System, unknowns: Solution) -> Solution:
    """The product with the matrix, less its constant terms: JAX only ever differentiates this."""
    penalty, (z, moments) = system.penalty, unknowns
    held = z if system.weights is None else system.weights * z
    if moments is not None:
        return Solution(held, -flexibility_over_lam(penalty) * moments)
    direct = plain_penalty_times(System(Penalty(penalty.order, 0 * penalty.lam)), z, z)
    return Solution(held + penalty.lam * direct)


_solve.defjvp(_tangent, symbolic_zeros=True)
_kernel_or.defjvp(_pieces_tangent, symbolic_zeros=True)
_reweight_or.defjvp(_loop_tangent, symbolic_zeros=True)
