"""Checks of single arguments. Each error names the argument and the remedy."""

from __future__ import annotations

import decimal
import math
import numbers
from collections.abc import Collection
from typing import NamedTuple, cast

import numpy as np

from .._base.arrays import is_array, is_torch, is_traced, namespace, to_numpy
from .._base.messages import Message, OptionError, argument
from .._base.protocols import Array, Shape
from .._mathematics.problem import Execution
from .labels import Labelled
from .signal_units import direction_of

# The plain types come first, since the test for an abstract one is slow.
_INTEGERS, _REALS = (int, numbers.Integral), (float, int, numbers.Real)
#: The kernels count in 32 bits, and make one pass more than `max_iter`.
MOST_COUNTED = 2**31 - 2
#: A polynomial's work grows with the square of its degree, and no baseline needs more.
MOST_DEGREE = 100
_MOST_SWEPT, _MOST_IN_RANGE, _MOST_WORKERS = 10**5, 10**7, 4096


def one_of(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        known = ", ".join(map(repr, choices))
        raise OptionError(argument(name), f" must be one of {known}; got {value!r}")


def whole_number(name: str, value: object, least: int, most: float = MOST_COUNTED) -> int:
    if isinstance(value, bool) or not isinstance(value, _INTEGERS) or int(value) < least:
        raise OptionError(argument(name), f" must be an integer of at least {least}; got {value!r}")
    if int(value) > most:
        raise OptionError(argument(name), f" is {value}: give at most {most:,}")
    return int(value)


def seed(value: object) -> int:
    return whole_number("seed", value, 0, math.inf)


def few_enough(name: str, count: int, most: int = _MOST_SWEPT) -> None:
    if count > most:
        raise OptionError(argument(name), f" has {count:,} values: give at most {most:,}")


def whole_numbers(
    name: str, value: object, least: int, most: int = MOST_COUNTED
) -> tuple[list[int], Shape]:
    """One, or those of a sweep, with its shape."""
    values: list[object]
    shape: Shape
    if isinstance(value, (list, tuple, range)):
        few_enough(name, len(value))
    if isinstance(value, (list, tuple, range)) and all(isinstance(v, _INTEGERS) for v in value):
        values, shape = list(value), (len(value),)
    elif isinstance(value, (*_REALS, str)) or value is None:
        values, shape = [value], ()
    elif is_traced(value):
        raise TypeError(f"{name} is traced, but sets the shape of the work: pass plain integers")
    else:
        given = to_numpy(as_array(name, value))
        few_enough(name, given.size)
        values, shape = given.ravel().tolist(), given.shape
    if not values:
        raise ValueError(f"{name} is empty: give an integer, or a list of them")
    return [whole_number(name, v, least, most) for v in values], shape


def is_auto(lam: object) -> bool:
    return isinstance(lam, str) and lam == "auto"


def peak_sign(peaks: str, unit: str) -> float:
    """With "auto" settled by the unit of the spectra."""
    one_of("peaks", peaks, ("auto", "up", "down"))
    return -1.0 if (direction_of(unit) if peaks == "auto" else peaks) == "down" else 1.0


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


class MinChannels(NamedTuple):
    """How many channels each piece must have, and the setting or method that says so."""

    channels: int
    cause: str
    value: int | None = None  # of the setting

    @property
    def text(self) -> Message:
        cause = self.cause if self.value is None else argument(self.cause, self.value)
        return Message(cause, f" needs at least {self.channels}")


def min_channels_of(order: int | MinChannels) -> MinChannels:
    return order if isinstance(order, MinChannels) else MinChannels(order + 1, "diff_order", order)


def difference_order(value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, _INTEGERS) or value not in (1, 2):
        raise OptionError(
            argument("diff_order"), f" must be 1 or 2, the supported orders; got {value!r}"
        )
    return int(value)


def execution(engine: str, workers: int | None) -> Execution:
    one_of("engine", engine, ("auto", "portable"))
    threads = 0 if workers is None else whole_number("workers", workers, 1, _MOST_WORKERS)
    return Execution(engine == "auto", threads)


def as_array(name: str, value: object) -> Array:
    """`value` itself if it belongs to an array library, and otherwise as a NumPy array."""
    if isinstance(value, (np.ndarray, np.generic)) and not is_torch(value):
        return cast(Array, np.asarray(value))
    if is_array(value):
        return value
    if isinstance(value, Labelled):
        return as_array(name, value.values)
    if isinstance(value, range):
        few_enough(name, len(value), _MOST_IN_RANGE)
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
