"""Axes, labels and colours that the figures share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .._base.arrays import to_numpy
from .._base.messages import require
from .._base.protocols import ArrayLike
from .._methods.result import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

pyplot = require("matplotlib.pyplot", "plot")


def grid_of(
    given: Any,
    rows: int = 1,
    columns: int = 1,
    size: tuple[float, float] = (7, 4),
    **sharing: object,
) -> Any:
    if given is None:
        return pyplot.subplots(rows, columns, figsize=size, layout="constrained", **sharing)[1]
    if np.size(given) != rows * columns:
        raise ValueError(
            f"axes holds {np.size(given)} axes, but this figure needs {rows * columns}"
        )
    return given


def one_of(given: Axes | None) -> Axes:
    return cast("Axes", grid_of(given))


def line_for_each(
    ax: Axes, t: np.ndarray, curves: np.ndarray, values: np.ndarray, name: str = "lam"
) -> None:
    colours = pyplot.get_cmap("plasma")(np.linspace(0, 0.85, len(values)))
    for curve, value, colour in zip(curves, values, colours, strict=True):
        ax.plot(t, curve, color=colour, label=f"{plain(name)} = {value:.3g}")
    ax.legend(fontsize="small", ncols=1 + len(values) // 12)


def known_positions(fit: Fit, given: ArrayLike | None) -> ArrayLike | None:
    """Those that were given, or else the axis that came with the fitted spectra."""
    return fit._labels.axis if given is None and fit._labels else given


def positions_of(given: object, n: int) -> np.ndarray:
    positions = np.arange(n) if given is None else to_numpy(given)
    if positions.shape != (n,):
        raise ValueError(
            f"positions has shape {positions.shape}: give one for each of {n} channels"
        )
    return positions


def axis_label(positions: object) -> str:
    return "channel" if positions is None else "position"


def plain(text: str) -> str:
    """Matplotlib would typeset what lies between dollar signs."""
    return str(text).replace("$", r"\$")
