"""Polynomial baselines on whole arrays."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._base.arrays import namespace
from ..._base.arrays.operations import matmul, moved_axis
from ..._base.frameworks.loops import repeat
from ..._base.protocols import Array
from ..._mathematics import polynomial, reweighting
from ..._mathematics.problem import Outcome
from ..._mathematics.unpenalised import Polynomial
from .scaling import scaled


class _Projection(NamedTuple):
    basis: Array  # (m or 1, order + 1, n)
    weights: Array
    is_complete: Array  # (m or 1, 1)

    def fit(self, y: Array) -> Array:
        return matmul(
            matmul((self.weights * y)[:, None, :], moved_axis(self.basis, 1, 2)), self.basis
        )[:, 0, :]


class _State(NamedTuple):
    active: Array  # (m, 1), like the next two
    passes: Array
    deviation: Array
    y: Array
    z: Array


def fit(
    x: Array, included: Array | None, weights: Array | None, places: Array, task: Polynomial
) -> Outcome:
    xp, every = namespace(x), namespace(x).ones_like(x[:1, :])
    included = every > 0 if included is None else included
    weights = xp.where(included, every if weights is None else weights, 0.0)
    count = xp.sum(xp.astype(included, x.dtype), axis=-1, keepdims=True)

    def mean(values: Array) -> Array:
        total = xp.sum(xp.where(included, values, 0.0), axis=-1, keepdims=True)
        return total / xp.where(count > 0, count, 1.0)

    def rms(values: Array) -> Array:
        square = mean(values * values)  # whose root has no derivative at 0
        return xp.where(square > 0, xp.sqrt(xp.where(square > 0, square, 1.0)), 0.0)

    def deviation(residual: Array) -> Array:
        return rms(residual - mean(residual))

    scaling, original = scaled(x, included)
    t = xp.astype(polynomial.centred(places, places[0], places[-1]), x.dtype)
    projection = _projection(t, weights, task.order)
    z, is_complete = projection.fit(original), projection.is_complete
    spread = deviation(original - z)
    if task.masks_peaks and task.max_iter:
        masked = xp.where(polynomial.is_peak(original, z, spread), 0.0, weights)
        without = _projection(t, masked, task.order)
        # If too few channels would be left, the peaks stay in.
        projection = _Projection(
            xp.where(without.is_complete[..., None], without.basis, projection.basis),
            xp.where(without.is_complete, masked, weights),
            is_complete,
        )
    rounding = float(xp.finfo(x.dtype).eps)

    def one_pass(old: _State) -> _State:
        source = original if task.uses_original else old.y
        y = polynomial.cut_off(xp, source, old.z, task.num_std * old.deviation)
        z, spread = projection.fit(y), old.deviation
        if task.watches_deviation:
            spread = deviation(y - z)
            change, size = xp.abs(spread - old.deviation), spread
        else:
            change, size = rms(z - old.z), rms(old.z + scaling.offset * scaling.factor)
        active = old.active & ~polynomial.is_settled(change, size, task.tol, rounding)
        passes = old.passes + xp.astype(old.active, xp.int32)
        return _State(active, passes, spread, y, xp.where(old.active, z, old.z))

    is_solvable = xp.isfinite(spread) & is_complete
    last = _State(is_solvable, xp.ones_like(spread, dtype=xp.int32), spread, original, z)
    converged = is_solvable
    if task.max_iter:
        last = repeat(one_pass, last, task.max_iter, differentiable=True)
        converged = is_solvable & ~last.active
    baselines = xp.where(is_solvable, reweighting.restored(last.z, scaling), math.nan)
    return Outcome(baselines, last.passes[:, 0], converged[:, 0])


def _projection(t: Array, weights: Array, order: int) -> _Projection:
    xp, h = namespace(t), weights[:, None, :]
    eps, row = float(xp.finfo(t.dtype).eps), xp.ones_like(h)
    basis = row[:, :0, :]
    for degree in range(order + 1):
        before = xp.sum(h * row * row, axis=-1, keepdims=True)
        for _ in range(polynomial.ROUNDS if degree else 0):
            row = row - matmul(matmul(h * row, moved_axis(basis, 1, 2)), basis)
        after = xp.sum(h * row * row, axis=-1, keepdims=True)
        is_new = polynomial.is_independent(before, after, eps)
        row = xp.where(is_new, row / xp.sqrt(xp.where(is_new, after, 1.0)), 0.0)
        basis, row = xp.concat([basis, row], axis=1), t * row
    return _Projection(basis, weights, is_new[:, 0, :])
