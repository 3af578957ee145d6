"""Matplotlib figures. Each function draws on the axes given, or new ones, and returns them."""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np

from ._base.arrays import to_numpy
from ._base.messages import require
from ._base.protocols import ArrayLike, TableLike
from ._mathematics import cosine
from ._methods import checks
from ._methods.analytes import declared_categories
from ._methods.arguments import Numbers
from ._methods.quantities import numbers_or_none
from ._methods.result import Fit
from ._study.evaluate import Study
from ._study.select import LamSelection

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

__all__ = ["filter_factors", "scores", "selection", "spectra", "sweep"]

_pyplot = require("matplotlib.pyplot", "plot")
_METRICS = {"mard": "MARD (%)", "r2": "R²", "rmse": "RMSE"}
_MOST_LINES = 500


def spectra(
    fit: Fit,
    analyte: TableLike | None = None,
    *,
    positions: ArrayLike | None = None,
    label: str = "analyte",
    axes: Any = None,
) -> Any:
    """Spectra, baselines and corrected spectra on three axes, coloured by an analyte.

    Args:
        fit: Of a single lam, with the channels last. Of more than 500 spectra, an even selection
            is drawn.
        analyte: A number or a category for each spectrum.
        positions: The wavelength or wavenumber of each channel.
        label: The colour bar's label.
    """
    x, z = to_numpy(fit._spectra), to_numpy(fit.baseline)
    if x.size != z.size:
        raise ValueError("fit is a sweep: pass a fit with one lam, or use plot.sweep")
    x, z = x.reshape(-1, x.shape[-1]), z.reshape(-1, x.shape[-1])
    values = np.arange(len(x)) if analyte is None else to_numpy(analyte).ravel()
    if values.size != len(x):
        raise ValueError(f"analyte has {values.size} values: give one for each of {len(x)} spectra")
    levels, is_declared = None, any(declared_categories(analyte, 1))
    if values.dtype.kind in "OUSTmM" and not is_declared:
        with contextlib.suppress(ValueError):  # a colour for each text misleads nobody
            numbers = numbers_or_none("analyte", values)
            values = values if numbers is None else numbers
    if is_declared or values.dtype.kind not in "iuf":
        levels, values = np.unique(values.astype(str), return_inverse=True)
    axes = _axes(axes, 1, 3, (12, 3.6))
    shown, t = slice(None, None, -(-len(x) // _MOST_LINES)), _positions(positions, x.shape[1])
    collection = require("matplotlib.collections", "plot").LineCollection
    panels = {"Spectra": x[shown], "Baselines": z[shown], "Corrected": x[shown] - z[shown]}
    for ax, (title, rows) in zip(np.ravel(axes), panels.items(), strict=True):
        curves = np.stack(np.broadcast_arrays(t, rows), axis=-1)
        lines = ax.add_collection(collection(curves, array=values[shown], linewidths=0.7))
        ax.autoscale_view()
        ax.set(title=title, xlabel=_axis_label(positions))
    if analyte is not None:
        bar = ax.figure.colorbar(lines, ax=ax, label=_plain(label))
        if levels is not None:
            bar.set_ticks(range(len(levels)), labels=[_plain(level) for level in levels])
    return axes


def sweep(
    fit: Fit,
    lam: Numbers,
    *,
    index: int = 0,
    positions: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One spectrum, with its baseline at each lam of the sweep that made `fit`."""
    values, x, z = to_numpy(lam).ravel(), to_numpy(fit._spectra), to_numpy(fit.baseline)
    if z.size != values.size * x.size:
        raise ValueError(f"lam has {values.size} values: pass the lam that made this fit")
    n = x.shape[-1]
    ax, t = _one(ax), _positions(positions, n)
    ax.plot(t, x.reshape(-1, n)[index], color="0.55", linewidth=0.7, label="spectrum")
    _line_for_each_lam(ax, t, z.reshape(values.size, -1, n)[:, index], values)
    ax.set_xlabel(_axis_label(positions))
    return ax


def selection(choice: LamSelection, *, ax: Axes | None = None) -> Axes:
    """The criterion curve of `select_lam`, with the choice marked."""
    ax = _one(ax)
    ax.semilogx(choice.grid, choice.scores, marker=".")
    ax.axvline(choice.lam, color="C3", linestyle="--", label=f"chosen: lam = {choice.lam:.3g}")
    ax.set(xlabel="lam", ylabel=f"{choice.criterion} criterion")
    ax.legend()
    return ax


def filter_factors(
    n_channels: int, lam: Numbers, *, diff_order: int = 1, ax: Axes | None = None
) -> Axes:
    """The share of each cosine that goes into the baseline: 1/(1 + lam μᵈ)."""
    n, order = checks.whole_number("n_channels", n_channels, 2), checks.difference_order(diff_order)
    values = checks.lam_grid(lam, positive=False)
    ax = _one(ax)
    _line_for_each_lam(
        ax, np.arange(1, n), to_numpy(cosine.filter_factors(values, n, order))[:, 1:], values
    )
    ax.set(xscale="log", xlabel="half-waves across the spectrum", ylabel="filter factor")
    return ax


def scores(
    study: Study,
    *,
    metrics: tuple[Literal["mard", "r2", "rmse"], ...] = ("mard", "r2", "rmse"),
    axes: Any = None,
) -> Any:
    """The paper's box plots: boxes from 10 to 90%, and whiskers to the extremes.

    The axes are a grid, with a row for each metric and a column for each order.
    """
    table = study.scores
    orders = list(table.diff_order.dropna().unique()) or [None]
    for metric in metrics:
        checks.one_of("each of metrics", metric, _METRICS)
    size = 6.5 * len(orders), 2.8 * len(metrics) + 0.8
    axes = _axes(axes, len(metrics), len(orders), size, sharex=True, sharey="row", squeeze=False)
    lams = ", ".join(f"{value:g}" for value in table.lam.dropna().unique())
    for column, order in zip(np.reshape(axes, (len(metrics), -1)).T, orders, strict=True):
        rows = table[table.diff_order.isna() | (table.diff_order == order).fillna(False)]
        for ax, metric in zip(column, metrics, strict=True):
            _boxes(ax, rows, metric)
        if order is not None:
            column[0].set_title(f"Order {order}; lam = {lams} from left to right")
    return axes


def _boxes(ax: Axes, table: pd.DataFrame, metric: str) -> None:
    position, ticks = 0.0, {}
    for i, (method, rows) in enumerate(table.groupby("method", sort=False)):
        samples = [
            part[metric].dropna() for _, part in rows.groupby("lam", dropna=False, sort=False)
        ]
        for j, sample in enumerate(samples):
            if len(sample):
                levels = np.percentile(sample, [0, 10, 50, 90, 100])
                box = dict(zip(("whislo", "q1", "med", "q3", "whishi"), levels, strict=True))
                colour = _pyplot.get_cmap("Set3")(i % 12)
                ax.bxp(
                    [box],
                    [position + j],
                    widths=0.8,
                    showfliers=False,
                    patch_artist=True,
                    manage_ticks=False,
                    boxprops={"facecolor": colour},
                    medianprops={"color": "black"},
                )
        ticks[method] = position + (len(samples) - 1) / 2
        position += len(samples) + 1.2
    ax.set_xticks(list(ticks.values()), list(ticks), rotation=45, ha="right")
    ax.set_ylabel(_METRICS[metric])


def _axes(
    given: Any,
    rows: int = 1,
    columns: int = 1,
    size: tuple[float, float] = (7, 4),
    **sharing: object,
) -> Any:
    if given is None:
        return _pyplot.subplots(rows, columns, figsize=size, layout="constrained", **sharing)[1]
    if np.size(given) != rows * columns:
        raise ValueError(
            f"axes holds {np.size(given)} axes, but this figure needs {rows * columns}"
        )
    return given


def _one(given: Axes | None) -> Axes:
    return cast("Axes", _axes(given))


def _line_for_each_lam(ax: Axes, t: np.ndarray, curves: np.ndarray, lams: np.ndarray) -> None:
    colours = _pyplot.get_cmap("plasma")(np.linspace(0, 0.85, len(lams)))
    for curve, value, colour in zip(curves, lams, colours, strict=True):
        ax.plot(t, curve, color=colour, label=f"lam = {value:.3g}")
    ax.legend(fontsize="small", ncols=1 + len(lams) // 12)


def _positions(given: object, n: int) -> np.ndarray:
    positions = np.arange(n) if given is None else to_numpy(given)
    if positions.shape != (n,):
        raise ValueError(
            f"positions has shape {positions.shape}: give one for each of {n} channels"
        )
    return positions


def _axis_label(positions: object) -> str:
    return "channel" if positions is None else "position"


def _plain(text: str) -> str:
    """Matplotlib would typeset what lies between dollar signs."""
    return str(text).replace("$", r"\$")
