"""Axes, labels and colours that the figures share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .._base.arrays import to_numpy
from .._base.messages import require
from .._base.protocols import ArrayLike
from .._inputs.labels import Labels, as_index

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


def known_positions(labels: Labels, given: ArrayLike | None) -> ArrayLike | None:
    """Those that were given, or else the axis that came with the spectra, under its name."""
    if given is not None or labels.channels is None or labels.axis is None:
        return given
    return cast(ArrayLike, as_index(labels.axis).rename(labels.channels.name))


def positions_of(given: object, n: int) -> np.ndarray:
    positions = np.arange(n) if given is None else to_numpy(given)
    if positions.shape != (n,):
        raise ValueError(
            f"positions has shape {positions.shape}: give one for each of {n} channels"
        )
    return positions


def label_axis(ax: Axes, positions: object, spectra: np.ndarray) -> None:
    """Infrared wavenumbers descend. Raman files may say wavenumber too, but hold counts."""
    name = getattr(positions, "name", None)
    title = name if isinstance(name, str) else "channel" if positions is None else "position"
    ax.set_xlabel(plain(title))
    is_infrared = "wavenumber" in title.casefold() and np.mean(np.abs(spectra) > 120) < 0.1
    if is_infrared and not ax.xaxis_inverted():
        ax.invert_xaxis()


def unit_sign(unit: str) -> str:
    return "cm⁻¹" if unit == "1/cm" else unit


def plain(text: str) -> str:
    """Matplotlib would typeset what lies between dollar signs."""
    return str(text).replace("$", r"\$")


_PANEL = 4.0, 2.8  # inches


def panels(given: Any, count: int, height: float = 1.0) -> Any:
    columns = min(count, 3)
    rows = -(-count // columns)
    if given is None:
        size = _PANEL[0] * max(columns, 1.7), height * _PANEL[1] * max(rows, 1.3)
        given = grid_of(None, rows, columns, size, squeeze=False)
    elif np.size(given) < count:
        raise ValueError(f"axes holds {np.size(given)} axes, but this figure needs {count}")
    for ax in np.ravel(given)[count:]:
        ax.set_visible(False)
    return given


def drawing_order(t: np.ndarray) -> np.ndarray:
    """Channels that are shuffled are sorted. Scans that overlap stay as they are."""
    is_shuffled = np.count_nonzero(np.diff(np.sign(np.diff(t)))) > t.size // 4
    return np.argsort(t) if is_shuffled else np.arange(t.size)


def over_spectrum(ax: Axes, positions: object, x: np.ndarray, z: np.ndarray, title: str) -> None:
    t = positions_of(positions, x.size)
    order = drawing_order(t)
    ax.plot(t[order], x[order], color="0.4", linewidth=0.7, label="spectrum")
    ax.plot(t[order], z[order], color="C3", linewidth=1.3, label="baseline")
    ax.set_title(title, fontsize="medium")
    label_axis(ax, positions, x)
