"""Several methods on one spectrum."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from .._base.arrays import to_numpy
from .._base.messages import LamChoiceWarning, NotConvergedWarning, ignoring
from .._base.protocols import ArrayLike
from .._inputs import checks
from .._inputs.arguments import Breaks, Peaks, UnsupervisedName
from .._inputs.batch import as_batch
from .._inputs.labels import Labels, Relabelled, labels_of
from .._methods.catalogue import BASELINES, baselines_with
from ._canvas import axis_label, over_spectrum, panels, positions_of
from ._examples import row_at, typical

COMPARED: tuple[UnsupervisedName, ...] = (
    "asls",
    "airpls",
    "arpls",
    "aspls",
    "modpoly",
    "imodpoly",
    "snip",
    "rubberband",
    "mor",
)


def compare(
    X: ArrayLike,
    methods: Sequence[UnsupervisedName]
    | Mapping[UnsupervisedName, Mapping[str, object]]
    | None = None,
    *,
    index: int | None = None,
    positions: ArrayLike | None = None,
    breaks: Breaks | None = None,
    exclude: ArrayLike | None = None,
    peaks: Peaks = "auto",
    axes: Any = None,
) -> Any:
    """One spectrum with the baseline of each method, side by side. Missing values are left out.

    Args:
        X: A spectrum, or a batch with the channels last.
        methods: Unsupervised methods by name, or a dict that gives each its own arguments, such as
            `{"arpls": {}, "modpoly": {"poly_order": 5}}`. The reweighted ones choose their lam
            unless they are given one. The default is nine methods in common use.
        index: Which spectrum of the batch. The default is the one nearest to the median.
        positions: The wavelength or wavenumber of each channel. Like the next three, it is passed
            on to the methods.
        breaks: The indices of channels that start a piece with a baseline of its own.
        exclude: Booleans, True for each channel to leave out.
        peaks: "up", or "down" for transmittance and reflectance. "auto" goes by the unit of X.
        axes: Matplotlib axes, at least one for each method. The default is a new figure.

    Examples:
        >>> import spbc_xp as sx
        >>> X = sx.datasets.simulate(20).spectra
        >>> axes = sx.plot.compare(X, {"arpls": {"lam": 1e5}, "modpoly": {"poly_order": 5}})
    """
    peaks = "up" if checks.peak_sign(peaks, labels_of(X).unit) > 0 else "down"
    batch = as_batch(X, -1, 1)
    rows, excluded = to_numpy(batch.rows), batch.excluded(exclude, "omit")
    row = typical(rows) if index is None else row_at(index, len(rows))
    left_out = None if excluded is None else np.broadcast_to(to_numpy(excluded), rows.shape)[row]
    shared = {"positions": positions, "breaks": breaks, "exclude": left_out, "peaks": peaks}
    spectrum = Relabelled(rows[row], Labels(batch.labels.axes[-1:], -1))
    positions = batch.labels.axis if positions is None else batch.labels.positions(positions)
    names = list(
        COMPARED if methods is None else [methods] if isinstance(methods, str) else methods
    )
    if not names:
        raise ValueError("methods is empty: name at least one, or leave it out for the usual ones")
    t, found = positions_of(positions, rows.shape[1]), []
    for name in names:
        checks.one_of("each of methods", name, baselines_with(lambda m: not m.uses_analytes))
        own = {key: value for key, value in shared.items() if key in BASELINES[name].defaults}
        given = methods[cast(UnsupervisedName, name)] if isinstance(methods, Mapping) else {}
        found.append(_tried(name, spectrum, own | dict(given)))
    axes = panels(axes, len(found))
    for ax, (z, title) in zip(np.ravel(axes), found, strict=False):
        over_spectrum(ax, t, rows[row], z, title, axis_label(positions))
    return axes


def _tried(name: str, x: Relabelled, options: dict[str, object]) -> tuple[np.ndarray, str]:
    """The baseline, and a title with the main setting."""
    method = BASELINES[name]
    key, options = str(method.swept), {"lam": "auto"} | options if method.rule else options
    # The picture shows what these would say.
    with ignoring(NotConvergedWarning, LamChoiceWarning):
        fit = method.function(x, **options)
    if fit.baseline.ndim != 1:
        raise ValueError(f"{key} must be one value for {name}: for a list, use plot.sweep")
    value = fit.lam if key == "lam" else options.get(key, method.defaults.get(key))
    setting = "" if value is None else f", {key} = {float(to_numpy(value)):.3g}"
    return to_numpy(fit.baseline), name + setting + " (unconverged)" * (not fit.converged)
