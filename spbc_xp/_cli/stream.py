"""spbc-xp correct, from a Zarr store or an ENVI cube to Zarr stores, in bounded memory."""

from __future__ import annotations

import contextlib
import functools
import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from .._base.arrays import namespace, to_numpy
from .._base.messages import NanBaselineWarning, NotConvergedWarning, ignoring, require, warn
from .._base.protocols import Array
from .._methods.diagnosis import unconverged
from .._methods.direction import SAMPLE
from .._methods.lam.grid_scorer import spread_through
from .._methods.stage import Stage, TrainingRows
from .._methods.supervised.model import on_host
from .._steps.running import after, arguments, fitted, with_its_analytes
from .._steps.step import Step, Steps, learns
from ..dask._analytes import chunked_analytes
from ..dask._blocks import Blocks
from ..dask._stores import shared
from ..dask._supervised import fit as supervised_fit
from ..io import _store
from ..io._cube import Cube, packing_of
from ..io._read import description
from . import inputs
from .correction import Correction, Treated
from .results import Results
from .schedulers import Compute, scheduler

if TYPE_CHECKING:
    import dask.array as da
else:
    da = require("dask.array", "dask")

_CHUNK_BYTES = 2**24
#: These are counted over all chunks, and given once.
_COUNTED = NotConvergedWarning, NanBaselineWarning


def run(cube: Cube, correction: Correction, results: Results) -> None:
    args, geometry = correction.args, cube.geometry
    text = description(geometry, cube.channels, cube.axis, cube.how, dict(cube.columns))
    print(f"Read {args.files[0].resolve().name}: {text}", flush=True)
    is_kept = correction.meet(cube.some(spread_through(geometry.count, SAMPLE)))
    axis = cube.positions[is_kept]
    band, table = results.band(axis, geometry), None
    if correction.analytes:  # where values may be missing, only the spectra show which may lack one
        is_needed = correction.first_arguments(correction.stage(axis))["nan_policy"] != "omit"
        table = inputs.analytes(cube.columns_alone(), correction.analytes, is_needed)
    stored = _lazily(cube, is_kept, max(len(correction.sweep.values), 1))
    to_device = functools.partial(inputs.on_device, backend=args.backend, device=args.device)
    x = stored.map_blocks(to_device, meta=to_device(stored._meta))
    lazy = _LazySpectra(x, cube.channel_axis, correction.stage(axis, table)._replace(workers=1))
    picks = spread_through(geometry.count)
    must_learn = learns(correction.steps) and not correction.is_fitted
    if results.draws_spectra or must_learn:
        analytes = None if table is None else to_numpy(lazy.stage.analytes)[picks]
        sample = lazy.stage._replace(
            x=cube.rows(picks)[:, is_kept], analytes=analytes, workers=args.workers
        )

    with results.drafts() as drafts, scheduler(args.scheduler, args.workers) as compute:
        if must_learn:
            correction.keep(lazy.fitted(correction.steps, sample, compute))
        late, worked, *arrays = lazy.treated(correction.steps, bool(args.baselines))
        arrays = [array.map_blocks(to_numpy, meta=np.empty(0, array.dtype)) for array in arrays]
        areas = [
            band.area(np.moveaxis(v, cube.channel_axis, -1)) for v in (stored, arrays[0]) if band
        ]
        paths = filter(None, (args.output, args.baselines))
        with drafts.of(*paths) as folders, contextlib.ExitStack() as stack:
            described = correction.sweep, str(correction)
            stores = [
                shared(stack.enter_context(_store.like(cube, is_kept, *own, *described)))
                for own in zip(folders, arrays, strict=True)
            ]
            writing = da.store(arrays, stores, lock=False, compute=False)
            with ignoring(*_COUNTED):
                _, *found = compute((writing, late.sum(), worked.sum(), *areas), "correcting")
        _report(correction.steps, found[0], found[1], worked.size, results)
        results.write_treatment(drafts)
        if band:
            results.draw_band(drafts, band, found[2:], geometry, cube.units)
        if results.draws_spectra:
            with ignoring(*_COUNTED):
                treated = Treated.by(correction.steps, sample)
            few = None if table is None else table.iloc[picks]
            names = [f"spectrum {i + 1}" for i in picks]
            results.draw_spectra(
                drafts, sample, treated, None if cube.axis is None else axis, few, names
            )


