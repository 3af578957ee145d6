"""Keeping the units of the analytes from deciding a result, where the mathematics ignores them."""

from __future__ import annotations

import numpy as np

from .._base.arrays import has_float64, is_readable, namespace, stop_gradient, to_numpy, widened
from .._base.messages import warn
from .._base.protocols import Array
from .._mathematics.problem import Penalty
from .batch import Batch
from .linalg import magnitude, orthonormalise, power_of_two

#: Within this factor of 1, a size leaves float32 room for the size of X.
_FLOAT32_RANGE = 1e18
_ALL_OF_FLOAT32 = 1e30
#: float32 loses too much of a column whose own direction is a smaller share of it than this.
_LEAST_INDEPENDENCE = 1e-3


def precise_enough(batch: Batch, *tables: Array) -> Batch:
    """In float64, if float32 would lose something that the columns of a table hold."""
    if batch.rows.dtype != namespace(batch.rows).float32:
        return batch
    if not has_float64(batch.rows):
        warn_if_beyond_float32(batch.rows, *tables)
    elif any(map(_is_beyond_float32, tables)):
        return batch._replace(rows=widened(batch.rows))
    return batch


def warn_if_beyond_float32(like: Array, *tables: Array) -> None:
    """For a fit that must stay in the dtype of `like`."""
    if like.dtype != namespace(like).float32:
        return
    if any(_is_beyond_float32(table, _ALL_OF_FLOAT32) for table in tables):
        warn(
            "the analytes are nearly collinear, or too large or small for float32: use float64, "
            "or rescale them and count times from the first measurement"
        )


def _is_beyond_float32(table: Array, limit: float = _FLOAT32_RANGE) -> bool:
    xp = namespace(table)
    if table.dtype not in (xp.float64, xp.int64) or not is_readable(table):
        return False
    values = to_numpy(table).reshape(-1, table.shape[-1]).astype(float)
    values = values[np.isfinite(values).all(axis=1)]
    if not values.size:
        return False
    sizes = np.asarray(magnitude(values, axis=0))
    if sizes.max() > limit or sizes.min() < 1 / limit:
        return True
    if values.shape[1] == 1:
        return False
    values = values / sizes
    inverse_shares = np.diag(np.asarray(orthonormalise(values)[1])) * np.linalg.norm(values, axis=0)
    return bool(inverse_shares.max() > 1 / _LEAST_INDEPENDENCE)


def working_units(a: Array, x_size: Array, penalty: Penalty, shrink: float) -> Array:
    """(1, p) units for SPBCI's analytes, to go with X in units of `x_size`.

    The size of an analyte relative to X weighs its misfit against the penalty, and against the
    other analytes. Once one weight dwarfs the next, the baselines no longer depend on how far, so
    such gaps are narrowed.
    """
    xp, sizes = namespace(a), magnitude(a, axis=0)
    if not shrink and a.shape[1] <= penalty.null_rank:  # every analyte is met exactly
        return sizes
    widest_gap = 28 if a.dtype == xp.float32 else 36  # in powers of two
    weights = xp.log2(sizes) - xp.log2(x_size)
    lam = stop_gradient(penalty.lam)
    strengths = xp.concat([lam, xp.full_like(lam[:1, ...], shrink)]) if shrink else lam
    low, high = (xp.floor(xp.log2(end(strengths, axis=0)) / 2) for end in (xp.min, xp.max))
    ladder = xp.sort(xp.concat([weights, low, high], axis=1), axis=1).T
    below, above = ladder[:-1, :], ladder[1:, :]
    is_wide = (above - below > widest_gap) & ((below < low) | (above > high))
    excess = xp.where(is_wide, above - below - widest_gap, 0.0)
    crossed = xp.astype(above <= weights, a.dtype) - xp.astype(above <= high, a.dtype)
    return power_of_two(xp.log2(x_size) + xp.sum(excess * crossed, axis=0, keepdims=True))
