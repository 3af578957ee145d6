"""Formats that hold arrays: npy, npz and Zarr."""

from __future__ import annotations

import math
import re
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._base.memory import host_capacity
from .._base.messages import require
from ._axis import AXIS_NAME
from ._packing import values_of
from ._spectra import Options, Spectra, assemble, listing

# Where our own npz files and Zarr stores keep the metadata.
COLUMN_PREFIX = "metadata."
COLUMNS_ATTRIBUTE = "spbc_xp columns"
ZARR_METADATA_FILES = ("zarr.json", ".zarray", ".zgroup")
_CHANNEL_DIMENSION = re.compile("wave|shift|channel|band|freq|energy|^(wl|wn|nm)$")
_USUAL_NAMES = ("values", "spectra", "x")


@dataclass(frozen=True)
class Cube:
    """Arrays that have been looked at, but perhaps not loaded."""

    array: Any
    name: str | None  # within its group
    channel_axis: int
    dims: tuple[str, ...] | None
    axis: np.ndarray | None
    beside: dict[str, Any]  # arrays with a value for each spectrum

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(size for i, size in enumerate(self.array.shape) if i != self.channel_axis)

    @property
    def wording(self) -> str:
        attributes = getattr(self.array, "attrs", {})
        texts = self.name, *(attributes.get(key) for key in ("units", "unit", "long_name"))
        return "\n".join(str(text) for text in texts if text)

    @property
    def stored_columns(self) -> list[Any]:
        return list(getattr(self.array, "attrs", {}).get(COLUMNS_ATTRIBUTE, []))


def dimension_names(array: Any) -> tuple[str, ...] | None:
    names = getattr(getattr(array, "metadata", None), "dimension_names", None)
    names = names or getattr(array, "attrs", {}).get("_ARRAY_DIMENSIONS")
    return tuple(names) if names else None


def is_zarr_store(path: Path) -> bool:
    return any((path / name).exists() for name in ZARR_METADATA_FILES)


def open_zarr(path: Path, options: Options) -> Cube:
    zarr = require("zarr", "io")
    if not is_zarr_store(path):
        raise ValueError("it is a folder, but no complete Zarr store: name the files in it instead")
    node = zarr.open(path, mode="r")
    return _cube({None: node} if isinstance(node, zarr.Array) else dict(node.arrays()), options)


def open_numpy(path: Path, options: Options) -> Cube:
    if not zipfile.is_zipfile(path):
        return _cube({None: np.load(path, mmap_mode="r", allow_pickle=False)}, options)
    with np.load(path, allow_pickle=False) as stored:
        _check_fits(sum(member.file_size for member in stored.zip.infolist()))
        return _cube(dict(stored), options)


def loaded(cube: Cube, kind: str) -> Spectra:
    _check_fits(16 * math.prod(cube.array.shape))
    values = values_of(cube.array)
    dtype = np.float32 if values.dtype == np.float32 else float
    values = np.array(np.moveaxis(values, cube.channel_axis, -1), dtype, order="C")
    how = f"{kind}, shape {cube.array.shape}, channels on axis {cube.channel_axis}"
    rows = values.reshape(-1, values.shape[-1])
    return assemble(rows, cube.axis, _columns(cube), how, _shape=cube.shape, _wording=cube.wording)


def columns_alone(cube: Cube) -> Spectra:
    return assemble(np.empty((math.prod(cube.shape), 0)), None, _columns(cube), "")


def _columns(cube: Cube) -> list[tuple[str, list[str]]]:
    def cells(array: Any) -> list[str]:
        values = values_of(array).ravel().tolist()
        return [value.decode() if isinstance(value, bytes) else str(value) for value in values]

    beside = [
        (name.removeprefix(COLUMN_PREFIX), cells(array)) for name, array in cube.beside.items()
    ]
    return beside + [
        (name, texts) for name, texts in cube.stored_columns if len(texts) == math.prod(cube.shape)
    ]


def _check_fits(size: int) -> None:
    if size > host_capacity():
        raise ValueError(
            f"loading it needs {size / 2**30:.1f} GiB, more than the memory available: "
            "stream it from a Zarr store to a Zarr store"
        )


def _cube(arrays: dict[Any, Any], options: Options) -> Cube:
    name = _main_array(arrays, options.variable)
    array, others = arrays[name], {key: value for key, value in arrays.items() if key != name}
    if array.dtype.kind not in "biuf" or array.ndim == 0 or 0 in array.shape:
        raise ValueError(
            f"it holds {array.dtype} of shape {array.shape}: spectra must be real numbers"
        )
    dims, chosen = dimension_names(array), options.channel_axis
    axes = {key: v for key, v in others.items() if v.ndim == 1 and v.dtype.kind in "iuf"}
    axes = {key: v for key, v in axes.items() if not key.startswith(COLUMN_PREFIX)}
    if chosen is None:
        chosen = _likeliest_channel_axis(array, dims, axes, options.layout)
    chosen = dims.index(chosen) if dims and chosen in dims else chosen
    if not isinstance(chosen, int) or not -array.ndim <= chosen < array.ndim:
        raise ValueError(f"--channel-axis must be one of {listing(dims or range(array.ndim))}")
    chosen %= array.ndim
    keys = [dims[chosen]] if dims else [key for key in axes if AXIS_NAME.search(key.casefold())]
    key = next((k for k in keys if k in axes and axes[k].shape == (array.shape[chosen],)), None)
    batch = tuple(size for i, size in enumerate(array.shape) if i != chosen)
    batch_dims = dims and tuple(dim for i, dim in enumerate(dims) if i != chosen)
    beside = {
        k: v
        for k, v in others.items()
        if k != key
        and v.shape in (batch, (math.prod(batch),))
        and (not dims or dimension_names(v) in (None, batch_dims))
    }
    return Cube(array, name, chosen, dims, None if key is None else _axis(key, axes[key]), beside)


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


def _likeliest_channel_axis(array: Any, dims: Any, axes: dict[str, Any], layout: str | None) -> int:
    if layout == "columns":
        return 0
    if dims:
        spectral = [
            i for i, dim in enumerate(dims) if _CHANNEL_DIMENSION.search(str(dim).casefold())
        ]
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
    usual = [
        name for name in widest if str(name).casefold() in _USUAL_NAMES[: 3 if most > 1 else 2]
    ]
    if len(widest) != 1 and len(usual) != 1:
        raise ValueError(
            f"any of its arrays ({listing(widest)}) could be the spectra: choose with --variable"
        )
    return (usual or widest)[0]
