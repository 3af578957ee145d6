"""The figures that the commands write."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from .. import plot
from .._base.arrays import to_numpy
from .._base.messages import warn
from .._study.calibration.result import Calibration
from .._study.calibration.validation import Validation
from ..io._spectra import Spectra
from ..io._write import as_left_by
from ..plot._canvas import plain
from ..plot._compare import COMPARED
from ..plot._examples import KINDS, examples, remark_on_empty, typical
from ..plot._maps import area_title, draw_before_and_after, draw_map
from . import inputs
from .areas import Areas
from .correction import Corrected

_MOST_MAPS, _MOST_NAMES = 12, 30


def of_fit(shown: Corrected) -> Figure:
    """Some spectra with their own baselines, and below them the whole batch."""
    fit, sweep, names = (
        shown.treated.fits[0][1],
        shown.correction.sweep,
        inputs.names(shown.spectra),
    )
    positions = _positions(as_left_by(shown.correction.makers[1], shown.spectra))
    if len(sweep.values) > 1:
        x = to_numpy(fit._spectra).reshape(len(names), -1)
        ax = plot.sweep(
            fit, sweep.values, index=(row := typical(x)), positions=positions, label=sweep.name
        )
        ax.set_title(plain(names[row]) + remark_on_empty(x))
        return cast(Figure, ax.figure)
    x, z = (to_numpy(v).reshape(len(names), -1) for v in (fit._spectra, fit.baseline))
    count = len(examples(x, z, to_numpy(fit.converged), KINDS))
    rows, columns = (1, count) if count <= 4 else (2, 3)
    figure = Figure((13, 3.1 * (rows + 1)), layout="constrained")
    above, below = figure.subfigures(2, 1, squeeze=False, height_ratios=(rows, 1)).flat
    plot.fits(
        fit, positions=positions, names=names, axes=above.subplots(rows, columns, squeeze=False)
    )
    colours = None if shown.analytes is None else shown.analytes.iloc[:, 0]
    label = "" if colours is None else str(colours.name)
    plot.spectra(fit, colours, positions=positions, label=label, axes=below.subplots(1, 3))
    return figure


def _positions(spectra: Spectra) -> pd.Index | None:
    """Under the title of the axis."""
    return spectra._as_labels.channels if spectra._has_axis else None


def of_methods(shown: Corrected) -> Figure:
    """Each with its defaults, and with what the treatment says of the axis and the peaks."""
    options, stage = (
        shown.correction.first_arguments(shown.stage),
        shown.correction.prepared(shown.stage),
    )
    row = typical(x := to_numpy(stage.x))
    shared = {key: options[key] for key in ("breaks", "exclude", "peaks") if key in options}
    methods = {name: {"positions": options.get("positions")} for name in COMPARED}
    axes = plot.compare(x[row], methods, positions=_positions(shown.spectra), **shared)
    figure: Figure = axes[0, 0].figure
    figure.suptitle(plain(inputs.names(shown.spectra)[row]) + remark_on_empty(x))
    return figure


def of_bands(files: Sequence[Areas], bands: Sequence[tuple[float, float]]) -> Figure:
    """One map is shown before and after. Otherwise each map has a row, and all else the last."""
    maps = [file for file in files if len(file.spectra._map.shape) == 2]
    others = [file for file in files if len(file.spectra._map.shape) != 2]
    if len(maps) > _MOST_MAPS:
        warn(f"the figure shows the first {_MOST_MAPS} of {len(maps)} maps")
        maps = maps[:_MOST_MAPS]
    is_lone, rows = len(maps) == len(files) == 1, len(maps) + bool(others)
    shape = (len(bands), 2) if is_lone else (rows, len(bands))
    figure = Figure((5.5 * shape[1], 4.2 * shape[0]), layout="constrained")
    axes = figure.subplots(*shape, squeeze=False)
    for j, ends in enumerate(bands):
        axis = files[0].spectra.axis  # with which a band that is only drawn may end
        low, high = np.clip(ends, axis.min(), axis.max()) if len(files) == 1 else ends
        title = area_title(low, high, files[0].spectra.units)
        if is_lone:
            (_, spectra, *both), geometry = maps[0], maps[0].spectra._map
            images = [geometry.laid_out(np.ravel(areas[..., j])) for areas in both]
            draw_before_and_after(axes[j], title, images, geometry.along_each(), spectra.units)
            continue
        scale = None  # one for all the maps, if they can be compared
        if len({file.spectra.units.get("values") for file in maps}) == 1:
            scale = Normalize()
            scale.autoscale(np.ma.masked_invalid(np.hstack([file.after[0, :, j] for file in maps])))
        for ax, (label, spectra, _, after) in zip(axes[:, j], maps, strict=False):
            image = spectra._map.laid_out(after[0, :, j])
            draw_map(ax, image, spectra._map.along_each(), spectra.units, title, scale)
            ax.set_title(plain(label))
        if others:
            _draw_list(axes[-1, j], others, j, title)
    return figure


def _draw_list(ax: Axes, files: Sequence[Areas], band: int, title: str) -> None:
    areas = np.hstack([file.after[0, :, band] for file in files])
    places = np.arange(1, areas.size + 1)
    ax.plot(places, areas, ".", rasterized=True)
    ax.set(title=title, xlabel="spectrum", ylabel="area")
    if len(files) == areas.size <= _MOST_NAMES and files[0].label:
        ax.set_xticks(
            places, [plain(file.label[-24:]) for file in files], rotation=90, size="small"
        )
        ax.set_xlabel("")


def of_calibration(calibration: Calibration) -> Figure:
    count, are_classes = len(calibration._state.predicted), calibration.classes is not None
    figure = Figure((14, 4.2 * count), layout="constrained")
    axes = figure.subplots(count, 2, squeeze=False, width_ratios=(2, 3))
    for target, (left, right) in enumerate(axes):
        plot.predictions(calibration, target=target, ax=left)
        plot.sensitivity(calibration, target=None if are_classes else target, ax=right)
    return figure


def of_validation(validation: Validation) -> Figure:
    count = validation.table["target"].nunique()
    figure = Figure((6, 4.2 * count), layout="constrained")
    for target, ax in enumerate(figure.subplots(count, squeeze=False).flat):
        plot.predictions(validation, target=target, ax=ax)
    return figure
