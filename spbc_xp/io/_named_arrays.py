"""Telling which of several named arrays holds the spectra, and what the others say of them."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from .._base.messages import OptionError, listing
from ._choice import ReadOptions, refusal
from ._cube import Cube, values_of
from ._geometry import Geometry
from ._tables.axis import AXIS_NAME
from ._units import known, position_unit

# Where our own npz files and Zarr stores keep what goes with the spectra.
COLUMN_PREFIX, COORDS_PREFIX, UNITS_PREFIX, DIMS_KEY = "metadata.", "coords.", "units.", "dims"
COLUMNS_ATTRIBUTE = "spbc_xp columns"
USUAL_NAMES = ("values", "spectra", "x")
_CHANNEL_DIMENSION = re.compile("wave|shift|channel|band|freq|energy|^(wl|wn|nm)$")


def dimension_names(array: Any) -> tuple[str, ...] | None:
    names = getattr(getattr(array, "metadata", None), "dimension_names", None)
    names = names or _attributes(array).get("_ARRAY_DIMENSIONS")
    return tuple(names) if names else None


def cube_among(arrays: dict[Any, Any], options: ReadOptions, kind: str) -> Cube:
    """`arrays` are NumPy's or Zarr's. One that is alone has the key None."""
    name = _main_array(arrays, options.variable)
    array, others = arrays[name], {key: value for key, value in arrays.items() if key != name}
    if array.dtype.kind not in "biuf" or array.ndim == 0 or 0 in array.shape:
        raise ValueError(f"it holds {array.dtype} {array.shape}: spectra must be real numbers")
    dims = dimension_names(array)
    axes = {key: v for key, v in others.items() if v.ndim == 1 and v.dtype.kind in "iuf"}
    axes = {key: v for key, v in axes.items() if not key.startswith(COLUMN_PREFIX)}
    along = _channel_axis(array, dims, axes, options)
    keys = [dims[along]] if dims else [key for key in axes if AXIS_NAME.search(key.casefold())]
    key = next((k for k in keys if k in axes and axes[k].shape == (array.shape[along],)), None)
    others.pop(key, None)
    batch_dims = dims and dims[:along] + dims[along + 1 :]
    geometry = _geometry(array.shape[:along] + array.shape[along + 1 :], batch_dims, others)
    stored = _attributes(array).get(COLUMNS_ATTRIBUTE, [])
    stored = [(k, v) for k, v in stored if len(v) == geometry.count]
    repeated = dict(stored).keys() & geometry.coords.keys()
    beside = [
        (k.removeprefix(COLUMN_PREFIX), v)
        for k, v in others.items()
        if v.shape in (geometry.shape, (geometry.count,))
        and k not in repeated
        and (not dims or dimension_names(v) in (None, batch_dims))
    ]
    units = {dim: _unit(others[dim]) for dim in geometry.coords}
    titles = name, _unit(array), _attributes(array).get("long_name")
    return Cube(
        kind,
        array,
        along,
        None if key is None else _axis(key, axes[key]),
        geometry,
        name=name,
        channel_dim=(dims and dims[along]) or "axis",
        units=known(**units | {"axis": _unit(axes.get(key)), "values": _unit(array)}),
        wording="\n".join(str(text) for text in titles if text),
        columns=beside + stored,
    )


def _attributes(array: Any) -> Any:
    return getattr(array, "attrs", {})


def _unit(array: Any) -> str:
    return str(_attributes(array).get("units") or _attributes(array).get("unit") or "")


def _geometry(
    shape: tuple[int, ...], dims: tuple[str, ...] | None, others: dict[str, Any]
) -> Geometry:
    bare = Geometry(shape)
    if not dims or not all(dims) or len(set(dims)) < len(dims) or dims == bare.dims:
        return bare
    sizes = zip(dims, shape, strict=True)
    present = [dim for dim, size in sizes if dim in others and others[dim].shape == (size,)]
    return Geometry(shape, dims, {dim: values_of(others[dim]) for dim in present})


def _channel_axis(
    array: Any, dims: tuple[str, ...] | None, axes: dict[str, Any], options: ReadOptions
) -> int:
    chosen = options.channel_axis
    if chosen is None:
        chosen = _likeliest_channel_axis(array, dims, axes, options.layout)
    return checked_channel_axis(chosen, array.ndim, dims)


def checked_channel_axis(given: int | str, ndim: int, dims: tuple[str, ...] | None = None) -> int:
    chosen = dims.index(given) if dims and given in dims else given
    if not isinstance(chosen, int) or not -ndim <= chosen < ndim:
        raise refusal(f"its axes are {listing(dims or range(ndim))}, not {given!r}", "channel_axis")
    return chosen % ndim


def _axis(name: str, array: Any) -> np.ndarray:
    axis = np.asarray(values_of(array), float)
    # Zarr does not write a chunk that holds only the fill value, as one position of 0 may.
    is_cut_short = getattr(array, "nchunks_initialized", 0) < getattr(array, "nchunks", 0)
    if is_cut_short and not _runs_smoothly(axis):
        raise ValueError(f"a chunk of its axis {name!r} is missing: copy the whole store again")
    if not np.isfinite(axis).all():
        raise ValueError(
            f"its axis {name!r} has no value for channel {np.isfinite(axis).argmin() + 1}: "
            "give each channel a position"
        )
    return axis


def _runs_smoothly(axis: np.ndarray) -> bool:
    steps = np.diff(axis) * np.sign(axis[-1] - axis[0])
    return steps.size > 1 and bool(0 < steps.min() <= steps.max() <= 2 * np.median(steps))


def _likeliest_channel_axis(
    array: Any, dims: tuple[str, ...] | None, axes: dict[str, Any], layout: str | None
) -> int:
    if layout == "columns":
        return 0
    if dims:
        named = [i for i, dim in enumerate(dims) if _CHANNEL_DIMENSION.search(str(dim).lower())]
        units = [position_unit(_unit(axes.get(dim))) for dim in dims]
        spectral = named or [i for i, unit in enumerate(units) if unit in ("1/cm", "eV")]
    else:
        sizes = {v.shape[0] for key, v in axes.items() if AXIS_NAME.search(key.casefold())}
        spectral = [i for i, size in enumerate(array.shape) if size in sizes]
    return spectral[-1] if spectral else -1


def _main_array(arrays: dict[Any, Any], wanted: str | None) -> Any:
    if wanted is not None:
        if wanted not in arrays:
            raise ValueError(f"it has no array {wanted!r}: choose from {listing(arrays)}")
        return wanted
    most = max((array.ndim for array in arrays.values()), default=0)
    widest = [name for name, array in arrays.items() if array.ndim == most]
    usual = [name for name in widest if str(name).casefold() in USUAL_NAMES[: 3 if most > 1 else 2]]
    if len(widest) != 1 and len(usual) != 1:
        raise which_array(widest)
    return (usual or widest)[0]


def which_array(names: list[str]) -> OptionError:
    return refusal(f"any of its arrays ({listing(names)}) could be the spectra", "variable")
