"""Figures that help to choose lam or a method by a score."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .._base.arrays import to_numpy
from .._mathematics import cosine
from .._methods import checks
from .._methods.arguments import Numbers
from .._methods.catalogue import SWEPT
from .._methods.choosing import LamSelection
from .._study.evaluate import Study
from ._canvas import grid_of, line_for_each, one_of, pyplot

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_METRICS = {"mard": "MARD (%)", "r2": "R²", "rmse": "RMSE"}


def selection(choice: LamSelection, *, ax: Axes | None = None) -> Axes:
    """The criterion curve of `select_lam`, with the choice marked."""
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
    """The share of each cosine that goes into the baseline: 1/(1 + lam μᵈ)."""
    n, order = checks.whole_number("n_channels", n_channels, 2), checks.difference_order(diff_order)
    values = checks.lam_grid(lam, positive=False)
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
    """The paper's box plots: boxes from 10 to 90%, and whiskers to the extremes.

    The axes are a grid, with a row for each metric and a column for each order.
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
            _boxes(ax, rows, metric)
        if order is not None:
            column[0].set_title(f"Order {order}; lam = {lams} from left to right")
    return axes


def _boxes(ax: Axes, table: pd.DataFrame, metric: str) -> None:
    position, ticks = 0.0, {}
    for i, (method, rows) in enumerate(table.groupby("method", sort=False)):
        settings = rows.groupby([name for name in SWEPT if name in rows], dropna=False, sort=False)
        samples = [part[metric].dropna() for _, part in settings]
        for j, sample in enumerate(samples):
            if len(sample):
                levels = np.percentile(sample, [0, 10, 50, 90, 100])
                box = dict(zip(("whislo", "q1", "med", "q3", "whishi"), levels, strict=True))
                colour = pyplot.get_cmap("Set3")(i % 12)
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
