"""The derivative of SPBCI's ridge solve. That of an SVD is wrong at repeated singular values."""

from __future__ import annotations

from .._base.arrays import derivative_only, namespace, needs_derivative_rules, stop_gradient
from .._base.arrays.operations import matmul
from .._base.protocols import Array
from .._mathematics.spbc import RidgeSvd
from .tracing import first_order_only

_NO_SECOND = "fitting spbci has a first derivative only: fit first, and differentiate model.apply"


class DifferentiableRidge(RidgeSvd):
    """The derivative by X is that of the equations' residual, passed through the same solve."""

    def __init__(self, x: Array, ridge: float) -> None:
        super().__init__(stop_gradient(x), ridge)
        self._x, self._ridge = x, ridge

    def solve(self, a: Array, v: Array | None = None) -> Array:
        w = super().solve(a, v)
        if not needs_derivative_rules(self._x):
            return w
        xp, x, fixed = namespace(w), self._x, stop_gradient(w)
        largest = xp.sum(self.p[:, :1] * matmul(x, self.qt[:1, :].T))
        tau2 = self.tau2 + derivative_only((self._ridge * largest) ** 2)
        fitted = matmul(x, fixed)
        moved = derivative_only(matmul(x.T, stop_gradient(a - fitted)) - tau2 * fixed)
        w = w + super().solve(-derivative_only(fitted), moved)
        if self._ridge == 0:  # the least-norm solution also turns with the row space of X
            dual = matmul(self.p, self.sigma * self.f * matmul(self.qt, fixed))
            turn = derivative_only(matmul(x.T, dual))
            inside = xp.astype(self.f > 0, w.dtype) * matmul(self.qt, turn)
            w = w + turn - matmul(self.qt.T, inside)
        return first_order_only(w, (x, a, v), _NO_SECOND)
