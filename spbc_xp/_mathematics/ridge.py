"""Solving (XᵀX + τ² I) W = XᵀA + V, where τ is `ridge` times the largest singular value of X."""

from __future__ import annotations

import math
from typing import Protocol

from .._base.arrays import has_float64, namespace, widened
from .._base.arrays.devices import may_wait_for
from .._base.arrays.operations import eye, gram_matrix, matmul, solve_square, zeros
from .._base.protocols import Array

#: Below this, squaring X would leave too few digits to refine.
_LEAST_RIDGE_FOR_GRAM = 1e-6
#: An SVD costs as much as some tens of solves by the Gram matrix, and its own are cheap.
_MOST_SOLVES_BY_GRAM = 8
_POWER_STEPS = 12


class Ridge(Protocol):
    def solve(self, a: Array, v: Array | None = None) -> Array: ...


def factored(x: Array, ridge: float, solves: int) -> RidgeSvd | RidgeGram:
    """Whichever is quicker for so many solves. Both have the same accuracy."""
    suits_gram = ridge >= _LEAST_RIDGE_FOR_GRAM and solves <= _MOST_SOLVES_BY_GRAM
    return (RidgeGram if suits_gram and has_float64(x) else RidgeSvd)(x, ridge)


class RidgeSvd:
    """As in the paper's Supplement, from one SVD X = P Σ Qᵀ."""

    def __init__(self, x: Array, ridge: float) -> None:
        xp = namespace(x)
        self.has_null_space = ridge > 0 and x.shape[0] < x.shape[1]
        self.p, sigma, self.qt = xp.linalg.svd(x, full_matrices=False)
        self.sigma, self.tau2 = sigma[:, None], xp.where(sigma[0] > 0, ridge * sigma[0], 1.0) ** 2
        noise = 0.0 if ridge else max(x.shape) * float(xp.finfo(x.dtype).eps)
        kept = self.sigma >= noise * sigma[0]
        self.f = xp.where(kept, 1 / xp.where(kept, self.sigma**2 + self.tau2, 1.0), 0.0)
        self.first_component = self.qt[:1, :].T

    def solve(self, a: Array, v: Array | None = None) -> Array:
        """W = Q F Qᵀd + Q₀Q₀ᵀd/τ², for d = XᵀA + V. The Supplement omits the division by τ²."""
        projected = self.sigma * matmul(self.p.T, a)
        if v is None:
            return matmul(self.qt.T, projected * self.f)
        inside = matmul(self.qt, v)
        w = matmul(self.qt.T, (projected + inside) * self.f)
        return w + (v - matmul(self.qt.T, inside)) / self.tau2 if self.has_null_space else w


class RidgeGram:
    """From the smaller of XᵀX and X Xᵀ, in float64. Refining against X restores the digits."""

    def __init__(self, x: Array, ridge: float) -> None:
        xp, wide = namespace(x), widened(x)
        self._x, self._is_tall = wide, x.shape[0] >= x.shape[1]
        gram = gram_matrix(wide, of_rows=not self._is_tall)
        largest, vector = _largest_eigenpair(gram)
        sigma = xp.sqrt(xp.where(largest > 0, largest, 1.0))
        self._tau2 = xp.where(largest > 0, ridge * sigma, 1.0) ** 2
        self._matrix = gram + self._tau2 * eye(gram.shape[0], gram)
        component = vector if self._is_tall else self._transposed_times(vector) / sigma
        self.tau2, self.first_component = (xp.astype(v, x.dtype) for v in (self._tau2, component))
        digits_a_step = min(15 + 2 * math.log10(ridge), 15)
        self._refinements = math.ceil(13 / digits_a_step) - 1

    def _transposed_times(self, columns: Array) -> Array:
        """JAX would copy X to transpose it."""
        return matmul(columns.mT, self._x).mT

    def solve(self, a: Array, v: Array | None = None) -> Array:
        x, tau2, side = self._x, self._tau2, widened(a)
        extra = zeros((x.shape[1], 1), x) if v is None else widened(v)
        if self._is_tall:
            w = solve_square(self._matrix, self._transposed_times(side) + extra)
            for _ in range(self._refinements):
                residual = self._transposed_times(side - matmul(x, w)) + extra - tau2 * w
                w = w + solve_square(self._matrix, residual)
        else:  # W = V/τ² + XᵀY, where (X Xᵀ + τ² I) Y = A − X V/τ²
            w = extra / tau2
            for _ in range(1 + self._refinements):
                y = solve_square(self._matrix, side - matmul(x, w))
                w, side = w + self._transposed_times(y), side - tau2 * y
        return namespace(a).astype(w, a.dtype)


def _largest_eigenpair(gram: Array) -> tuple[Array, Array]:
    """Spectra share one strong component, which a few powers find. Otherwise `eigh` does."""
    xp = namespace(gram)
    if may_wait_for(gram):
        size = xp.linalg.vector_norm(gram)
        size = xp.where(size > 0, size, 1.0)
        vector = xp.linalg.diagonal(gram)[:, None] / size
        for _ in range(_POWER_STEPS):
            length = xp.linalg.vector_norm(vector)
            unit = vector / xp.where(length > 0, length, 1.0)
            vector = matmul(gram, unit) / size
        share = xp.sum(unit * vector)
        # With this share of the norm it is the largest, and its error is the residual's square.
        is_found = (share > 0.8) & (xp.linalg.vector_norm(vector - share * unit) < 1e-9)
        if may_wait_for(is_found) and bool(is_found):
            return share * size, unit
    values, vectors = xp.linalg.eigh(gram)
    return values[-1], vectors[:, -1:]
