"""The checked rows of a study: those that have a target."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._base.arrays import any_if_readable, namespace, stop_gradient, to_numpy, widened
from .._base.protocols import Array
from .._base.transfer import move_to
from .._methods import checks
from .._methods.analytes import as_table, encode, finite_beside
from .._methods.batch import Batch, as_batch
from .._methods.linalg import magnitude
from .._methods.quantities import numbers_in
from .splits import group_codes


class Samples(NamedTuple):
    x: Array
    y: Array  # in units of `y_unit`, so that its squares cannot overflow
    y_unit: float
    analytes: Array | None
    groups: np.ndarray
    batch: Batch  # of all rows
    kept: Array

    def arguments(self, options: Mapping[str, object]) -> dict[str, object]:
        """A method's options, for the rows that are kept."""
        batch, own = self.batch, dict(options)
        readers = {"exclude": batch.flags, "weights": batch.weights, "stiffness": batch.stiffness}
        for name, read in readers.items():
            given = stop_gradient(options.get(name))
            values = None if given is None else read(given)
            if values is not None and values.shape[0] > 1:
                values = namespace(values).take(values, self.kept, axis=0)
            if values is not None:
                own[name] = values
        if "positions" in options:
            own["positions"] = batch.labels.positions(options["positions"])
        return own


def samples(X: object, y: object, analytes: object, groups: object) -> Samples:
    shape = tuple(checks.as_array("X", X).shape)
    if len(shape) < 2 or shape[-1] < 3:
        raise ValueError(
            f"X has shape {shape}: pass a row for each sample, and 3 or more channels as columns"
        )
    batch = as_batch(stop_gradient(X), -1, 2)
    xp, x = namespace(batch.rows), widened(batch.rows)
    target = _target(batch, y)
    known = ~np.isnan(target)
    dropped = move_to(~known[:, None], x, xp.bool)
    masked = batch.excluded(None, "raise")
    if masked is not None and any_if_readable(masked & ~dropped):
        raise ValueError("X has masked values: drop those spectra or channels")
    batch.refuse_non_finite(dropped, "Drop those spectra or channels.")
    kept, a = xp.nonzero(~dropped[:, 0])[0], None
    if analytes is not None:
        table = to_numpy(encode(stop_gradient(analytes), batch)[0])
        a = finite_beside(
            table, np.empty((0, 0), float), ~known[:, None], "set their target to NaN"
        )
        a = xp.take(move_to(a, x), kept, axis=0)
    codes = group_codes(batch.labels.per_spectrum("groups", groups), known.size, known)[known]
    unit = float(magnitude(target[known])[0])
    scaled = move_to(target[known] / unit, x)
    return Samples(xp.take(x, kept, axis=0), scaled, unit, a, codes, batch, kept)


def _target(batch: Batch, y: object) -> np.ndarray:
    m, n = batch.rows.shape
    if y is None:
        raise TypeError("y is None: pass the quantity to predict, with a value for each spectrum")
    given = to_numpy(as_table(batch.labels.per_spectrum("y", y), "y"))
    if given.shape not in (batch.shape, (m,), (m, 1)):
        remedy = "give one value, or NaN, for each"
        if given.size == n != m:
            remedy = "X looks transposed, so pass X.T"
        elif given.shape[:1] == (m,):
            remedy = "study one target at a time"
        raise ValueError(f"y has shape {given.shape}, but X has {m} spectra: {remedy}")
    target = numbers_in("y", given).astype(float).ravel()
    if np.isinf(target).any():
        raise ValueError(
            f"y is infinite in row {np.isinf(target).argmax()}: write NaN to leave that row out"
        )
    if np.isnan(target).all():
        raise ValueError("y is missing for every spectrum: there is nothing to predict")
    if np.unique(target[~np.isnan(target)]).size < 2:
        raise ValueError("y has fewer than two different values: there is nothing to predict")
    return target


def remarks_on_target(y: np.ndarray, a: np.ndarray | None) -> list[str]:
    """Refuses a target that the analytes give away."""
    notes = []
    if a is not None:
        design, centred = a - a.mean(axis=0), y - y.mean()
        design = design / np.asarray(magnitude(design, axis=0))
        coefficients, _, rank, _ = np.linalg.lstsq(design, centred)
        if rank >= y.size - 1:
            raise ValueError(
                f"analytes has {a.shape[1]} columns or categories for {y.size} spectra, so they "
                "can reproduce any target, and would leak it: pass fewer analytes"
            )
        residual = centred - design @ coefficients
        unexplained = (residual @ residual) / (centred @ centred)
        if unexplained < 1e-6:
            raise ValueError(
                "the target y is also an analyte, or an affine copy of the analytes. Supervision "
                "would leak it into the spectra, and even noise would score R² = 1: "
                "pass other quantities as analytes"
            )
        if unexplained < 0.01:
            notes.append(
                f"The analytes alone explain {1 - unexplained:.2%} of the target's variance, "
                "so the spectra are hardly needed."
            )
    if np.abs(y).min() < 0.05 * np.abs(y).mean() or y.min() < 0 < y.max():
        notes.append(
            "MARD is unreliable here, because some targets are at or near zero: read RMSE instead."
            + (" MARD is empty for a split that holds a zero." if (y == 0).any() else "")
        )
    return notes
