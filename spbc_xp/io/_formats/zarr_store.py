"""Zarr stores: one array, or a group as xarray writes it."""

from __future__ import annotations

import dataclasses

from ..._base.messages import require
from .._choice import ReadOptions
from .._cube import Cube
from .._named_arrays import cube_among
from .._source import Source
from .._store import is_zarr_store


def recognises(source: Source) -> bool:
    return source.path.is_dir()


def read(source: Source, options: ReadOptions) -> Cube:
    zarr = require("zarr", "io")
    if not is_zarr_store(source.path):
        raise ValueError("it is a folder, but no complete Zarr store: name the files in it instead")
    node = zarr.open(source.path, mode="r")
    arrays = {None: node} if isinstance(node, zarr.Array) else dict(sorted(node.arrays()))
    return dataclasses.replace(cube_among(arrays, options, "Zarr"), store=source.path)
