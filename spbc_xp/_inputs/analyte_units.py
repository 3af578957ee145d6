"""Keeping the units of the analytes from deciding a result, where the mathematics ignores them."""

from __future__ import annotations

import math

import numpy as np

from .._base.arrays import has_float64, is_readable, namespace, stop_gradient, to_numpy, widened
from .._base.arrays.devices import may_wait_for
from .._base.arrays.transfer import move_to
from .._base.protocols import Array
from .._mathematics.linalg import magnitude, orthonormalise, power_of_two
from .._mathematics.problem import Penalty
from .batch import Batch

#: Sizes within this factor of 1 are safe, and leave room for a sum or a badly conditioned solve.
_FLOAT32_RANGE, _FLOAT64_RANGE = 1e30, 1e295
#: float32 loses too much of a column whose own direction is a smaller share of it than this.
_LEAST_INDEPENDENCE = 1e-3
_SPECTRA_SAMPLED = 8
_SAFE_BESIDE_UNSEEN_SPECTRA = 1e10


def precise_enough(batch: Batch, a: Array, coefficients: Array | None = None) -> Batch:
    """In float64, if float32 would lose something of the analytes or of a model.

    Where their values cannot be read for free, their dtype decides.
    """
    rows, xp = batch.rows, namespace(batch.rows)
    if rows.dtype != xp.float32:
        return batch
    if has_float64(rows):
        tables = (table for table in (a, coefficients) if table is not None)
        is_needed = any(
            _is_wide(table) and (not is_readable(table) or _objection(table)) for table in tables
        )
        return batch._replace(rows=widened(rows)) if is_needed else batch
    is_lost = check_for_float32(rows, a)
    return batch if is_lost is None else batch._replace(rows=xp.where(is_lost, math.nan, rows))


def with_room_for_coefficients(batch: Batch, a: Array) -> Batch:
    """Their size is that of X over that of an analyte, and would vanish without a trace."""
    rows, xp = batch.rows, namespace(batch.rows)
    if not is_readable(a):  # then those that vanish become NaN
        return batch
    some = rows[:: max(1, rows.shape[0] // _SPECTRA_SAMPLED), :] if is_readable(rows) else rows
    sizes = _log_sizes(to_numpy(a))
    if not is_readable(some):
        is_extreme = np.abs(sizes).max(initial=0) > math.log(_SAFE_BESIDE_UNSEEN_SPECTRA)
        return batch._replace(rows=widened(rows)) if is_extreme else batch
    gap = np.abs(_log_sizes(to_numpy(some).reshape(-1, 1))[:, None] - sizes).max(initial=0)
    if gap <= math.log(_FLOAT32_RANGE if rows.dtype == xp.float32 else _FLOAT64_RANGE):
        return batch
    if gap <= math.log(_FLOAT64_RANGE) and has_float64(rows):
        return batch._replace(rows=widened(rows))
    raise ValueError(
        f"the analytes differ in size from X by a factor of 1e{gap / math.log(10):.0f}, which the "
        "coefficients cannot hold: rescale them"
    )


def check_for_float32(like: Array, a: Array) -> Array | None:
    """For a fit that must stay in the dtype of `like`. It waits for wider analytes on a GPU.

    Where it cannot, it returns a flag: whether a column is mostly offset, as timestamps are.
    """
    if like.dtype != namespace(like).float32 or not _is_wide(a):
        return None
    if may_wait_for(a):
        if objection := _objection(a):
            raise ValueError(objection)
        return None
    xp, rounded = namespace(like), move_to(a, like)
    size, spread = (
        xp.max(xp.abs(rounded), axis=0),
        xp.max(rounded, axis=0) - xp.min(rounded, axis=0),
    )
    # A small constant is an intercept, but rounding can make a constant of large numbers.
    is_lost = (spread < _LEAST_INDEPENDENCE * size) & ((spread > 0) | (size > 2.0**24))
    return xp.any(is_lost) if a.shape[0] > 1 and a.shape[1] > 1 else None


def _is_wide(table: Array) -> bool:
    """Whether its dtype can hold something that matters and that float32 cannot."""
    xp = namespace(table)
    if xp.isdtype(table.dtype, "integral"):  # which rounding harms only beside other columns
        return table.shape[-1] > 1 and xp.iinfo(table.dtype).bits >= 32
    return bool(table.dtype == xp.float64)


def _objection(table: Array) -> str:
    """To float32, if there is one."""
    values = to_numpy(table).reshape(-1, table.shape[-1]).astype(float)
    values = values[np.isfinite(values).all(axis=1)]
    if np.abs(_log_sizes(values)).max(initial=0) > math.log(_FLOAT32_RANGE):
        return "the analytes are too large or small for float32: rescale them"
    if _is_nearly_collinear(values):
        return (
            "the analytes are nearly collinear, which float32 cannot resolve: use float64, or "
            "count times from the first measurement"
        )
    return ""


def _log_sizes(table: np.ndarray) -> np.ndarray:
    """Of each column that is not all zeros."""
    largest = np.abs(table.astype(float)).max(axis=0, where=np.isfinite(table), initial=0)
    return np.asarray(np.log(largest[largest > 0]))


def _is_nearly_collinear(table: np.ndarray) -> bool:
    if min(table.shape) < 2:
        return False
    table = table / np.asarray(magnitude(table, axis=0))
    inverse_shares = np.diag(np.asarray(orthonormalise(table)[1])) * np.linalg.norm(table, axis=0)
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