class _LazySpectra(NamedTuple):
    x: da.Array
    channel_axis: int
    stage: Stage  # with the analytes of all spectra, and all else that a block needs but its x

    def treated(self, steps: Steps, with_baseline: bool = False) -> list[da.Array]:
        """Which spectra ran out of passes, and which have a result; those; any baselines."""
        sweep = next((step.sweep for step in steps if step.sweep is not None), None)
        blocks = Blocks(self.x, None, self.channel_axis, sweep, "the sweep")
        run = functools.partial(
            _treat_block, steps, self.stage._replace(analytes=None), with_baseline
        )
        tables = (
            []
            if self.stage.analytes is None
            else [chunked_analytes(blocks, self.stage.analytes, None, True)[0]]
        )
        blocks.rehearse(lambda blank: run(blank, *(np.ones((2, a.shape[-1])) for a in tables)))
        return [*map(blocks.unfolded, blocks.outputs(run, *tables, count=1 + with_baseline))]

    def fitted(self, steps: Steps, sample: Stage, compute: Compute) -> Steps:
        """A step that needs all spectra takes a pass over them. Others learn from the sample."""
        done: Steps = ()
        for step in steps:
            if step.learns:
                with ignoring(*_COUNTED):
                    stage = after(done, sample)
                is_plain = all(earlier.method.is_about_the_axis for earlier in done)
                step = self._learned(
                    step, self.x if is_plain else self.treated(done)[2], stage, compute
                )
            done += (step,)
        return done

    def _learned(self, step: Step, x: da.Array, sample: Stage, compute: Compute) -> Step:
        if step.method.supervised:
            whole = with_its_analytes(
                step, sample._replace(analytes=self.stage.analytes, workers=1)
            )
            options = arguments(step, whole) | {"axis": self.channel_axis}
            lazy_model: Any = supervised_fit(
                step.family, x, cast(Array, whole.analytes), None, options
            ).model
            return replace(
                step, learned={"model": on_host(compute(lazy_model._fitting, "fitting")[0])}
            )
        if step.method.learns_from_the_mean:
            batch, is_known = tuple({*range(x.ndim)} - {self.channel_axis}), da.isfinite(x)
            sums = da.where(is_known, x, 0).sum(batch, float), is_known.sum(batch)
            with ignoring(*_COUNTED):
                total, count = map(to_numpy, compute(sums, "averaging"))
            sample = sample._replace(x=(total / np.maximum(count, 1))[None, :])
        return fitted(step, sample, TrainingRows.all_of(sample.x.shape[0]))


def _treat_block(
    steps: Steps, stage: Stage, with_baseline: bool, x: Array, analytes: Array | None = None
) -> list[Array]:
    xp, treated = namespace(x), Treated.by(steps, stage._replace(x=x, analytes=analytes))
    worked = treated.has_worked()
    is_late = xp.zeros_like(worked)
    for _, fit in (pair for pair in treated.fits if _has_limit(pair[0])):
        is_late = is_late | (worked & ~fit.converged)
    baselines = [treated.baseline] if with_baseline else []
    return [xp.astype(is_late, xp.int32), worked, treated.x, *baselines]


def _has_limit(step: Step) -> bool:
    """Whether each spectrum has passes of its own, and a warning if they run out."""
    method = step.method
    return (
        "max_iter" in step.allowed
        and not method.supervised
        and method.warns_if_unconverged(step.options)
    )


def _report(steps: Steps, late: int, worked: int, total: int, results: Results) -> None:
    if not worked:
        results.refuse_total_failure()
    if worked < total:
        warn(f"{total - worked} of {total} baselines are NaN: their spectra have too few values")
    if late:
        limited = [step for step in steps if _has_limit(step)]
        limit = limited[0].options.get("max_iter", limited[0].method.defaults["max_iter"])
        warn(unconverged(" or ".join(step.name for step in limited), late, total, limit))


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


def _chunks(cube: Cube, sweep: int) -> tuple[int, ...]:
    """Whole spectra, in a multiple or an even part of the store's own chunks."""
    shape, chunks = cube.array.shape, list(cube.array.chunks)
    chunks[cube.channel_axis] = shape[cube.channel_axis]
    batch = [i for i in range(len(shape)) if i != cube.channel_axis]
    budget = _CHUNK_BYTES // 8 // sweep
    for i in reversed(batch):
        chunks[i] = min(shape[i], chunks[i] * max(1, budget // math.prod(chunks)))
    while math.prod(chunks) > 2 * budget and any(chunks[i] > 1 for i in batch):
        widest = max(batch, key=chunks.__getitem__)
        chunks[widest] = -(-chunks[widest] // 2)
    return tuple(chunks)
