"""Spectra of any shape as rows, and back; and the per-channel arguments that go with them."""

from __future__ import annotations

import math
import sys
from typing import NamedTuple

import numpy as np

from .._base import chunk_position
from .._base.arrays import (
    any_if_readable,
    device,
    has_float64,
    is_compiling,
    is_jax,
    is_numpy,
    is_readable,
    is_torch,
    is_traced,
    may_be_any,
    namespace,
    to_numpy,
)
from .._base.arrays.operations import moved_axis, reshaped
from .._base.arrays.transfer import into_trace, move_to
from .._base.messages import OMIT_MISSING, Message, OptionError, argument
from .._base.protocols import Array
from . import checks
from .labels import Labels, labels_of

_FLOAT64 = np.dtype(np.float64)


class Batch(NamedTuple):
    spectra: Array  # X as floats, in its own shape
    rows: Array  # (m, n), in the dtype that we compute in
    axis: int
    masked: np.ndarray | None  # the mask of a NumPy masked array
    shape: tuple[int, ...]  # of X without its channel axis
    labels: Labels
    dead: Array | None = None  # (m, 1) flags of spectra that are left out, and zero in `rows`

    def restore(self, baselines: Array, lam_shape: tuple[int, ...]) -> Array:
        """(g, m, n) as lam.shape + X.shape."""
        xp, dtype = namespace(baselines), self.spectra.dtype
        shaped = reshaped(baselines, (*lam_shape, *self.shape, self.rows.shape[1]))
        if self.axis != len(self.shape):
            shaped = moved_axis(shaped, -1, len(lam_shape) + self.axis)
        return shaped if shaped.dtype == dtype else xp.astype(shaped, dtype)

    def per_channel(self, name: str, values: Array, or_per_spectrum: bool = False) -> Array:
        """An argument with a value for each channel, as (1 or m, n); or else as (1 or m, 1)."""
        xp, (m, n), full = namespace(values), self.rows.shape, tuple(self.spectra.shape)
        shape = tuple(values.shape)
        # Comparing whole shapes would forbid a traced batch size to equal n.
        if len(shape) == 1 and shape[0] == n:
            return values[None, :]
        padded = (1,) * (len(full) - len(shape)) + shape
        if (
            len(padded) != len(full)
            or (padded[self.axis] != n and not or_per_spectrum)
            or any(size != 1 and size != whole for size, whole in zip(padded, full, strict=True))
        ):
            one_each = tuple(1 if i == self.axis else size for i, size in enumerate(full))
            raise ValueError(
                f"{name} has shape {shape}: give one value for each channel, shape ({n},), "
                + f"one for each spectrum, shape {one_each}, " * or_per_spectrum
                + f"or the shape of X, {full}"
            )
        channels = padded[self.axis]
        if math.prod(shape) == channels:
            return xp.reshape(values, (1, channels))
        spread = xp.broadcast_to(values, (*full[: self.axis], channels, *full[self.axis + 1 :]))
        return xp.reshape(moved_axis(spread, self.axis, -1), (m, channels))

    def flags(self, exclude: object) -> Array:
        given = self.labels.per_channel("exclude", exclude)
        return self.per_channel("exclude", _booleans(given, self.rows))

    def excluded(self, exclude: object, nan_policy: str) -> Array | None:
        """(1 or m, n) flags of what takes no part: by `exclude`, a mask, or `nan_policy`."""
        checks.one_of("nan_policy", nan_policy, ("raise", "omit"))
        xp, flags = namespace(self.rows), None
        if exclude is not None:
            flags = self.flags(exclude)
        if self.masked is not None:
            masked = self.flags(self.masked)
            flags = either(flags, masked if self.dead is None else masked & ~self.dead)
        if nan_policy == "omit":
            missing = ~xp.isfinite(self.rows)
            if may_be_any(missing):
                flags = either(flags, missing)
        return flags

    def without_dead(self, lacking: Array | None, excluded: Array | None, order: int) -> Batch:
        """Leave out each spectrum that is `lacking` in nearly all channels that count."""
        if lacking is None:
            return self
        xp = namespace(self.rows)
        lacking, ignored = (
            (lacking, lacking) if excluded is None else (lacking & ~excluded, lacking | excluded)
        )
        dead = (xp.any(lacking, axis=1) & (xp.count_nonzero(~ignored, axis=1) <= order))[:, None]
        if not may_be_any(dead):
            return self
        return self._replace(rows=xp.where(dead, 0.0, self.rows), dead=dead)

    def weights(self, weights: object) -> Array | None:
        """As (1 or m, n)."""
        if weights is None:
            return None
        values = move_to(
            checks.real_array("weights", self._prepared("weights", weights)), self.rows
        )
        if not is_readable(values):  # an infinite weight makes a solve NaN by itself
            marked = namespace(values).where(values >= 0, values, math.nan)
            return self.per_channel("weights", marked)
        rule = "finite and not negative", "use 0 to ignore a channel"
        return self.per_channel("weights", valid_values("weights", values, values >= 0, *rule))

    def stiffness(self, stiffness: object) -> Array | None:
        """As (1 or m, 1 or n)."""
        if stiffness is None:
            return None
        given = self._prepared("stiffness", stiffness)
        values = move_to(checks.unmasked("stiffness", given), self.rows)
        rule = "finite and above 0", "it multiplies lam, so use 1 for no change"
        return self.per_channel(
            "stiffness", valid_values("stiffness", values, values > 0, *rule), True
        )

    def _prepared(self, name: str, values: object) -> object:
        rows, values = self.rows, self.labels.per_channel(name, values)
        return into_trace(values, rows, rows.dtype) if is_compiling(rows) else values

    def refuse_non_finite(self, ignored: Array | None, remedy: str = "") -> None:
        """Raise if a value that takes part is NaN or infinite, and can be read for free."""
        xp = namespace(self.rows)
        bad = ~xp.isfinite(self.rows)
        bad = bad if ignored is None else bad & ~ignored
        if not any_if_readable(bad):
            return
        flags = np.moveaxis(to_numpy(bad).reshape(*self.shape, -1), -1, self.axis)
        usual = (
            "Pass ",
            OMIT_MISSING,
            " to leave them out, or cover them with ",
            argument("exclude"),
        )
        raise OptionError(
            f"X has {flags.sum()} non-finite value(s){chunk_position.scope()}, NaN or infinity; "
            f"{_first(flags, self.spectra, 'X')}. ",
            remedy or Message(*usual, "."),
        )


