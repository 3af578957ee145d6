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
    return fit._labels.axis if given is None else given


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


if TYPE_CHECKING:
    from matplotlib.axes import Axes


_PANEL = 4.0, 2.8  # inches


def panels(given: Any, count: int) -> Any:
    columns = min(count, 3)
    rows = -(-count // columns)
    if given is None:
        size = _PANEL[0] * max(columns, 1.7), _PANEL[1] * max(rows, 1.3)
        given = grid_of(None, rows, columns, size, squeeze=False)
    elif np.size(given) < count:
        raise ValueError(f"axes holds {np.size(given)} axes, but this figure needs {count}")
    for ax in np.ravel(given)[count:]:
        ax.set_visible(False)
    return given


def over_spectrum(
    ax: Axes, t: np.ndarray, x: np.ndarray, z: np.ndarray, title: str, label: str
) -> None:
    is_shuffled = np.count_nonzero(np.diff(np.sign(np.diff(t)))) > t.size // 4
    order = np.argsort(t) if is_shuffled else np.arange(t.size)
    ax.plot(t[order], x[order], color="0.4", linewidth=0.7, label="spectrum")
    ax.plot(t[order], z[order], color="C3", linewidth=1.3, label="baseline")
    ax.set_title(title, fontsize="medium")
    ax.set_xlabel(label)
