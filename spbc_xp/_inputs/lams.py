"""Checking the values of lam, and putting them beside the spectra."""

from __future__ import annotations

import math

import numpy as np

from .._base.arrays import any_if_readable, devices, is_cupy, is_numpy, is_traced, namespace
from .._base.arrays.devices import check_sweep_fits
from .._base.arrays.operations import clipped, zeros
from .._base.arrays.transfer import constant, into_trace, move_to
from .._base.frameworks import onnx_export
from .._base.messages import LamShapeWarning
from .._base.protocols import Array, Shape
from .._derivatives.tracing import warn_even_if_traced
from .arguments import Lam
from .batch import Batch
from .checks import few_enough, real_array

_MEANT_FOR_EACH = (
    "lam is shaped like the spectra, but any array of lam is a sweep: each value is tried on every "
    "spectrum, and the result has the shape lam.shape + X.shape. To give each spectrum its own, "
    "pass lam=1 and those values as stiffness, or for spbcn use the layer of spbc_xp.nn. For a "
    "sweep, flatten lam"
)


def _lam_range(like: Array) -> tuple[float, float]:
    """Outside these bounds the result no longer changes, but intermediate values overflow."""
    is_narrow = like.dtype == namespace(like).float32 or onnx_export.is_exporting(like)
    return (1e-20, 1e24) if is_narrow else (1e-100, 1e100)


def clamped_lam(lam: Array) -> Array:
    xp, (low, high) = namespace(lam), _lam_range(lam)
    if is_cupy(lam):  # one launch instead of four
        return clipped(lam, low, high)
    return xp.where(lam < low, low, xp.where(lam > high, high, lam))


def lam_values(lam: object, like: Array, *, positive: bool) -> tuple[Array, Shape]:
    """lam as a flat array beside `like`, and its own shape."""
    xp, (low, high) = namespace(like), _lam_range(like)
    rule = "lam must be finite and above 0" if positive else "lam must be finite and not negative"
    hint = "it is the baseline's stiffness, so try a value such as 1e4"

    def bounded(value: float) -> float:
        if not (0 < value < math.inf or (value == 0 and not positive)):
            raise ValueError(f"{rule}; got {value}: {hint}")
        return float(low if value < low else high if value > high else value)

    if isinstance(lam, str):
        raise TypeError(
            f"lam holds text, {lam!r}: give a number. Only the reweighted methods take "
            '"auto"; for other uses, see select_lam and evaluate'
        )
    if isinstance(lam, (int, float)):
        if is_numpy(like):
            return np.array([bounded(lam)], like.dtype), ()
        if is_traced(like):
            return xp.full_like(like[0, :1], bounded(lam)), ()
        return constant(_on_device, like, bounded(lam)), ()
    if isinstance(lam, (list, tuple, range)):
        few_enough("lam", len(lam))
    if isinstance(lam, (list, tuple)) and lam and all(isinstance(v, (int, float)) for v in lam):
        return constant(_on_device, like, *[bounded(v) for v in lam]), (len(lam),)
    given = real_array("lam", into_trace(lam, like))
    shape = tuple(given.shape)
    if 0 in shape:
        raise ValueError(f"lam is empty: {hint}")
    if isinstance(given, np.ndarray):
        few_enough("lam", given.size)
        return constant(_on_device, like, *[bounded(v) for v in given.ravel().tolist()]), shape
    flat = xp.reshape(move_to(given, like), (-1,))
    valid = xp.isfinite(flat) & ((flat > 0) if positive else (flat >= 0))
    if any_if_readable(~valid):
        raise ValueError(f"{rule}; got {lam}: {hint}")
    return xp.where(valid, clamped_lam(flat), math.nan), shape


def lam_grid(lam: object, *, positive: bool = True) -> np.ndarray:
    """Checked values of lam, flat and on the host."""
    return np.asarray(lam_values(lam, np.ones((1, 1), float), positive=positive)[0])


def _on_device(like: Array, *values: float) -> Array:
    if not devices.is_capturing(like):
        return move_to(list(values), like)
    # A graph can record a fill, but not a copy from the host.
    xp, one = namespace(like), zeros((1,), like)
    return xp.concat([xp.full_like(one, value) for value in values])


def checked_sweep(lam: Lam, batch: Batch, positive: bool) -> tuple[Array, Shape]:
    """`checked_lam`, for a lam that a user has just given."""
    flat, shape = checked_lam(lam, batch.rows, positive)
    warn_if_meant_for_each(shape, batch.spectra, batch.axis)
    return flat, shape


def warn_if_meant_for_each(lam_shape: Shape, spectra: Array, channel_axis: int) -> None:
    """If the axes of lam are the first ones of X, or 1, and it varies between the spectra."""
    if not 1 < len(lam_shape) <= spectra.ndim:
        return
    fits = all(own == 1 or own == spectra.shape[i] for i, own in enumerate(lam_shape))
    if fits and any(own != 1 for i, own in enumerate(lam_shape) if i != channel_axis):
        warn_even_if_traced(_MEANT_FOR_EACH, spectra, LamShapeWarning)


def checked_lam(lam: Lam, rows: Array, positive: bool) -> tuple[Array, Shape]:
    flat, shape = lam_values(lam, rows, positive=positive)
    check_sweep_fits(rows, flat.shape[0])
    return flat, shape
