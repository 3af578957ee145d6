"""Reading whole spectra from a store that is chunked along the channels."""

from __future__ import annotations

import math

import dask.array as da

from .._base.messages import warn
from .._base.unstable import dask_store_behind

#: Regrouping more than this at once may be too much for a small worker.
_MOST_BYTES_REGROUPED = 2**27


def in_whole_spectra(spectra: da.Array, axis: int, block_bytes: int) -> da.Array:
    """A rechunk holds every chunk that a spectrum crosses, and that may be all of them.

    Reading each block straight from the store holds one chunk at a time, but reads it many times.
    """
    n = spectra.shape[axis]
    regrouped = math.prod(spectra.chunksize) // spectra.chunksize[axis] * n * spectra.itemsize
    if spectra.numblocks[axis] == 1 or regrouped <= _MOST_BYTES_REGROUPED:
        return spectra
    store = dask_store_behind(spectra)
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
