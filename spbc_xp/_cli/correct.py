"""spbc-xp correct"""

from __future__ import annotations

import importlib.util
from argparse import Namespace

import numpy as np

from .._base.arrays import to_numpy
from .._base.files import Drafts
from ..io._cube import Cube
from ..io._read import streamable
from ..io._write import with_values, writer_for
from . import inputs
from .results import Results
from .settings import Settings


def run(args: Namespace) -> None:
    results, settings = Results(args), Settings(args)
    for path in filter(None, (args.output, args.baselines)):
        writer_for(path)
    if cube := _to_stream(args):
        from . import stream

        stream.run(cube, settings, results)
    elif args.scheduler:
        raise ValueError(
            "--scheduler needs one Zarr store or ENVI cube as the input, and .zarr outputs"
        )
    else:
        with results.drafts(settings) as drafts:
            _in_memory(settings, results, drafts)


def _in_memory(settings: Settings, results: Results, drafts: Drafts) -> None:
    args = settings.args
    whole = inputs.read(args, settings.analytes)
    spectra = inputs.cropped(args, whole, settings.fitted_positions)
    excluded = settings.meet(whole, spectra.axis)
    band = results.band(settings, spectra.axis, spectra._map)
    if not args.omit_missing:
        remedy = "pass --omit-missing, or cover them with --exclude"
        if settings.model is not None:
            remedy = "mend them; --omit-missing lets spectra through that are missing altogether"
        inputs.refuse_missing(spectra, excluded, remedy)
    is_alive = np.isfinite(spectra.values).any(axis=1)
    if not is_alive.any():
        results.refuse_total_failure()
    table = inputs.analytes(spectra, settings.analytes, is_alive) if settings.analytes else None
    x = inputs.on_device(spectra.values, args.backend, args.device)
    settings.settle_lam(x)
    fit = settings.fitted(x, table, settings.model)
    baselines, corrected = to_numpy(fit.baseline), to_numpy(fit.corrected)
    if not np.isfinite(baselines).all(axis=-1).any():
        results.refuse_total_failure()

    for path, values in ((args.output, corrected), (args.baselines, baselines)):
        if path:
            stack = values.reshape(-1, *spectra.values.shape)
            with drafts.of(path) as (draft,):
                writer_for(path)(with_values(spectra, stack, settings.sweep), draft)
    positions = spectra.axis if spectra._has_axis else None
    results.write_model(drafts, fit.model, positions, settings.unit)
    if results.draws_spectra:
        results.draw_spectra(drafts, settings, fit, positions, table, inputs.names(spectra))
    if band:
        areas = band.area(spectra.values), band.area(corrected)
        results.draw_band(drafts, band, areas, spectra._map, spectra.units)


def _to_stream(args: Namespace) -> Cube | None:
    """One cube goes to stores piece by piece, unless an option needs the spectra in memory."""
    stores = all(path.suffix.lower() == ".zarr" for path in (args.output, args.baselines) if path)
    needs_memory = args.analytes_file or args.backend in ("torch", "jax")
    can_stream = args.scheduler or args.files[0].is_dir() or importlib.util.find_spec("dask")
    if not (stores and can_stream) or len(args.files) > 1 or needs_memory:
        return None
    return streamable(args.files[0], inputs.reading_options(args))
