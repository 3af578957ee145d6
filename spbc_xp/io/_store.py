"""Recognising a Zarr store, and making one with a map's labels."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from .._base.messages import require
from ._geometry import Geometry
from ._named_arrays import COLUMNS_ATTRIBUTE
from ._units import known

METADATA_FILES = ("zarr.json", ".zarray", ".zgroup")


def is_zarr_store(path: Path) -> bool:
    return any((path / name).exists() for name in METADATA_FILES)


def labelled(
    path: Path,
    geometry: Geometry,
    channel_dim: str,
    axis: np.ndarray | None,
    units: dict[str, str],
    columns: list[tuple[str, list[str]]],
    provenance: dict[str, str],
    **settings: object,
) -> Any:
    """Make a group as xarray would, and return its array "values", which has the channels last."""
    group = require("zarr", "io").open_group(path, mode="w-")

    def add(name: str, dim: str, along: np.ndarray, unit: str | None) -> None:
        dtype = str if along.dtype.kind in "OSTU" else along.dtype
        labels = {"dimension_names": [dim], "attributes": known(units=unit)}
        group.create_array(name, shape=along.shape, dtype=dtype, **labels)[:] = along

    for dim, along in geometry.coords.items():
        add(dim, dim, along, units.get(dim))
    attributes: dict[str, object] = {**known(units=units.get("values")), **provenance}
    if axis is not None:
        add(channel_dim, channel_dim, axis, units.get("axis"))
        if "axis" not in (channel_dim, *geometry.dims):  # programs look for it under this name
            add("axis", channel_dim, axis, units.get("axis"))
            attributes["coordinates"] = "axis"
    # Users' column names would not all be valid names of arrays.
    attributes[COLUMNS_ATTRIBUTE] = columns
    dims = *geometry.dims, channel_dim
    return group.create_array("values", dimension_names=dims, attributes=attributes, **settings)
