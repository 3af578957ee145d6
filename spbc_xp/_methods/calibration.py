"""The checked inputs of a supervised method."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .._base.arrays import Array, is_readable, namespace, quietly, seen_any
from .._base.memory import check_sweep_fits
from .._base.messages import warn
from .._smoothing.smoother import Engine
from . import checks, diagnosis
from .analytes import Encoding, encode
from .batch import Batch, as_batch, either
from .model import Model, as_weights, correct
from .result import Fit


@dataclass(frozen=True)
class Calibration:
    batch: Batch
    analytes: Array
    encoding: Encoding
    excluded: Array | None  # (n,)
    lam: Array
    lam_shape: tuple[int, ...]
    order: int
    engine: Engine
    # What the fit sees: zero in excluded channels, and in bad rows that could not be refused.
    x: Array
    a: Array

    def fit(self, method: str, coefficients: Array, gains: Array | None, status: Any = None) -> Fit:
        """Wrap up W and G as a model, and correct the calibration spectra with it."""
        lam = namespace(self.lam).reshape(self.lam, self.lam_shape)
        model = Model(method, self.order, lam, coefficients, gains, self.excluded, self.encoding)
        return correct(model, self.batch, self.analytes, self.engine, status)


def calibration(
    X: Array,
    analytes: Any,
    lam: Any,
    diff_order: int,
    axis: int,
    exclude: Any,
    nan_policy: str,
    engine: Engine,
    *,
    positive_lam: bool,
) -> Calibration:
    order = checks.difference_order(diff_order)
    batch = as_batch(X, axis, order, lam, analytes)
    xp, x = namespace(batch.rows), batch.rows
    values, encoding = encode(analytes, batch.shape, x)
    excluded = _shared_exclusion(batch, exclude, nan_policy)
    lams, lam_shape = checks.lam_values(lam, x, positive=positive_lam or excluded is not None)
    check_sweep_fits(x, lams.shape[0])
    if excluded is not None:
        diagnosis.check_weights(as_weights(excluded, x)[0, ...], lams, order, engine)
        x = xp.where(excluded, 0.0, x)
    with quietly(x):
        usable = xp.isfinite(xp.sum(x, axis=1) + xp.sum(values, axis=1))[:, None]
    a = values
    if seen_any(~usable):
        batch.refuse_non_finite(excluded)
    if not is_readable(usable):
        x, a = xp.where(usable, x, 0.0), xp.where(usable, values, 0.0)
        values = xp.where(usable, values, xp.nan)
    return Calibration(batch, values, encoding, excluded, lams, lam_shape, order, engine, x, a)


def _shared_exclusion(batch: Batch, exclude: Any, nan_policy: str) -> Array | None:
    xp = namespace(batch.rows)
    asked = None
    if exclude is not None:
        flags = batch.flags(exclude)
        asked = xp.any(flags, axis=0)
        if seen_any(flags != asked):
            raise ValueError(
                "exclude differs between spectra, but the supervised methods take one exclude "
                f"for all: pass {batch.rows.shape[1]} booleans, one for each channel"
            )
    lacking = batch.excluded(None, nan_policy)
    if lacking is None:
        return asked
    dropped = xp.any(lacking, axis=0)
    news = dropped if asked is None else dropped & ~asked
    if seen_any(news):
        warn(
            f"{int(xp.count_nonzero(news))} channel(s) are missing or masked in some spectra, and "
            "were dropped from the fit for all. To keep them, remove those spectra instead"
        )
    return either(asked, dropped)
