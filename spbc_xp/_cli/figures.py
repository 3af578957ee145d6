"""The figures that the commands write."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .. import plot
from .._base.arrays import to_numpy
from .._base.protocols import Array
from .._methods.result import Fit
from .._study.calibration.result import Calibration
from ..io._geometry import Geometry, SweptValues
from ..plot._canvas import plain
from ..plot._compare import COMPARED
from ..plot._examples import KINDS, examples, typical
from ..plot._maps import Band


def of_fit(
    fit: Fit,
    sweep: SweptValues,
    positions: np.ndarray | None,
    colours: pd.Series | None,
    names: list[str],
) -> Figure:
    """Some spectra with their own baselines, and below them the whole batch."""
    if len(sweep.values) > 1:
        row = typical(to_numpy(fit._spectra).reshape(len(names), -1))
        ax = plot.sweep(fit, sweep.values, index=row, positions=positions, label=sweep.name)
        ax.set_title(plain(names[row]))
        return cast(Figure, ax.figure)
    x, z = (to_numpy(v).reshape(len(names), -1) for v in (fit._spectra, fit.baseline))
    count = len(examples(x, z, to_numpy(fit.converged), KINDS))
    rows, columns = (1, count) if count <= 4 else (2, 3)
    figure = Figure((13, 3.1 * (rows + 1)), layout="constrained")
    above, below = figure.subfigures(2, 1, squeeze=False, height_ratios=(rows, 1)).flat
    plot.fits(
        fit, positions=positions, names=names, axes=above.subplots(rows, columns, squeeze=False)
    )
    label = "" if colours is None else str(colours.name)
    plot.spectra(fit, colours, positions=positions, label=label, axes=below.subplots(1, 3))
    return figure


def of_methods(
    spectra: Array, positions: np.ndarray | None, options: Mapping[str, Any], names: list[str]
) -> Figure:
    """Each with its defaults, and with what `options` say of the axis and the peaks."""
    row = typical(x := to_numpy(spectra))
    shared = {key: options[key] for key in ("breaks", "exclude", "peaks") if key in options}
    methods = {name: {"positions": options.get("positions")} for name in COMPARED}
    figure: Figure = plot.compare(x[row], methods, positions=positions, **shared)[0, 0].figure
    figure.suptitle(plain(names[row]))
    return figure


def of_band(
    band: Band, areas: Sequence[np.ndarray], geometry: Geometry, units: dict[str, str]
) -> Figure:
    figure = Figure((11, 4.5), layout="constrained")
    maps = [geometry.laid_out(np.ravel(area)) for area in areas]
    band.draw(maps, geometry.along_each(), units, figure.subplots(1, 2))
    return figure


def of_calibration(calibration: Calibration) -> Figure:
    count = len(calibration._state.targets)
    figure = Figure((14, 4.2 * count), layout="constrained")
    for target, (left, right) in enumerate(figure.subplots(count, 2, squeeze=False)):
        plot.predictions(calibration, target=target, ax=left)
        plot.weights(calibration, target=target, ax=right)
    return figure
