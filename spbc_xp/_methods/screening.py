"""Keeping bad spectra out of a supervised fit, where they cannot be read and refused."""

from __future__ import annotations

from typing import NamedTuple

from .._base.arrays import is_readable, namespace, needs_derivative_rules, quietly
from .._base.products import matmul
from .._base.protocols import Array
from .._engines.cuda import engine as cuda
from .._mathematics.problem import Execution


class Screened(NamedTuple):
    """What a fit sees: zeros in excluded channels, and in rows that are not finite."""

    x: Array
    a: Array
    usable: Array  # (m, 1)
    weights: Array | None = None
    is_raw: bool = False  # x is as it came, and only `projected` may use it

    def projected(self, basis: Array) -> Array:
        """basisᵀ x."""
        return cuda.project(basis, self.x, self.weights) if self.is_raw else matmul(basis.T, self.x)


def screened(x: Array, a: Array, excluded: Array | None) -> Screened:
    """Rows that can be read are left as they are, for the caller to refuse."""
    xp = namespace(x)
    x = x if excluded is None else xp.where(excluded, 0.0, x)
    with quietly(x):
        usable = xp.isfinite(xp.sum(x, axis=1) + xp.sum(a, axis=1))[:, None]
    if is_readable(usable):
        return Screened(x, a, usable)
    return Screened(xp.where(usable, x, 0.0), xp.where(usable, a, 0.0), usable)


def screened_for_projection(
    x: Array, a: Array, excluded: Array | None, execution: Execution
) -> Screened:
    """On a GPU this makes no copy of x."""
    if not execution.tuned or needs_derivative_rules(x, a) or not cuda.can_screen(x, a.shape[1]):
        return screened(x, a, excluded)
    xp = namespace(x)
    weights = None if excluded is None else xp.astype(~excluded, x.dtype)
    usable = (cuda.finite_rows(x, weights) & xp.isfinite(xp.sum(a, axis=1)))[:, None]
    return Screened(x, xp.where(usable, a, 0.0), usable, weights, is_raw=True)
