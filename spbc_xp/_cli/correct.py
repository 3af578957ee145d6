"""spbc-xp correct"""

from __future__ import annotations

import importlib.util
from argparse import Namespace
from dataclasses import replace

import numpy as np

from .._base.arrays import to_numpy
from .._base.files import Drafts
from .._methods.stage import TrainingRows
from ..io._cube import Cube
from ..io._read import streamable
from ..io._write import with_values, writer_for
from . import inputs
from .correction import Correction, Treated
from .results import Results


def run(args: Namespace) -> None:
    results = Results(args, correction := Correction(args))
    for path in filter(None, (args.output, args.baselines)):
        writer_for(path)
    if cube := _to_stream(correction):
        from . import stream

        stream.run(cube, correction, results)
    elif args.scheduler:
        raise ValueError(
            "--scheduler needs one Zarr store or ENVI cube as the input, and .zarr outputs"
        )
    else:
        with results.drafts() as drafts:
            _in_memory(correction, results, drafts)


def _in_memory(correction: Correction, results: Results, drafts: Drafts) -> None:
    args = correction.args
    whole = inputs.read(args, correction.analytes)
    spectra = whole._cropped(correction.meet(whole))
    band = results.band(spectra.axis, spectra._map)
    told = correction.first_arguments(correction.stage(spectra.values))
    if told["nan_policy"] != "omit":
        remedy = "pass --omit-missing, or cover them with --exclude"
        if correction.is_fitted:
            remedy = "mend them, or pass --omit-missing"
        inputs.refuse_missing(spectra, told["exclude"] is not None and told["exclude"], remedy)
    is_alive = np.isfinite(spectra.values).any(axis=1)
    if not is_alive.any():
        results.refuse_total_failure()
    table = inputs.analytes(spectra, correction.analytes, is_alive) if correction.analytes else None
    stage = correction.stage(inputs.on_device(spectra.values, args.backend, args.device), table)
    training = None if correction.is_fitted else TrainingRows.all_of(len(spectra.values))
    treated = Treated.by(correction.steps, stage, training)
    correction.keep(treated.steps)
    if not to_numpy(treated.has_worked()).any():
        results.refuse_total_failure()

    corrected, described = to_numpy(treated.x), replace(spectra, _treatment=str(correction))
    outputs = {args.output: corrected}
    outputs |= {args.baselines: to_numpy(treated.baseline)} if args.baselines else {}
    for path, values in outputs.items():
        stack = values.reshape(-1, *spectra.values.shape)
        with drafts.of(path) as (draft,):
            writer_for(path)(with_values(described, stack, correction.sweep), draft)
    results.write_treatment(drafts)
    if results.draws_spectra:
        positions = spectra.axis if spectra._has_axis else None
        results.draw_spectra(drafts, stage, treated, positions, table, inputs.names(spectra))
    if band:
        areas = band.area(spectra.values), band.area(corrected)
        results.draw_band(drafts, band, areas, spectra._map, spectra.units)


def _to_stream(correction: Correction) -> Cube | None:
    """One cube goes to stores piece by piece, unless an option needs the spectra in memory."""
    args = correction.args
    stores = all(path.suffix.lower() == ".zarr" for path in (args.output, args.baselines) if path)
    needs_memory = args.analytes_file or args.shape or args.backend in ("torch", "jax")
    needs_memory = needs_memory or any(step.method.estimates_analytes for step in correction.steps)
    can_stream = args.scheduler or args.files[0].is_dir() or importlib.util.find_spec("dask")
    if not (stores and can_stream) or len(args.files) > 1 or needs_memory:
        return None
    return streamable(args.files[0], inputs.reading_options(args))
