"""spbc-xp correct, from a Zarr store or an ENVI cube to Zarr stores, in bounded memory."""

from __future__ import annotations

import contextlib
import functools
import math
from typing import TYPE_CHECKING, cast

import numpy as np

from .. import dask as lazy
from .._base.arrays import to_numpy
from .._base.files import Drafts
from .._base.messages import ignoring, require, warn
from .._methods.catalogue import defaults
from .._methods.diagnosis import is_published_stop, unconverged
from .._methods.direction import SAMPLE
from .._methods.lam.grid_scorer import spread_through
from .._methods.result import Fit
from ..dask._stores import shared
from ..io import _streamed_store
from ..io._cube import Cube
from ..io._packing import packing_of
from ..io._read import description
from . import inputs
from .results import Results
from .schedulers import Compute, scheduler
from .settings import Settings

if TYPE_CHECKING:
    import dask.array as da
else:
    da = require("dask.array", "dask")

_CHUNK_BYTES = 2**24


def run(cube: Cube, settings: Settings, results: Results) -> None:
    args, geometry, along = settings.args, cube.geometry, cube.channel_axis
    text = description(geometry, cube.channels, cube.axis, cube.how, dict(cube.columns))
    print(f"Read {args.files[0].resolve().name}: {text}", flush=True)
    has_axis = cube.axis is not None
    is_kept = inputs.kept(
        cube.positions, args.range, settings.fitted_positions if has_axis else None
    )
    axis = cube.positions[is_kept]
    settings.meet(cube.some(spread_through(geometry.count, SAMPLE)), axis)
    band = results.band(settings, axis, geometry)
    table = None
    if settings.analytes:  # with --omit-missing, only the spectra can show which may lack one
        table = inputs.analytes(cube.columns_alone(), settings.analytes, not args.omit_missing)

    picks = spread_through(geometry.count)
    if results.draws_spectra or settings.chooses_lam:
        sample = cube.rows(picks)[:, is_kept]
        settings.settle_lam(sample)
    on_host = _lazily(cube, is_kept, max(len(settings.sweep.values), 1))
    to_device = functools.partial(inputs.on_device, backend=args.backend, device=args.device)
    x = on_host.map_blocks(to_device, meta=to_device(on_host._meta))

    with results.drafts(settings) as drafts, scheduler(args.scheduler, args.workers) as compute:
        model, method = settings.model, getattr(lazy, settings.method)
        if model is None and table is not None:
            fitting = method(x, table, axis=along, **settings.method_options())
            model = compute(fitting.model._fitting, "fitting")[0]
        if model is None:
            fit = method(x, axis=along, **settings.method_options())
        else:
            fit = lazy.apply(
                model, x, settings.for_model(table), axis=along, nan_policy=settings.nan_policy
            )
        stages = (on_host, _on_host(fit.corrected)) if band else ()
        areas = [band.area(np.moveaxis(values, along, -1)) for values in stages if band]
        areas = _write(cube, is_kept, fit, areas, settings, results, drafts, compute)
        positions = axis if has_axis else None
        results.write_model(drafts, model, positions, settings.unit)
        if band:
            results.draw_band(drafts, band, areas, geometry, cube.units)
        if results.draws_spectra:
            few = None if table is None else table.iloc[picks]
            names = [f"spectrum {row + 1}" for row in picks]
            with ignoring("did not converge", "have a NaN baseline"):  # as was said of them all
                fit = settings.fitted(sample, few, model)
            results.draw_spectra(drafts, settings, fit, positions, few, names)


def _lazily(cube: Cube, is_kept: np.ndarray, sweep: int) -> da.Array:
    meta = np.empty((0,) * cube.array.ndim, cube.array.dtype)
    x = da.from_array(
        shared(cube.array), _chunks(cube, sweep), inline_array=True, name=False, meta=meta
    )
    if not is_kept.all():
        chunks = (
            *x.chunks[: cube.channel_axis],
            (int(is_kept.sum()),),
            *x.chunks[cube.channel_axis + 1 :],
        )
        crop = functools.partial(np.compress, is_kept, axis=cube.channel_axis)
        x = x.map_blocks(crop, chunks=chunks, meta=meta)
    return x.map_blocks(packing_of(cube.array).unpacked)


def _on_host(array: object) -> da.Array:
    return cast(da.Array, array).map_blocks(to_numpy, meta=np.empty(0, cast(da.Array, array).dtype))


def _write(
    cube: Cube,
    is_kept: np.ndarray,
    fit: Fit,
    areas: list[da.Array],
    settings: Settings,
    results: Results,
    drafts: Drafts,
    compute: Compute,
) -> list[np.ndarray]:
    """The `areas` are computed in the same pass, and returned."""
    args, baselines = settings.args, _on_host(fit.baseline)
    arrays = {args.output: _on_host(fit.corrected), args.baselines: baselines}
    arrays.pop(None, None)
    is_finite = da.isfinite(baselines).all(axis=cube.channel_axis - cube.array.ndim)
    counts = is_finite.sum(), (~fit.converged).sum()
    with drafts.of(*arrays) as folders, contextlib.ExitStack() as stack:
        targets = [
            stack.enter_context(_streamed_store.like(cube, is_kept, folder, array, settings.sweep))
            for folder, array in zip(folders, arrays.values(), strict=True)
        ]
        writing = da.store(
            list(arrays.values()), [*map(shared, targets)], lock=False, compute=False
        )
        with ignoring("have a NaN baseline", "did not converge"):  # to count them over all chunks
            _, finite, unsettled, *found = compute((writing, *counts, *areas), "correcting")
    if not finite:
        results.refuse_total_failure()
    if finite < is_finite.size:
        warn(
            f"{is_finite.size - finite} of {is_finite.size} baselines are NaN: "
            "their spectra have too few values"
        )
    # The methods that solve once have one status for all spectra, which a NaN has spoilt.
    if fit.converged.shape == is_finite.shape and (late := unsettled + finite - is_finite.size):
        limits = defaults(settings.method) | settings.options
        if not is_published_stop(settings.method, limits["max_iter"], limits["tol"]):
            warn(unconverged(settings.method, late, is_finite.size, limits["max_iter"]))
    return list(found)


def _chunks(cube: Cube, sweep: int) -> tuple[int, ...]:
    """Whole spectra, in a multiple or an even part of the store's own chunks."""
    shape, chunks = cube.array.shape, list(cube.array.chunks)
    chunks[cube.channel_axis] = shape[cube.channel_axis]
    batch, budget = (
        [i for i in range(len(shape)) if i != cube.channel_axis],
        _CHUNK_BYTES // 8 // sweep,
    )
    for i in reversed(batch):
        chunks[i] = min(shape[i], chunks[i] * max(1, budget // math.prod(chunks)))
    while math.prod(chunks) > 2 * budget and any(chunks[i] > 1 for i in batch):
        widest = max(batch, key=chunks.__getitem__)
        chunks[widest] = -(-chunks[widest] // 2)
    return tuple(chunks)
