"""spbc-xp correct, from a Zarr store to Zarr stores, in bounded memory."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from .. import dask as lazy
from .._base.arrays import to_numpy
from .._base.messages import progress_bar, require, warn
from .._methods.catalogue import METHODS
from ..io import _arrays, _store
from ..io._read import naming
from ..io._spectra import listing
from . import inputs
from .job import Job

_CHUNK_BYTES = 2**24
#: --lam auto and --plot look at this many spectra, spread through the cube.
_SAMPLE = 256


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
    table = inputs.analytes(_arrays.columns_alone(cube), job.analytes) if job.analytes else None

    sweep = len(job.options["lam"]) if job.model is None else len(job.lam)
    x = da.from_array(cube.array, _chunks(cube, sweep), inline_array=True, name=False)
    x = x.map_blocks(functools.partial(_arrays.unpacked, dict(cube.array.attrs)))
    picks = np.unique(np.linspace(0, math.prod(cube.shape) - 1, _SAMPLE).astype(int))
    if args.plot or args.lam == ["auto"]:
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
            fit = lazy.apply(model, x, job.for_model(table), axis=along)
        with contextlib.ExitStack() as stack, warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", ".*(did not converge|have a NaN baseline)"
            )  # counted below
            results = {"output": fit.corrected, "baselines": fit.baseline}
            arrays = {
                k: v.map_blocks(to_numpy, meta=np.empty(0, v.dtype))
                for k, v in results.items()
                if k in drafts
            }
            targets = [
                stack.enter_context(_store.like(source, cube, drafts[name], array, job.lam))
                for name, array in arrays.items()
            ]
            writing = da.store(list(arrays.values()), targets, lock=False, compute=False)
            failures = compute((writing, (~fit.converged).sum()), "correcting")[1]
        if failures:
            warn(
                f"{failures} of {fit.converged.size} fits did not converge, or had too few channels"
            )
        few = None if table is None else table.iloc[picks]
        if args.plot and model is None:
            fit = METHODS[job.method](sample, **job.method_options())
        elif args.plot and model is not None:
            fit = model.apply(sample, job.for_model(few))
        job.write_extras(drafts, dataclasses.replace(fit, model=model), axis, few)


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
    return _arrays.unpacked(cube.array.attrs, cube.array.vindex[tuple(where)])


@contextlib.contextmanager
def _scheduler(address: str | None, workers: int | None) -> Iterator[Callable[[object, str], Any]]:
    """Yields a function that computes lazy values, with a progress bar."""
    import dask
    from dask.callbacks import Callback
    from dask.system import CPU_COUNT

    def on_threads(values: object, label: str) -> Any:
        # Leaving the pool waits for running tasks, which must not write into a removed draft.
        with progress_bar(1, label) as bar, ThreadPoolExecutor(workers or CPU_COUNT) as pool:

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