def either(first: Array | None, second: Array) -> Array:
    return second if first is None else first | second


def valid_values(name: str, values: Array, in_range: Array, rule: str, remedy: str) -> Array:
    """A bad value is an error, or becomes NaN if it cannot be read for free."""
    xp = namespace(values)
    good = xp.isfinite(values) & in_range
    if not is_readable(good):
        return xp.where(good, values, math.nan)
    if any_if_readable(~good):
        raise ValueError(f"{name} must be {rule}, but {_first(~good, values, name)}: {remedy}")
    return values


def _first(flags: Array, values: Array, name: str) -> str:
    host = to_numpy(flags)
    index = tuple(int(i) for i in np.unravel_index(host.argmax(), host.shape))
    place = f"[{', '.join(map(str, chunk_position.true_index(index)))}]" if index else ""
    return f"{name}{place} is {to_numpy(values)[index]}"


def _booleans(given: object, like: Array) -> Array:
    xp = namespace(like)
    flags = checks.as_array("exclude", into_trace(given, like))
    if flags.dtype != namespace(flags).bool:
        raise TypeError(
            f"exclude must be booleans, True for each channel to leave out; got {flags.dtype}. "
            "For indices, use np.isin(np.arange(n), indices)"
        )
    return move_to(flags, like, xp.bool)


def as_batch(
    X: object, axis: object, order: int | checks.MinChannels, *companions: object
) -> Batch:
    """Check X. NumPy spectra follow a companion that is being differentiated into its library."""
    spectra = checks.real_array("X", X)
    if spectra.ndim == 0:
        raise ValueError("X is a single value: pass a spectrum, or an array of spectra")
    axis = checks.channel_axis(axis, spectra.ndim)
    n = spectra.shape[axis]
    if n < (need := checks.min_channels_of(order)).channels:
        raise OptionError(
            f"X has {n} channel(s) along axis {axis}, and ",
            need.text,
            f". X has shape {tuple(spectra.shape)}: set axis to its channel axis",
        )
    if 0 in spectra.shape:
        raise ValueError(
            f"X is empty, with shape {tuple(spectra.shape)}: pass at least one spectrum"
        )
    if is_jax(spectra):
        _refuse_explicit_sharding(spectra)
    spectra, masked = as_floats(spectra), None
    if isinstance(spectra, np.ndarray):
        for other in companions:
            if other is None or isinstance(other, float):
                continue
            if (is_jax(other) and is_traced(other)) or (is_torch(other) and other.requires_grad):
                spectra = as_floats(namespace(other).asarray(spectra.copy(), device=device(other)))
                break
    rows = spectra if axis == spectra.ndim - 1 else moved_axis(spectra, axis, -1)
    rows = in_working_precision(reshaped(rows, (-1, n)))
    if not is_torch(X) and isinstance(X, np.ma.MaskedArray):
        masked = np.ma.getmaskarray(X)
        spectra = np.ma.array(spectra, mask=masked) if is_numpy(spectra) else spectra
    shape = (*spectra.shape[:axis], *spectra.shape[axis + 1 :])
    return Batch(spectra, rows, axis, masked, shape, labels_of(X, axis))


def _refuse_explicit_sharding(x: Array) -> None:
    if any(axis is not None for axis in sys.modules["jax"].typeof(x).sharding.spec):
        raise ValueError(
            "X is split over a mesh axis of type Explicit. Call the method inside jax.shard_map, "
            "or make the mesh with axis_types=(jax.sharding.AxisType.Auto, ...)"
        )


def in_working_precision(floats: Array) -> Array:
    xp = namespace(floats)
    return floats if floats.dtype in (xp.float64, xp.float32) else xp.astype(floats, xp.float32)


def as_floats(values: Array) -> Array:
    if type(values) is np.ndarray and values.dtype == _FLOAT64:
        return values
    xp = namespace(values)
    if is_torch(values):
        default = sys.modules["torch"].get_default_dtype()
        return values if values.dtype.is_floating_point else values.to(default)
    if is_numpy(values):
        kept = values.dtype.kind == "f" and values.itemsize <= 8
        return values.astype(f"f{values.itemsize if kept else 8}", copy=False)
    if xp.isdtype(values.dtype, "real floating"):
        return values
    return xp.astype(values, xp.float64 if has_float64(values) else xp.float32)
