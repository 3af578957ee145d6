"""The derivative of a finished reweighting, from a linear problem that has the same solution.

That problem is the balance lam C z = h e, to first order. Its matrix has the weights h + e ∂h/∂e,
so a few solves take the place of all the passes. torch and JAX differentiate those by themselves.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from .._base.arrays import derivative_only, may_be_any, namespace, stop_gradient
from .._base.arrays.operations import vecdot
from .._base.protocols import Array
from .._mathematics import fixed_point
from .._mathematics.fixed_point import Coupling, Response, Settled
from .._mathematics.problem import Execution, Outcome, Reweighting, RightHandSide, System
from .solves import solve
from .tracing import first_order_only

_NO_SECOND = 'this fit has a first derivative only: for a second, pass gradient="exact"'


def linearised(
    found: Outcome,
    system: System,
    x: Array,
    loop: Reweighting,
    execution: Execution,
    *,
    weights_respond: bool,
) -> Outcome:
    """`found` has its last weights and no derivative. Its values stay as they are."""
    xp, start = namespace(x), system.weights
    z, h, has_ruled = found.baselines, found.weights, found.passes[..., None] > 1
    assert h is not None

    def kept(values: Array) -> Array:
        return values if start is None else xp.where(start < 0, 0.0, values)

    # A solve keeps constants, so this changes nothing but the rounding that an offset causes.
    y = kept(x - xp.mean(z, axis=-1, keepdims=True))
    # Starting weights matter only to a spectrum that never replaced them.
    held = h if start is None else xp.where(has_ruled | (start < 0), h, start)
    respond = fixed_point.RESPONSES.get(loop.rule) if weights_respond else None
    weights, feedback = held, None
    pulls: list[Array] = []
    if respond is not None or loop.varying_p is not None:
        e = _only(has_ruled, kept(stop_gradient(x) - z))
        included = None if start is None else xp.astype(start >= 0, x.dtype)
        settled = Settled(stop_gradient(y), e, h, included, stop_gradient(loop.p), loop.k)
    if loop.varying_p is not None:
        pulls.append(fixed_point.pull_by_p(loop.rule, settled) * derivative_only(loop.varying_p))
    if respond is not None:
        response, feedback = _usable(respond(settled), system, found, execution)
        weights = held + response.slope
        pulls.append(-(response.slope * e))
        if (coupling := response.of_spectra) is not None:
            pulls.append(coupling.effect * derivative_only(_along(coupling, y)))
    side = RightHandSide(sum(pulls, weights * y))
    moved = solve(System(system.penalty, weights), side, execution).baselines
    if feedback is not None:
        moved = moved + feedback.after(y - moved)
    if pulls:
        moved = first_order_only(moved, (x, *system.arrays, loop.varying_p), _NO_SECOND)
    return found._replace(baselines=z + derivative_only(moved), weights=held)


class _Feedback(NamedTuple):
    """Two statistics of the residual add a term of rank 2 to the matrix: Woodbury's identity."""

    couplings: tuple[Coupling, Coupling]
    shapes: list[Array]  # how the baseline moves with each statistic
    inverse: list[Array]  # of the 2 by 2 matrix that ties the statistics together, row by row

    def after(self, e: Array) -> Array:
        """How much further the baseline moves, if at first the residual changes by `e`."""
        (u, v), (a, b, c, d) = (_along(each, e) for each in self.couplings), self.inverse
        return self.shapes[0] * (a * u + b * v) + self.shapes[1] * (c * u + d * v)

    def only(self, flags: Array) -> _Feedback:
        shapes, inverse = ([_only(flags, a) for a in part] for part in (self.shapes, self.inverse))
        return _Feedback(self.couplings, shapes, inverse)


def _feedback(couplings: tuple[Coupling, Coupling], solved: Callable[[Array], Array]) -> _Feedback:
    shapes = [solved(each.effect) for each in couplings]
    (a, b), (c, d) = ([_along(each, z) for z in shapes] for each in couplings)
    determinant = (1 + a) * (1 + d) - b * c
    return _Feedback(couplings, shapes, [entry / determinant for entry in (1 + d, -b, -c, 1 + a)])


def _usable(
    response: Response, system: System, found: Outcome, execution: Execution
) -> tuple[Response, _Feedback | None]:
    """With zeros for a spectrum that is not near a fixed point, so that its weights are held.

    Passes often run out while a baseline tips from one solution to another. The matrix is nearly
    singular there, and would magnify a change far more than those passes could have.
    """
    slope, couplings, of_spectra = response
    xp, steep = namespace(slope), System(system.penalty, slope + found.weights).map(stop_gradient)

    def solved(side: Array) -> Array:
        return solve(steep, RightHandSide(side), execution).baselines

    feedback = None if couplings is None else _feedback(couplings, solved)
    is_near = found.converged[..., None]
    if feedback is not None:
        is_near = is_near & xp.isfinite(sum(feedback.inverse[1:], feedback.inverse[0]))
    if not may_be_any(~is_near):
        return response, feedback
    # What a shift of every residual does. The mean, which is the first statistic, acts alike.
    push = solved(slope) if feedback is None else feedback.shapes[0]
    push = push if feedback is None else push - feedback.after(push)
    gain = xp.max(xp.abs(push), axis=-1, keepdims=True)
    is_near = is_near | (2 * gain <= xp.astype(found.passes[..., None], gain.dtype))
    if of_spectra is not None:
        of_spectra = of_spectra._replace(effect=_only(is_near, of_spectra.effect))
    response = Response(_only(is_near, slope), couplings, of_spectra)
    return response, None if feedback is None else feedback.only(is_near)


def _only(flags: Array, values: Array) -> Array:
    return namespace(values).where(flags, values, 0.0) if may_be_any(~flags) else values


def _along(coupling: Coupling, values: Array) -> Array:
    return vecdot(coupling.cause, values)[..., None]
