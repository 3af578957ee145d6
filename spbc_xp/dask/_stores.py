"""Reading from stores: on any worker, and in whole spectra."""

from __future__ import annotations

import math
import sys
from pathlib import Path
from typing import Any

import dask.array as da

from .._base.messages import warn

#: Regrouping more than this at once may be too much for a small worker.
_MOST_BYTES_REGROUPED = 2**27


class _InFolder:
    """An array that reads or writes a Zarr store's folder, which every worker must see.

    Zarr takes a missing chunk for fill values, and makes a missing folder when it writes. So a
    worker without the folder would read zeros, or write where nobody looks.
    """

    def __init__(self, array: Any, folder: Path) -> None:
        self._array, self._folder = array, folder
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim

    def __getitem__(self, key: object) -> object:
        return self._seen()[key]

    def __setitem__(self, key: object, values: object) -> None:
        self._seen()[key] = values

    def _seen(self) -> Any:
        if not self._folder.is_dir():
            raise FileNotFoundError(
                f"a worker cannot see {self._folder}: put it on a drive that all workers have, "
                "at the same path"
            )
        return self._array


def shared(array: Any) -> Any:
    """Fit for workers that started anywhere. What is no Zarr array in a folder stays as it is."""
    zarr, inner = sys.modules.get("zarr"), _array_behind_xarray(array)
    store = getattr(inner, "store", None)
    if zarr and isinstance(store, zarr.storage.FsspecStore) and "file" in store.fs.protocol:
        return _InFolder(array, Path(store.path) / inner.path)  # as da.from_zarr opens a path
    if not (zarr and isinstance(store, zarr.storage.LocalStore)):
        return array
    root = inner.store.root.resolve()
    if inner is array:  # xarray makes its paths absolute by itself
        store = zarr.storage.LocalStore(root, read_only=array.store.read_only)
        place = zarr.storage.StorePath(store, array.path)
        array = zarr.Array(zarr.AsyncArray(array.metadata, place))
    return _InFolder(array, root / inner.path)


def from_shared_store(spectra: da.Array) -> da.Array:
    """The same, for an array as `da.from_zarr` or `xr.open_zarr` gives it."""
    store = _store_behind(spectra)
    if (guarded := shared(store)) is store:
        return spectra
    return da.from_array(guarded, spectra.chunks, name=False, meta=spectra._meta)


def in_whole_spectra(spectra: da.Array, axis: int, block_bytes: int) -> da.Array:
    """A rechunk holds every chunk that a spectrum crosses, and that may be all of them.

    Reading each block straight from the store holds one chunk at a time, but reads it many times.
    """
    n = spectra.shape[axis]
    regrouped = math.prod(spectra.chunksize) // spectra.chunksize[axis] * n * spectra.itemsize
    if spectra.numblocks[axis] == 1 or regrouped <= _MOST_BYTES_REGROUPED:
        return spectra
    store = _store_behind(spectra)
    if store is None:
        warn(
            f"X is chunked along its channels, so a worker may have to hold {regrouped / 1e6:.0f} "
            "MB of it to see one whole spectrum. If it has less, open the store in whole spectra, "
            "such as da.from_zarr(path, chunks=(10, -1, -1)) or xr.open_zarr(path, chunks={...})"
        )
        return spectra
    chunks = list(spectra.chunksize)
    chunks[axis] = n
    for i in (i for i in range(spectra.ndim) if i != axis):
        parts = math.ceil(math.prod(chunks) * spectra.itemsize / block_bytes)
        chunks[i] = max(1, chunks[i] // parts)
    return da.from_array(store, tuple(chunks), name=False, meta=spectra._meta)


def _store_behind(array: Any) -> object:
    """What `array` reads its chunks from, if it does nothing else, and takes no lock."""
    layers = array.dask.layers
    task = getattr(layers.get(array.name), "task", None)
    reader = getattr(getattr(task, "func", None), "__name__", "")
    if not reader.startswith("getter") or task.kwargs.get("lock"):  # type: ignore[union-attr]
        return None
    store = layers[array.name].indices[0][0]
    key = getattr(store, "key", store)
    store = layers[key][key] if isinstance(key, str) and key in layers else store
    return store if getattr(store, "shape", None) == array.shape else None


def _array_behind_xarray(array: Any) -> Any:
    """What xarray's wrappers index in the end. Any other array is its own."""
    while type(array).__module__.startswith("xarray."):
        array = getattr(array, "array", getattr(array, "_array", None))
    return array
