"""Figures that help to choose lam or a method by a score."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .._base.arrays import to_numpy
from .._inputs import checks
from .._inputs.arguments import Numbers
from .._inputs.lams import lam_grid
from .._mathematics import cosine
from .._methods.catalogue import swept_options
from .._methods.lam.select import LamSelection
from .._study.evaluate import Study
from ._canvas import grid_of, line_for_each, one_of, plain, pyplot

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_METRICS = {"mard": "MARD (%)", "r2": "R²", "rmse": "RMSE"}
_MOST_CHANNELS = 10**6


def selection(choice: LamSelection, *, ax: Axes | None = None) -> Axes:
    """The criterion curve of `select_lam`, with the choice marked.

    Args:
        choice: From `select_lam`.
        ax: Matplotlib axes to draw on. The default is a new figure.

    Examples:
        >>> import spbc_xp as sx
        >>> X = sx.datasets.simulate(20).spectra
        >>> ax = sx.plot.selection(sx.select_lam(X, "arpls"))
    """
    ax = one_of(ax)
    ax.semilogx(choice.grid, choice.scores, marker=".")
    ax.axvline(choice.lam, color="C3", linestyle="--", label=f"chosen: lam = {choice.lam:.3g}")
    if choice.rival is not None:
        ax.axvline(
            choice.rival, color="C1", linestyle=":", label=f"close: lam = {choice.rival:.3g}"
        )
    ax.set(xlabel="lam", ylabel=f"{choice.criterion} criterion")
    ax.legend()
    return ax


def filter_factors(
    n_channels: int, lam: Numbers, *, diff_order: int = 1, ax: Axes | None = None
) -> Axes:
    """The share of each cosine in a spectrum that `eilers` puts into the baseline.

    For the cosine with k half waves over n channels, and the order d, it is

        1/(1 + lam μᵈ), with μ = 4 sin²(πk/2n)

    Source: Andries and Nikzad-Langerodi, Chemometrics and Intelligent Laboratory Systems 253
    (2024) 105200.

    Args:
        n_channels: n.
        lam: One value or a list, each of which gets a line.
        diff_order: d, which is 1 or 2.
        ax: Matplotlib axes to draw on. The default is a new figure.

    Examples:
        >>> import spbc_xp as sx
        >>> ax = sx.plot.filter_factors(700, [1, 1e2, 1e4])
    """
    n = checks.whole_number("n_channels", n_channels, 2, _MOST_CHANNELS)
    order = checks.difference_order(diff_order)
    values = lam_grid(lam, positive=False)
    ax = one_of(ax)
    line_for_each(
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
    """Box plots of a study's scores: boxes from 10 to 90%, and whiskers to the extremes.

    A whisker that would flatten the boxes runs off the axes, and ends there in an arrowhead.

    Args:
        study: From `evaluate`.
        metrics: Any of "mard" (mean absolute relative difference), "r2" and "rmse" (root mean
            square error).
        axes: A grid of Matplotlib axes, with a row for each metric and a column for each order.
            The default is a new figure.

    Examples:
        >>> import spbc_xp as sx
        >>> data = sx.datasets.simulate(50, 200)
        >>> X, y = data.spectra, data.analytes["a"]
        >>> study = sx.evaluate(X, y, methods=["none", "eilers"], n_splits=10)
        >>> axes = sx.plot.scores(study, metrics=("rmse",))
    """
    table = study.scores
    orders = list(table.diff_order.dropna().unique()) or [None]
    for metric in metrics:
        checks.one_of("each of metrics", metric, _METRICS)
    size = 6.5 * len(orders), 2.8 * len(metrics) + 0.8
    axes = grid_of(axes, len(metrics), len(orders), size, sharex=True, sharey="row", squeeze=False)
    lams = ", ".join(f"{value:g}" for value in table.lam[table.diff_order.notna()].unique())
    for column, order in zip(np.reshape(axes, (len(metrics), -1)).T, orders, strict=True):
        rows = table[table.diff_order.isna() | (table.diff_order == order).fillna(False)]
        for ax, metric in zip(column, metrics, strict=True):
            _boxes(ax, rows, metric, _limits(table, metric))
        if order is not None:
            column[0].set_title(f"Order {order}; lam = {lams} from left to right")
    return axes


def _levels(table: pd.DataFrame, metric: str) -> list[np.ndarray]:
    """For each setting: the least, 10%, the median, 90% and the most. NaN if it has no scores."""
    keys = ["method", "diff_order", *(name for name in swept_options() if name in table)]
    settings = table.groupby(keys, dropna=False, sort=False)[metric]
    return [scores.quantile([0, 0.1, 0.5, 0.9, 1]).to_numpy() for _, scores in settings]


def _limits(table: pd.DataFrame, metric: str) -> tuple[float, float] | None:
    """Room for every median, and on each side for as much again as the usual boxes take."""
    levels = np.array([row for row in _levels(table, metric) if np.isfinite(row).all()])
    if levels.size == 0:
        return None
    low = min(levels[:, 2].min(), np.quantile(levels[:, 1], 0.25, method="higher"))
    high = max(levels[:, 2].max(), np.quantile(levels[:, 3], 0.75, method="lower"))
    low, high = max(levels.min(), 2 * low - high), min(levels.max(), 2 * high - low)
    return (low - (high - low) / 25, high + (high - low) / 25) if high > low else None


def _boxes(ax: Axes, table: pd.DataFrame, metric: str, limits: tuple[float, float] | None) -> None:
    position, ticks = 0.0, {}
    for i, (method, rows) in enumerate(table.groupby("method", sort=False)):
        settings = _levels(rows, metric)
        for j, levels in enumerate(settings):
            if not np.isnan(levels).any():
                _box(ax, position + j, levels, pyplot.get_cmap("Set3")(i % 12), limits)
        ticks[plain(method)] = position + (len(settings) - 1) / 2
        position += len(settings) + 1.2
    ax.set_xticks(list(ticks.values()), list(ticks), rotation=45, ha="right")
    ax.set_ylabel(_METRICS[metric])
    if limits is not None:
        ax.set_ylim(limits)


def _box(
    ax: Axes, place: float, levels: np.ndarray, colour: object, limits: tuple[float, float] | None
) -> None:
    ax.bxp(
        [dict(zip(("whislo", "q1", "med", "q3", "whishi"), levels, strict=True))],
        [place],
        widths=0.8,
        showfliers=False,
        patch_artist=True,
        manage_ticks=False,
        boxprops={"facecolor": colour},
        medianprops={"color": "black"},
    )
    for end, limit, sign, marker in zip(levels[[0, -1]], limits or (), (-1, 1), "v^", strict=False):
        if sign * (end - limit) > 0:
            ax.plot(place, limit, marker, color="black", markersize=4, clip_on=False)
