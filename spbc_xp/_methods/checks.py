"""Checks of single arguments. Each error names the argument and the remedy."""

from __future__ import annotations

import decimal
import math
import numbers
from collections.abc import Collection
from typing import NamedTuple, cast

import numpy as np

from .._base import devices, onnx_export
from .._base.arrays import (
    any_if_readable,
    is_array,
    is_cupy,
    is_numpy,
    is_torch,
    is_traced,
    namespace,
    to_numpy,
    zeros,
)
from .._base.constants import constant
from .._base.options import Message, OptionError, argument
from .._base.protocols import Array, Shape
from .._base.transfer import into_trace, move_to
from .._mathematics.problem import Execution

# The plain types come first, since the test for an abstract one is slow.
_INTEGERS, _REALS = (int, numbers.Integral), (float, int, numbers.Real)


def one_of(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        known = ", ".join(map(repr, choices))
        raise OptionError(argument(name), f" must be one of {known}; got {value!r}")


def whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, _INTEGERS) or int(value) < least:
        raise OptionError(argument(name), f" must be an integer of at least {least}; got {value!r}")
    return int(value)


def whole_numbers(name: str, value: object, least: int) -> tuple[list[int], Shape]:
    """One, or those of a sweep, with its shape."""
    values: list[object]
    shape: Shape
    if isinstance(value, (list, tuple, range)) and all(isinstance(v, _INTEGERS) for v in value):
        values, shape = list(value), (len(value),)
    elif isinstance(value, (*_REALS, str)) or value is None:
        values, shape = [value], ()
    elif is_traced(value):
        raise TypeError(f"{name} is traced, but sets the shape of the work: pass plain integers")
    else:
        given = to_numpy(as_array(name, value))
        values, shape = given.ravel().tolist(), given.shape
    if not values:
        raise ValueError(f"{name} is empty: give an integer, or a list of them")
    return [whole_number(name, v, least) for v in values], shape


def is_auto(lam: object) -> bool:
    return isinstance(lam, str) and lam == "auto"


def peak_sign(peaks: str) -> float:
    one_of("peaks", peaks, ("up", "down"))
    return 1.0 if peaks == "up" else -1.0


def channel_axis(value: object, ndim: int) -> int:
    """Counted from the front."""
    axis = whole_number("axis", value, -ndim)
    if axis >= ndim:
        raise ValueError(f"axis is {axis}, but X has {ndim} axes: name its channel axis")
    return axis % ndim


def number(name: str, value: object, *, positive: bool = False, below: float = math.inf) -> float:
    real = float(value) if isinstance(value, _REALS) and not isinstance(value, bool) else math.nan
    if not (0 < real < below or (real == 0 and not positive)):
        bounds = ("above 0" if positive else "at least 0") + (
            f" and below {below:g}" if below < math.inf else ""
        )
        raise OptionError(
            argument(name), f" must be a plain, finite number, {bounds}; got {value!r}"
        )
    return real


def flag(name: str, value: object) -> bool:
    if not isinstance(value, (bool, np.bool)):
        raise TypeError(f"{name} must be True or False; got {value!r}")
    return bool(value)


class Need(NamedTuple):
    """How many channels each piece must have, and the setting or method that says so."""

    channels: int
    cause: str
    value: int | None = None  # of the setting

    @property
    def text(self) -> Message:
        cause = self.cause if self.value is None else argument(self.cause, self.value)
        return Message(cause, f" needs at least {self.channels}")


def need_of(order: int | Need) -> Need:
    return order if isinstance(order, Need) else Need(order + 1, "diff_order", order)


def difference_order(value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, _INTEGERS) or value not in (1, 2):
        raise OptionError(
            argument("diff_order"), f" must be 1 or 2, the supported orders; got {value!r}"
        )
    return int(value)


def execution(engine: str, workers: int | None) -> Execution:
    one_of("engine", engine, ("auto", "portable"))
    threads = 0 if workers is None else whole_number("workers", workers, 1)
    return Execution(engine == "auto", threads)


def as_array(name: str, value: object) -> Array:
    """`value` itself if it belongs to an array library, and otherwise as a NumPy array."""
    if isinstance(value, (np.ndarray, np.generic)) and not is_torch(value):
        return cast(Array, np.asarray(value))
    if is_array(value):
        return value
    if isinstance(value, (list, tuple)) and len(value) > 0 and is_torch(value[0]):
        return namespace(value[0]).stack(list(value))
    if hasattr(value, "__dask_graph__") and value.__dask_graph__() is not None:
        raise TypeError(f"{name} is lazy: use the functions of spbc_xp.dask, or compute it first")
    if hasattr(value, "toarray"):
        raise TypeError(f"{name} is sparse: make it dense with .toarray()")
    try:
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} has rows of different lengths: give them one length") from error


def real_array(name: str, value: object) -> Array:
    if type(value) is np.ndarray and not is_torch(value) and value.dtype.kind == "f":
        return value
    array = as_array(name, value)
    if is_torch(array):
        is_complex = array.dtype.is_complex
    elif isinstance(array, np.ndarray):
        is_complex = array.dtype.kind == "c"
        if array.dtype.kind not in "biufc":
            return _numbers_in(name, array)
    else:
        is_complex = namespace(array).isdtype(array.dtype, "complex floating")
    if is_complex:
        raise TypeError(f"{name} is complex: pass its real part or its magnitude")
    return array


def unmasked(name: str, value: object) -> Array:
    """Like `real_array`, with NaN for whatever is masked."""
    if not is_torch(value) and isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, np.asarray(real_array(name, value)))
    return real_array(name, value)


def is_missing(value: object) -> bool:
    return value is None or type(value).__name__ in ("NAType", "NaTType") or value != value


def _numbers_in(name: str, objects: np.ndarray) -> Array:
    """pandas hands over nullable and mixed columns as objects."""
    for value in objects.flat:
        if not isinstance(value, (numbers.Real, decimal.Decimal, np.bool)) and not is_missing(
            value
        ):
            raise TypeError(
                f"{name} holds text or other non-numeric data, such as {str(value)!r}: "
                "pass numbers only, without any label columns"
            )
    values = [math.nan if is_missing(value) else value for value in objects.flat]
    return np.array(values, dtype=float).reshape(objects.shape)


def _lam_range(like: Array) -> tuple[float, float]:
    """Outside these bounds the result no longer changes, but intermediate values overflow."""
    is_narrow = like.dtype == namespace(like).float32 or onnx_export.is_exporting(like)
    return (1e-20, 1e24) if is_narrow else (1e-100, 1e100)


def clamped_lam(lam: Array) -> Array:
    xp, (low, high) = namespace(lam), _lam_range(lam)
    if is_cupy(lam):  # one launch instead of four
        return cast(Array, lam.clip(low, high))
    return xp.where(lam < low, low, xp.where(lam > high, high, lam))


def lam_values(lam: object, like: Array, *, positive: bool) -> tuple[Array, Shape]:
    """lam as a flat array beside `like`, and its own shape."""
    xp, (low, high) = namespace(like), _lam_range(like)
    rule = "lam must be finite and above 0" if positive else "lam must be finite and not negative"
    hint = "try a value such as 1e4 (lam is the paper's λ²)"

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
    if isinstance(lam, (list, tuple)) and lam and all(isinstance(v, (int, float)) for v in lam):
        return constant(_on_device, like, *[bounded(v) for v in lam]), (len(lam),)
    given = real_array("lam", into_trace(lam, like))
    shape = tuple(given.shape)
    if 0 in shape:
        raise ValueError(f"lam is empty: {hint}")
    if isinstance(given, np.ndarray):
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
