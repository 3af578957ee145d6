"""Scaling without rounding, and least squares that stays right for a rank-deficient matrix."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._base.arrays import is_readable, namespace, stop_gradient
from .._base.arrays.operations import eye, matmul
from .._base.protocols import Array
from .polynomial import ROUNDS, is_independent


def magnitude(values: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """A power of two near the largest value, or 1 for zeros. Dividing by it rounds nothing."""
    xp = namespace(values)
    return power_near(xp.max(xp.abs(stop_gradient(values)), axis=axis, keepdims=True))


def power_near(largest: Array) -> Array:
    xp = namespace(largest)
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
    eps = float(xp.finfo(a.dtype).eps)
    sizes = magnitude(a, axis=0)
    stacked = xp.concat([a / sizes, eye(p, a)])
    done = stacked[:, :0]
    for j in range(p):
        column = stacked[:, j : j + 1]
        before = xp.sum(column[:m, :] ** 2)
        for _ in range(ROUNDS if j else 0):
            column = column - matmul(done, matmul(done[:m, :].T, column[:m, :]))
        after = xp.sum(column[:m, :] ** 2)
        kept = is_independent(before, after, eps)
        unit = xp.where(kept, column / xp.sqrt(xp.where(kept, after, 1.0)), 0.0)
        done = xp.concat([done, unit], axis=1)
    return done[:m, :], done[m:, :] / sizes.T


class Projection(NamedTuple):
    """All that least squares needs of A and B, where Q = A T is orthonormal."""

    transform: Array  # T
    projected: Array  # QᵀB


def projection(a: Array, b: Array) -> Projection:
    basis, transform = orthonormalise(a)
    return Projection(transform, matmul(basis.T, b))


def unless_vanishing(coefficients: Array, of: Projection) -> Array:
    """NaN for those that are too small for float32. On the host, that is seen beforehand."""
    xp = namespace(coefficients)
    if coefficients.dtype != xp.float32 or is_readable(coefficients):
        return coefficients
    largest = xp.linalg.vector_norm(stop_gradient(of.projected), ord=math.inf)
    sizes = xp.linalg.diagonal(stop_gradient(of.transform))[:, None] * (1e34 * largest)
    return xp.where(xp.ceil(sizes) == 1, math.nan, coefficients)  # a size of 0 is a true 0


def condensed(x: Array, a: Array) -> tuple[Array, Array]:
    """p rows with the same AᵀA and AᵀX, so that sums over chunks do not square the condition."""
    basis = orthonormalise(a)[0].T
    return matmul(basis, x), matmul(basis, a)


def squared_norm(matrices: Array) -> Array:
    return namespace(matrices).sum(matrices**2, axis=(-2, -1))


def product_norm(left: Array, right: Array) -> Array:
    """‖left rightᵀ‖², without forming the product."""
    return namespace(left).sum(matmul(left.mT, left) * matmul(right.mT, right), axis=(-2, -1))
