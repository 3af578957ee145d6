"""Writing npy, npz and Zarr, in which a map has its shape."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from .._base.messages import warn
from ._geometry import Geometry
from ._marks import RESULTS_HEADER_BYTES, mark_store, mark_zip, provenance
from ._named_arrays import COLUMN_PREFIX, COORDS_PREFIX, DIMS_KEY, UNITS_PREFIX
from ._spectra import Spectra
from ._store import labelled


def write_npy(spectra: Spectra, path: Path) -> None:
    spectra, geometry, values = _as_cube(spectra)
    was_table = spectra._geometry is None or len(geometry.shape) < len(spectra._map.shape)
    if (was_table and spectra.metadata.shape[1]) or (geometry.coords and len(geometry.shape) > 1):
        warn(f"{path.name} holds the spectra alone: write .npz to keep the axis and other columns")
    values = np.ascontiguousarray(values)
    header = np.lib.format.header_data_from_array_1_0(values)
    with path.open("wb") as file:
        if spectra._contents == "results":
            file.write(np.lib.format.magic(1, 0) + RESULTS_HEADER_BYTES.to_bytes(2, "little"))
            file.write(f"{header!r:<{RESULTS_HEADER_BYTES - 1}}\n".encode())
        else:
            np.lib.format.write_array_header_1_0(file, header)
        file.write(values.data)


def write_npz(spectra: Spectra, path: Path) -> None:
    spectra, geometry, values = _as_cube(spectra)
    arrays = {"values": values} | ({"axis": spectra.axis} if spectra._has_axis else {})
    for name, column in spectra.metadata.items():
        kept = column.to_numpy() if column.dtype.kind == "f" else spectra._cells[name].to_numpy(str)
        arrays[COLUMN_PREFIX + name] = kept
    if geometry.names:
        arrays[DIMS_KEY] = np.array([*geometry.names, spectra._channel_dim])
    for dim, along in geometry.coords.items():
        arrays[COORDS_PREFIX + dim] = (
            np.array(along.tolist(), str) if along.dtype.kind in "OT" else along
        )
    arrays |= {UNITS_PREFIX + name: np.array(unit) for name, unit in spectra.units.items()}
    made = provenance(spectra._treatment, spectra._contents)
    arrays |= {key: np.array(text) for key, text in made.items()}
    with path.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)
    mark_zip(path, spectra._contents)


def write_zarr(spectra: Spectra, path: Path) -> None:
    spectra, geometry, values = _as_cube(spectra)
    axis = spectra.axis if spectra._has_axis else None
    columns = [(name, cells.tolist()) for name, cells in spectra._cells.items()]
    made = provenance(spectra._treatment, spectra._contents)
    labelled(path, geometry, spectra._channel_dim, axis, spectra.units, columns, made, data=values)
    mark_store(path, "values", spectra._contents)


def _as_cube(spectra: Spectra) -> tuple[Spectra, Geometry, np.ndarray]:
    """A map with gaps stays a list, whose columns have the positions."""
    geometry = spectra._map
    if geometry.stays_flat or geometry.has_holes:
        return spectra, Geometry((len(spectra.values),)), spectra.values
    spectra = spectra._in_raster_order()
    return spectra, geometry, spectra.values.reshape(*geometry.shape, -1)
