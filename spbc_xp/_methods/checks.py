"""Checks of single arguments. Each error names the argument and the mend."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from .._base.arrays import Array, is_array, is_torch, is_traced, move_to, namespace, seen_any
from .._base.constants import constant
from .._smoothing.smoother import Engine


def one_of(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}")
    return int(value)


def number(name: str, value: Any, *, positive: bool = False, below: float = math.inf) -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not (0 < value < below or (value == 0 and not positive)):
        bounds = ("above 0" if positive else "at least 0") + (
            f" and below {below:g}" if below < math.inf else ""
        )
        raise ValueError(f"{name} must be a plain, finite number, {bounds}; got {value!r}")
    return float(value)


def difference_order(value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value not in (1, 2):
        raise ValueError(f"diff_order must be 1 or 2, the supported orders; got {value!r}")
    return int(value)


def engine_choice(engine: str, workers: int | None) -> Engine:
    one_of("engine", engine, ("auto", "portable"))
    return Engine(engine == "auto", 0 if workers is None else whole_number("workers", workers, 1))


def as_array(name: str, value: Any) -> Array:
    """`value` itself if it belongs to an array library, and otherwise as a NumPy array."""
    if isinstance(value, (np.ndarray, np.generic)) and not is_torch(value):
        return np.asarray(value)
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


def real_array(name: str, value: Any) -> Array:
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


def is_missing(value: object) -> bool:
    return value is None or type(value).__name__ in ("NAType", "NaTType") or value != value


def _numbers_in(name: str, objects: Array) -> Array:
    """pandas hands over nullable and mixed columns as objects."""
    for value in objects.flat:
        if not isinstance(value, numbers.Real) and not is_missing(value):
            raise TypeError(
                f"{name} holds text or other non-numeric data, such as {str(value)!r}: "
                "pass numbers only, without any label columns"
            )
    values = [math.nan if is_missing(value) else value for value in objects.flat]
    return np.array(values, dtype=float).reshape(objects.shape)


def lam_values(lam: Any, like: Array, *, positive: bool) -> tuple[Array, tuple[int, ...]]:
    """lam as a flat array beside `like`, and its own shape."""
    xp = namespace(like)
    # Outside these bounds the result no longer changes, but intermediate values overflow.
    low, high = (1e-20, 1e24) if like.dtype == xp.float32 else (1e-100, 1e100)
    rule = f"lam must be finite and {'above 0' if positive else 'not negative'}"
    hint = "try a value such as 1e4 (lam is the paper's λ²)"

    def bounded(value: float) -> float:
        if not (0 < value < math.inf or (value == 0 and not positive)):
            raise ValueError(f"{rule}; got {value}: {hint}")
        return float(min(max(value, low), high))

    if isinstance(lam, (int, float)):
        if is_traced(like) or isinstance(like, np.ndarray):
            return xp.full_like(like[0, :1], bounded(lam)), ()
        return constant(_on_device, like, bounded(lam)), ()
    if isinstance(lam, (list, tuple)) and lam and all(isinstance(v, (int, float)) for v in lam):
        return constant(_on_device, like, *[bounded(v) for v in lam]), (len(lam),)
    if is_torch(like) and is_traced(like) and not is_torch(lam):
        lam = xp.as_tensor(lam)
    lam = real_array("lam", lam)
    shape = tuple(lam.shape)
    if 0 in shape:
        raise ValueError(f"lam is empty: {hint}")
    if isinstance(lam, np.ndarray):
        return constant(_on_device, like, *[bounded(v) for v in lam.ravel().tolist()]), shape
    flat = xp.reshape(move_to(lam, like), (-1,))
    valid = xp.isfinite(flat) & ((flat > 0) if positive else (flat >= 0))
    if seen_any(~valid):
        raise ValueError(f"{rule}; got {lam}: {hint}")
    flat = xp.where(flat < low, low, xp.where(flat > high, high, flat))
    return xp.where(valid, flat, math.nan), shape


def _on_device(like: Array, *values: float) -> Array:
    return move_to(list(values), like)
