"""Least squares whose derivatives stay right when a matrix is rank-deficient."""

from __future__ import annotations

from .._base.arrays import derivative_only, namespace, needs_derivative_rules, stop_gradient
from .._base.arrays.operations import eye, matmul
from .._base.protocols import Array
from .._derivatives.tracing import first_order_only

_NO_SECOND = "fitting spbci has a first derivative only: fit first, and differentiate model.apply"


def magnitude(values: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """A power of two near the largest value, or 1 for zeros. Dividing by it rounds nothing."""
    xp = namespace(values)
    largest = xp.max(xp.abs(stop_gradient(values)), axis=axis, keepdims=True)
    largest = xp.where((largest > 0) & xp.isfinite(largest), largest, 1.0)
    return power_of_two(xp.floor(xp.log2(largest) - 0.5))


def power_of_two(exponents: Array) -> Array:
    xp = namespace(exponents)
    return xp.pow(xp.full_like(exponents, 2.0), exponents)


def orthonormalise(a: Array) -> tuple[Array, Array]:
    """Q and T with Q = a T. A column that depends on earlier ones gives a zero column in both.

    This is Gram-Schmidt, done twice. The libraries' factorisations wait for the device, and
    differentiate badly when analytes are collinear.
    """
    xp, (m, p) = namespace(a), a.shape
    negligible = float(xp.finfo(a.dtype).eps) ** 1.5
    sizes = magnitude(a, axis=0)
    stacked = xp.concat([a / sizes, eye(p, a)])
    done = stacked[:, :0]
    for j in range(p):
        column = stacked[:, j : j + 1]
        before = xp.sum(column[:m, :] ** 2)
        for _ in range(2 if j else 0):
            column = column - matmul(done, matmul(done[:m, :].T, column[:m, :]))
        after = xp.sum(column[:m, :] ** 2)
        kept = after > negligible * before
        unit = xp.where(kept, column / xp.sqrt(xp.where(kept, after, 1.0)), 0.0)
        done = xp.concat([done, unit], axis=1)
    return done[:m, :], done[m:, :] / sizes.T


def condensed(x: Array, a: Array) -> tuple[Array, Array]:
    """p rows with the same AᵀA and AᵀX, so that sums over chunks do not square the condition."""
    basis = orthonormalise(a)[0].T
    return matmul(basis, x), matmul(basis, a)


class Ridge:
    """Solves (XᵀX + τ² I) W = XᵀA + V from one SVD of X, with τ = `ridge` σ₁."""

    def __init__(self, x: Array, ridge: float) -> None:
        xp = namespace(x)
        self._x, self._has_null_space = x, ridge > 0 and x.shape[0] < x.shape[1]
        self._left, sigma, self._right = xp.linalg.svd(stop_gradient(x), full_matrices=False)
        self._sigma = sigma[:, None]
        self._frozen_tau2 = xp.where(sigma[0] > 0, ridge * sigma[0], 1.0) ** 2
        squares = self._sigma**2 + self._frozen_tau2
        noise = 0.0 if ridge else max(x.shape) * float(xp.finfo(x.dtype).eps)
        kept = self._sigma >= noise * sigma[0]
        self._inverse = xp.where(kept, 1 / xp.where(kept, squares, 1.0), 0.0)
        self._tau2, self._ridge = self._frozen_tau2, ridge
        if needs_derivative_rules(x):
            largest = xp.sum(self._left[:, :1] * matmul(x, self._right[:1, :].T))
            self._tau2 = self._tau2 + derivative_only((ridge * largest) ** 2)

    def solve(self, a: Array, v: Array | None = None) -> Array:
        w = self._with_frozen_x(a, v)
        if not needs_derivative_rules(self._x):
            return w
        # The derivative by X is that of the equations' residual, passed through the same solve.
        xp, x, fixed = namespace(w), self._x, stop_gradient(w)
        fitted = matmul(x, fixed)
        misfit = stop_gradient(a - fitted)
        moved = derivative_only(matmul(x.T, misfit) - self._tau2 * fixed)
        w = w + self._with_frozen_x(-derivative_only(fitted), moved)
        if self._ridge == 0:  # the least-norm solution also turns with the row space of X
            dual = matmul(self._left, self._sigma * self._inverse * matmul(self._right, fixed))
            turn = derivative_only(matmul(x.T, dual))
            inside = xp.astype(self._inverse > 0, w.dtype) * matmul(self._right, turn)
            w = w + turn - matmul(self._right.T, inside)
        return first_order_only(w, (x, a, v), _NO_SECOND)

    def _with_frozen_x(self, a: Array, v: Array | None) -> Array:
        projected = self._sigma * matmul(self._left.T, a)
        if v is None:
            return matmul(self._right.T, projected * self._inverse)
        inside = matmul(self._right, v)
        w = matmul(self._right.T, (projected + inside) * self._inverse)
        if self._has_null_space:
            w = w + (v - matmul(self._right.T, inside)) / self._frozen_tau2
        return w
