"""spbc-xp correct"""

from __future__ import annotations

from argparse import Namespace

import numpy as np

from .._base.arrays import to_numpy
from .._methods.catalogue import METHODS
from ..io._write import with_values, writer_for
from . import direction, inputs
from .job import Job


def run(args: Namespace) -> None:
    job = Job(args)
    writers = {
        name: writer_for(job.outputs[name])
        for name in ("output", "baselines")
        if name in job.outputs
    }
    if _streams(args):
        from . import stream

        stream.run(job)
        return
    if args.scheduler:
        raise ValueError("--scheduler needs one Zarr store as the input, and .zarr outputs")

    with job.drafts() as drafts:
        spectra = inputs.read(args, job.analytes)
        excluded = job.meet_axis(spectra.axis, spectra._has_axis)
        if not args.omit_missing:
            remedy = "pass --omit-missing, or cover them with --exclude"
            if job.model is not None:
                remedy = (
                    "mend them; --omit-missing lets spectra through that are missing altogether"
                )
            inputs.refuse_missing(spectra, excluded, remedy)
        is_alive = np.isfinite(spectra.values).any(axis=1)
        if not is_alive.any():
            job.refuse_total_failure()
        table = inputs.analytes(spectra, job.analytes, is_alive) if job.analytes else None
        if job.has_direction:
            direction.warn_if_reversed(spectra.values, spectra.axis, job.options, spectra._wording)
        x = inputs.on_device(spectra.values, args.backend, args.device)
        if job.model is not None:
            fit = job.model.apply(
                x, job.for_model(table), nan_policy=job.nan_policy, workers=args.workers
            )
        else:
            job.settle_lam(x)
            arrays = (x,) if table is None else (x, table)
            fit = METHODS[job.method](*arrays, workers=args.workers, **job.method_options())
        baselines = to_numpy(fit.baseline)
        if not np.isfinite(baselines).all(axis=-1).any():
            job.refuse_total_failure()
        for name, write in writers.items():
            values = to_numpy(fit.corrected) if name == "output" else baselines
            results = with_values(spectra, values.reshape(-1, *spectra.values.shape), job.sweep)
            with drafts.of(job.outputs[name]) as (draft,):
                write(results, draft)
        job.write_extras(drafts, fit, table, inputs.names(spectra) if job.draws else [])


def _streams(args: Namespace) -> bool:
    """From one store to stores, unless an option needs the spectra in memory."""
    stores = all(path.suffix.lower() == ".zarr" for path in (args.output, args.baselines) if path)
    needs_memory = args.analytes_file or args.backend in ("torch", "jax")
    return stores and len(args.files) == 1 and args.files[0].is_dir() and not needs_memory
