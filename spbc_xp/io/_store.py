"""A Zarr store to stream results into, laid out like the one they came from."""

from __future__ import annotations

import contextlib
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._base.messages import require
from ._arrays import ZARR_METADATA_FILES, Cube
from ._packing import PACKING
from ._spectra import Sweep


@contextlib.contextmanager
def like(source: Path, cube: Cube, path: Path, result: Any, sweep: Sweep) -> Iterator[Any]:
    """Yield an empty array with the shape, chunks and dtype of the Dask array `result`.

    Until the block ends, the store lacks the files that make it one. Zarr reads missing chunks as
    fill values, so a killed run would otherwise leave something that opens and looks whole.
    """
    zarr = require("zarr", "io")
    version, is_sweep = cube.array.metadata.zarr_format, result.ndim > cube.array.ndim
    dims = cube.dims and (sweep.name,) * is_sweep + cube.dims
    attributes = {k: v for k, v in cube.array.attrs.items() if k not in PACKING}
    attributes |= {sweep.name: sweep.values} if is_sweep else {}
    settings = {
        "shape": result.shape,
        "chunks": result.chunksize,
        "dtype": result.dtype,
        "fill_value": np.nan,
    }
    if cube.name is None:
        array = zarr.create_array(
            path, zarr_format=version, **settings, **_labels(version, dims, attributes)
        )
    else:
        attrs = dict(zarr.open_group(source, mode="r").attrs)
        group = zarr.create_group(path, zarr_format=version, attributes=attrs)
        for member in source.iterdir():
            if member.is_dir() and member.name != cube.name:
                shutil.copytree(member, path / member.name, copy_function=shutil.copyfile)
        array = group.create_array(cube.name, **settings, **_labels(version, dims, attributes))
        if is_sweep:
            labels = _labels(version, dims and (sweep.name,), {})
            group.create_array(sweep.name, data=np.array(sweep.values), **labels)
    files = {
        folder / name for folder in (path, path / (cube.name or "")) for name in ZARR_METADATA_FILES
    }
    withheld = {file: file.read_bytes() for file in files if file.exists()}
    for file in withheld:
        file.unlink()
    yield array
    for file, content in withheld.items():
        file.write_bytes(content)


def _labels(version: int, dims: Any, attributes: dict[str, Any]) -> dict[str, Any]:
    if version == 2:
        return {"attributes": attributes | ({"_ARRAY_DIMENSIONS": list(dims)} if dims else {})}
    return {"attributes": attributes, "dimension_names": dims}
