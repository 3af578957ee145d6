"""Figures of a calibration."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._inputs import checks
from .._steps.step import text_of
from .._study.calibration.blend import Target
from .._study.calibration.result import Calibration
from ._canvas import grid_of, one_of, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def predictions(calibration: Calibration, *, target: str | int = 0, ax: Axes | None = None) -> Axes:
    """Predicted against measured, each row from a calibration that had not seen it.

    Args:
        calibration: From `calibrate` or `load_calibration`.
        target: The name or the position of a column of y.
        ax: Matplotlib axes to draw on. The default is a new figure.

    Examples:
        >>> import spbc_xp as sx
        >>> data = sx.datasets.simulate(50, 200)
        >>> X, y = data.spectra, data.analytes["a"]
        >>> calibration = sx.calibrate(X[:40], y[:40], treatment="asls(lam=1e4)")
        >>> ax = sx.plot.predictions(calibration)
    """
    found, ax = _target(calibration, target), one_of(ax)
    for values, label, marker, colour in (
        (found.by_rivals[0], "plain PLS", "x", "0.7"),
        (found.held_out, "calibration", "o", "C0"),
    ):
        label = f"{label}: RMSE {found.rmse(values):.3g}"
        ax.plot(found.measured, values, marker, color=colour, markersize=4, label=label)
    middle = float(found.measured.mean())
    ax.axline((middle, middle), slope=1, color="black", linewidth=0.8)
    name = plain(found.name)
    ax.set(xlabel=f"measured {name}", ylabel=f"predicted {name}, cross-validated")
    ax.legend()
    return ax


def weights(
    calibration: Calibration, *, target: str | int = 0, count: int = 12, ax: Axes | None = None
) -> Axes:
    """The weights of the heaviest treatments, and that of the others together.

    Args:
        calibration: From `calibrate` or `load_calibration`.
        target: The name or the position of a column of y.
        count: How many treatments get a bar of their own.
        ax: Matplotlib axes to draw on. The default is a new figure.

    Examples:
        >>> import spbc_xp as sx
        >>> data = sx.datasets.simulate(50, 200)
        >>> X, y = data.spectra, data.analytes["a"]
        >>> ax = sx.plot.weights(sx.calibrate(X, y))
    """
    found, count = _target(calibration, target), checks.whole_number("count", count, 1)
    shown, others = found.members[:count], found.members[count:]
    bars = [(plain(text_of(member.treatment)), member.weight) for member in shown]
    bars += [(f"{len(others)} others", sum(member.weight for member in others))] * bool(others)
    axes: Axes = grid_of(ax, size=(9, 1.5 + 0.25 * len(bars)))
    colours = ["C0"] * len(shown) + ["0.7"] * bool(others)
    axes.barh(range(len(bars)), [100 * weight for _, weight in bars], color=colours)
    axes.set_yticks(range(len(bars)), [label for label, _ in bars], fontsize="small")
    axes.set(ylim=(len(bars) - 0.4, -0.6), xlabel=f"weight for {plain(found.name)} (%)")
    return axes


def _target(calibration: Calibration, key: str | int) -> Target:
    targets = calibration._state.targets
    for place, target in enumerate(targets):
        if key in (target.name, place):
            return target
    names = [target.name for target in targets]
    raise ValueError(f"target is {key!r}: give one of {names}, or its position among them")
