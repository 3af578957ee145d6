"""The derivative of SPBCI's ridge solve. That of an SVD is wrong at repeated singular values."""

from __future__ import annotations

from .._base.arrays import derivative_only, may_be_differentiated, namespace, stop_gradient
from .._base.arrays.operations import matmul
from .._base.protocols import Array
from .._mathematics.ridge import RidgeSvd, factored
from .tracing import first_order_only

_NO_SECOND = "fitting spbci has a first derivative only: fit first, and differentiate model.apply"


class DifferentiableRidge:
    """The derivative by X is that of the equations' residual, passed through the same solve."""

    def __init__(self, x: Array, ridge: float, solves: int) -> None:
        self._x, self._ridge, self._plain = x, ridge, factored(stop_gradient(x), ridge, solves)

    def solve(self, a: Array, v: Array | None = None) -> Array:
        plain = self._plain
        w = plain.solve(a, v)
        if not may_be_differentiated(self._x):
            return w
        xp, x, fixed = namespace(w), self._x, stop_gradient(w)
        largest_squared = xp.sum(matmul(x, plain.first_component) ** 2)
        tau2 = plain.tau2 + derivative_only(self._ridge**2 * largest_squared)
        fitted = matmul(x, fixed)
        moved = derivative_only(matmul(x.T, stop_gradient(a - fitted)) - tau2 * fixed)
        w = w + plain.solve(-derivative_only(fitted), moved)
        if self._ridge == 0:  # the least-norm solution also turns with the row space of X
            assert isinstance(plain, RidgeSvd)
            dual = matmul(plain.p, plain.sigma * plain.f * matmul(plain.qt, fixed))
            turn = derivative_only(matmul(x.T, dual))
            inside = xp.astype(plain.f > 0, w.dtype) * matmul(plain.qt, turn)
            w = w + turn - matmul(plain.qt.T, inside)
        return first_order_only(w, (x, a, v), _NO_SECOND)
