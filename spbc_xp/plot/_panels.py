"""Small panels, each with a spectrum and its baseline."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ._canvas import grid_of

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
