"""Spectra of any shape as rows, and back; and the per-channel arguments that go with them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.arrays import (
    Array,
    device,
    has_float64,
    is_jax,
    is_readable,
    is_torch,
    is_traced,
    move_to,
    namespace,
    seen_any,
    to_numpy,
)
from . import checks


@dataclass(frozen=True)
class Batch:
    spectra: Array  # X as floats, in its own shape
    rows: Array  # (m, n), in the dtype that we compute in
    axis: int
    masked: Array | None  # the mask of a NumPy masked array

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of X without its channel axis."""
        return (*self.spectra.shape[: self.axis], *self.spectra.shape[self.axis + 1 :])

    def restore(self, baselines: Array, lam_shape: tuple[int, ...]) -> Array:
        """(g, m, n) as lam.shape + X.shape."""
        xp = namespace(baselines)
        shaped = xp.reshape(baselines, (*lam_shape, *self.shape, self.rows.shape[1]))
        if self.axis != self.spectra.ndim - 1:
            shaped = xp.moveaxis(shaped, -1, len(lam_shape) + self.axis)
        return xp.astype(shaped, self.spectra.dtype, copy=False)

    def per_channel(self, name: str, values: Array) -> Array:
        """An argument with a value for each channel, as (1 or m, n)."""
        xp, (m, n), full = namespace(values), self.rows.shape, tuple(self.spectra.shape)
        shape = tuple(values.shape)
        if shape == (n,):
            return values[None, :]
        padded = (1,) * (len(full) - len(shape)) + shape
        if (
            len(padded) != len(full)
            or padded[self.axis] != n
            or any(size != 1 and size != whole for size, whole in zip(padded, full, strict=True))
        ):
            raise ValueError(
                f"{name} has shape {shape}: give one value for each channel, shape ({n},), "
                f"or the shape of X, {full}"
            )
        if math.prod(shape) == n:
            return xp.reshape(values, (1, n))
        return xp.reshape(xp.moveaxis(xp.broadcast_to(values, full), self.axis, -1), (m, n))

    def flags(self, exclude: Any) -> Array:
        return self.per_channel("exclude", _booleans(exclude, self.rows))

    def excluded(self, exclude: Any, nan_policy: str) -> Array | None:
        """(1 or m, n) flags of what takes no part: by `exclude`, a mask, or `nan_policy`."""
        checks.one_of("nan_policy", nan_policy, ("raise", "omit"))
        xp, flags = namespace(self.rows), None
        for given in (exclude, self.masked):
            if given is not None:
                flags = either(flags, self.flags(given))
        if nan_policy == "omit":
            missing = ~xp.isfinite(self.rows)
            if not is_readable(missing) or seen_any(missing):
                flags = either(flags, missing)
        return flags

    def weights(self, weights: Any) -> Array | None:
        """(1 or m, n) weights. A bad one that cannot be read for free becomes NaN."""
        if weights is None:
            return None
        xp = namespace(self.rows)
        values = move_to(checks.real_array("weights", weights), self.rows)
        bad = ~xp.isfinite(values) | (values < 0)
        if seen_any(bad):
            raise ValueError(
                f"weights must be finite and not negative, but {_first(bad, values, 'weights')}: "
                "use 0 to ignore a channel"
            )
        if not is_readable(bad):
            values = xp.where(bad, math.nan, values)
        return self.per_channel("weights", values)

    def refuse_non_finite(self, ignored: Array | None, mend: str = "") -> None:
        """Raise if a value that takes part is NaN or infinite, and can be read for free."""
        xp = namespace(self.rows)
        bad = ~xp.isfinite(self.rows)
        bad = bad if ignored is None else bad & ~ignored
        if not seen_any(bad):
            return
        flags = np.moveaxis(to_numpy(bad).reshape(*self.shape, -1), -1, self.axis)
        raise ValueError(
            f"X has {flags.sum()} non-finite value(s), NaN or infinity; "
            f"{_first(flags, self.spectra, 'X')}. "
            + (mend or 'Pass nan_policy="omit" to leave them out, or cover them with exclude.')
        )


def either(first: Array | None, second: Array) -> Array:
    return second if first is None else first | second


def _first(flags: Array, values: Array, name: str) -> str:
    host = to_numpy(flags)
    index = tuple(int(i) for i in np.unravel_index(host.argmax(), host.shape))
    return f"{name}[{', '.join(map(str, index))}] is {to_numpy(values)[index]}"


def _booleans(given: Any, like: Array) -> Array:
    xp = namespace(like)
    flags = xp.as_tensor(given) if is_torch(like) and is_traced(like) else given
    flags = checks.as_array("exclude", flags)
    if flags.dtype != namespace(flags).bool:
        raise TypeError(
            f"exclude must be booleans, True for each channel to leave out; got {flags.dtype}. "
            "For indices, use np.isin(np.arange(n), indices)"
        )
    return move_to(flags, like, xp.bool)


def as_batch(X: Any, axis: Any, order: int, *companions: Any) -> Batch:
    """Check X. NumPy spectra follow a companion that is being differentiated into its library."""
    spectra = checks.real_array("X", X)
    if spectra.ndim == 0:
        raise ValueError("X is a single value: pass a spectrum, or an array of spectra")
    axis = checks.whole_number("axis", axis, -spectra.ndim)
    if axis >= spectra.ndim:
        raise ValueError(f"axis is {axis}, but X has {spectra.ndim} axes: name its channel axis")
    axis, n = axis % spectra.ndim, spectra.shape[axis]
    if n <= order:
        raise ValueError(
            f"X has {n} channel(s) along axis {axis}, and diff_order={order} needs at least "
            f"{order + 1}. X has shape {tuple(spectra.shape)}: set axis to its channel axis"
        )
    if 0 in spectra.shape:
        raise ValueError(
            f"X is empty, with shape {tuple(spectra.shape)}: pass at least one spectrum"
        )
    if is_jax(spectra):
        from .._kernels import jax_ops

        jax_ops.refuse_explicit_sharding(spectra)
    spectra, masked = _as_floats(spectra), None
    if isinstance(spectra, np.ndarray):
        for other in companions:
            if (is_jax(other) and is_traced(other)) or (is_torch(other) and other.requires_grad):
                spectra = _as_floats(namespace(other).asarray(spectra.copy(), device=device(other)))
                break
    xp = namespace(spectra)
    rows = spectra if axis == spectra.ndim - 1 else xp.moveaxis(spectra, axis, -1)
    rows = xp.reshape(rows, (-1, n))
    if rows.dtype not in (xp.float32, xp.float64):
        rows = xp.astype(rows, xp.float32)
    if not is_torch(X) and isinstance(X, np.ma.MaskedArray):
        masked = np.ma.getmaskarray(X)
        spectra = np.ma.array(spectra, mask=masked) if xp is np else spectra
    return Batch(spectra, rows, axis, masked)


def _as_floats(values: Array) -> Array:
    xp = namespace(values)
    if is_torch(values):
        return values if values.dtype.is_floating_point else values.to(xp.get_default_dtype())
    if xp is np:
        kept = values.dtype.kind == "f" and values.itemsize <= 8
        return values.astype(f"f{values.itemsize if kept else 8}", copy=False)
    if xp.isdtype(values.dtype, "real floating"):
        return values
    return xp.astype(values, xp.float64 if has_float64(values) else xp.float32)
