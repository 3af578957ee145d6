"""spbc-xp correct, from a Zarr store to Zarr stores, in bounded memory."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias, cast

import numpy as np

from .. import dask as lazy
from .._base.arrays import to_numpy
from .._base.atomic import Drafts
from .._base.interrupts import stopping_all
from .._base.messages import collecting, ignoring, progress_bar, require, warn, warning_as_here
from .._base.options import Message
from .._methods.catalogue import METHODS
from .._methods.choosing import spread_through
from .._methods.diagnosis import MORE_PASSES, Movement, Unconverged
from .._methods.result import Fit
from ..io import _arrays, _store
from ..io._packing import packing_of
from ..io._read import naming
from ..io._spectra import listing
from . import direction, inputs
from .job import Job

_CHUNK_BYTES = 2**24
#: Computes lazy values, under a progress bar with the given label.
_Compute: TypeAlias = Callable[[object, str], Any]


def run(job: Job) -> None:
    import dask.array as da

    args, source = job.args, job.args.files[0].resolve()
    with naming(source):
        cube = _arrays.open_zarr(source, inputs.reading_options(args))
    n, along = cube.array.shape[cube.channel_axis], cube.channel_axis
    axis = np.arange(n, dtype=float) if cube.axis is None else cube.axis
    span = "no axis" if cube.axis is None else f"axis {axis[0]:g} to {axis[-1]:g}"
    others = [*cube.beside, *(name for name, _ in cube.stored_columns)]
    print(
        f"Read {source.name}: {math.prod(cube.shape)} spectra x {n} channels, {span} (Zarr, shape "
        f"{cube.array.shape}, channels on axis {along}); other columns: "
        f"{listing(others) or 'none'}",
        flush=True,
    )
    job.meet_axis(axis, cube.axis is not None)
    table = None
    if job.analytes:  # with --omit-missing, only the spectra can show which may lack one
        table = inputs.analytes(_arrays.columns_alone(cube), job.analytes, not args.omit_missing)

    count, sweep = math.prod(cube.shape), max(len(job.sweep.values), 1)
    if job.has_direction:
        first = _sample(cube, np.arange(min(count, direction.SAMPLE)))  # which few chunks hold
        direction.warn_if_reversed(first, axis, job.options, cube.wording)
    x = da.from_array(cube.array, _chunks(cube, sweep), inline_array=True, name=False)
    x = x.map_blocks(packing_of(cube.array).unpacked)
    picks = spread_through(count)
    if job.draws or job.chooses_lam:
        sample = _sample(cube, picks)
        job.settle_lam(sample)
    to_device = functools.partial(inputs.on_device, backend=args.backend, device=args.device)
    x = x.map_blocks(to_device, meta=to_device(x._meta))

    with job.drafts() as drafts, _scheduler(args.scheduler, args.workers) as compute:
        model = job.model
        if model is None and table is not None:
            fitting = getattr(lazy, job.method)(x, table, axis=along, **job.method_options())
            model = compute(fitting.model._fitting, "fitting")[0]
        if model is None:
            fit = getattr(lazy, job.method)(x, axis=along, **job.method_options())
        else:
            fit = lazy.apply(model, x, job.for_model(table), axis=along, nan_policy=job.nan_policy)
        _write(job, cube, fit, drafts, compute)
        few = None if table is None else table.iloc[picks]
        if job.draws and model is None:
            with ignoring("did not converge", "have a NaN baseline"):  # as was said of them all
                fit = METHODS[job.method](sample, **job.method_options())
        elif job.draws and model is not None:
            fit = model.apply(sample, job.for_model(few), nan_policy=job.nan_policy)
        names = [f"spectrum {row + 1}" for row in picks]
        job.write_extras(drafts, dataclasses.replace(fit, model=model), few, names)


def _write(job: Job, cube: _arrays.Cube, fit: Fit, drafts: Drafts, compute: _Compute) -> None:
    import dask.array as da

    results = {job.args.output: fit.corrected, job.args.baselines: fit.baseline}
    results.pop(None, None)
    *arrays, baselines = (
        cast(da.Array, array).map_blocks(to_numpy, meta=np.empty(0, cast(np.dtype, array.dtype)))
        for array in (*results.values(), fit.baseline)
    )
    is_finite = da.isfinite(baselines).all(axis=cube.channel_axis - cube.array.ndim)
    counts = is_finite.sum(), (~fit.converged).sum()
    source = job.args.files[0].resolve()
    with drafts.of(*results) as folders, contextlib.ExitStack() as stack:
        targets = [
            stack.enter_context(_store.like(source, cube, folder, array, job.sweep))
            for folder, array in zip(folders, arrays, strict=True)
        ]
        writing = da.store(arrays, targets, lock=False, compute=False)
        with ignoring("have a NaN baseline"), collecting(Unconverged) as heard:  # to count them
            _, finite, unconverged = compute((writing, *counts), "correcting")
    if not finite:
        job.refuse_total_failure()
    if finite < is_finite.size:
        warn(
            f"{is_finite.size - finite} of {is_finite.size} baselines are NaN: "
            "their spectra have too few values"
        )
    # The methods that solve once have one status for all spectra, which a NaN has spoilt.
    if fit.converged.shape == is_finite.shape and (late := unconverged + finite - is_finite.size):
        moves = [message.movement for message in heard if message.movement]
        worst = max(moves, key=lambda movement: movement.ratio, default=Movement(0, 0, 0))
        detail = worst._replace(fits=sum(movement.fits for movement in moves)).text * bool(moves)
        if heard or job.args.scheduler:  # whose workers keep their warnings
            warn(
                Message(f"{late} of {is_finite.size} fits did not converge. {detail}", MORE_PASSES)
            )


def _chunks(cube: _arrays.Cube, sweep: int) -> tuple[int, ...]:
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


def _sample(cube: _arrays.Cube, picks: np.ndarray) -> np.ndarray:
    where = [i[:, None] for i in np.unravel_index(picks, cube.shape)] if cube.shape else []
    where.insert(cube.channel_axis, np.arange(cube.array.shape[cube.channel_axis])[None, :])
    return packing_of(cube.array).unpacked(cube.array.vindex[tuple(where)])


@contextlib.contextmanager
def _threads(count: int) -> Iterator[ThreadPoolExecutor]:
    pool = ThreadPoolExecutor(count, initializer=warning_as_here())
    try:
        yield pool
    finally:
        # Tasks that an error or Ctrl-C has left running must not write into a removed draft.
        with stopping_all():
            pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def _scheduler(address: str | None, workers: int | None) -> Iterator[_Compute]:
    import dask
    from dask.callbacks import Callback
    from dask.system import CPU_COUNT

    def on_threads(values: object, label: str) -> Any:
        with progress_bar(1, label) as bar, _threads(workers or CPU_COUNT) as pool:

            def advance(
                key: object,
                result: object,
                graph: object,
                state: dict[str, list[object]],
                worker: object,
            ) -> None:
                bar.total = sum(
                    len(state[part]) for part in ("finished", "running", "ready", "waiting")
                )
                bar.update()

            with Callback(posttask=advance):
                return dask.compute(values, scheduler="threads", pool=pool)[0]

    def on_cluster(values: object, label: str) -> Any:
        (started,) = dask.persist(values)
        distributed.progress(started, notebook=False, out=sys.stderr)
        return dask.compute(started)[0]

    if address is None:
        yield on_threads
        return
    distributed = require("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise OSError(f"--scheduler {address}: no Dask scheduler answers there") from error
    with client:
        yield on_cluster
