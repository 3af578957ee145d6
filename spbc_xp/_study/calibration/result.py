"""A fitted calibration, and its predictions."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple, cast, overload

import numpy as np

from ..._base.arrays import (
    allowing_float64,
    any_if_readable,
    namespace,
    reshaped,
    stop_gradient,
    widened,
)
from ..._base.devices import on_their_device
from ..._base.memory import values_at_once
from ..._base.messages import ignoring, progress_bar
from ..._base.options import OMIT_MISSING, Message
from ..._base.products import matmul
from ..._base.protocols import Array, ArrayLike, ResultArray, TableLike
from ..._base.transfer import as_indices, move_to
from ..._methods import checks
from ..._methods.analytes import encode, finite_beside
from ..._methods.arguments import NanPolicy
from ..._methods.batch import Batch, as_batch
from ..treatments.applying import Stage, features_of
from ..treatments.steps import text_of
from . import file
from .blend import Target
from .contents import Contents

if TYPE_CHECKING:
    import pandas as pd

#: A fit that ran out of passes is still the same treatment for every spectrum.
HARMLESS = ("did not converge",)
_VALUES_AT_ONCE = 2**20


class Prediction(NamedTuple):
    """What `Calibration.predict` returns when it is asked for an interval.

    Attributes:
        value: The predictions.
        lower: The interval's lower end, shaped like `value`. It is as wide for every spectrum, and
            holds only for those that are not `unusual`.
        upper: Its upper end.
        unusual: For each spectrum, whether it is unlike those of the calibration.
        distance: How unlike. The limit is 1.
    """

    value: ResultArray
    lower: ResultArray
    upper: ResultArray
    unusual: ResultArray
    distance: ResultArray


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """Predicts from spectra. Get one from `calibrate` or `load_calibration`.

    It applies to spectra of any library, device and dtype. Printing it shows the summary.
    """

    _contents: Contents

    @property
    def summary(self) -> str:
        """The error to expect, that of plain PLS, and which corrections carry the weight."""
        return self._contents.summary

    @property
    def rmse(self) -> float | np.ndarray:
        """The error to expect, or one for each column of y."""
        errors = [target.rmse() for target in self._contents.targets]
        return np.array(errors) if self._contents.has_target_axis else errors[0]

    @property
    def weights(self) -> pd.DataFrame:
        """A pandas table with the columns target, treatment and weight, heaviest first."""
        import pandas as pd

        rows = [
            (target.name, text_of(member.treatment), member.weight)
            for target in self._contents.targets
            for member in target.members
        ]
        return pd.DataFrame(rows, columns=["target", "treatment", "weight"])

    @property
    def cross_validation(self) -> pd.DataFrame:
        """A pandas table with the columns target, row (of X), measured, predicted and plain_pls.

        Each row was predicted by a calibration that had not seen it, or its group.
        """
        import pandas as pd

        tables = [
            {"target": t.name, "row": t.rows, "measured": t.measured}
            | {"predicted": t.held_out, "plain_pls": t.by_rivals[0]}
            for t in self._contents.targets
        ]
        return pd.concat(map(pd.DataFrame, tables), ignore_index=True)

    def __repr__(self) -> str:
        errors = (f"{target.name}: RMSE {target.rmse():.3g}" for target in self._contents.targets)
        return f"<Calibration of {', '.join(errors)}>"

    def __str__(self) -> str:
        return self.summary

    @overload
    def predict(
        self,
        X_new: ArrayLike,
        analytes_new: TableLike | float | str | None = ...,
        *,
        interval: None = ...,
        positions: ArrayLike | None = ...,
        nan_policy: NanPolicy = ...,
        progress: bool = ...,
    ) -> ResultArray: ...

    @overload
    def predict(
        self,
        X_new: ArrayLike,
        analytes_new: TableLike | float | str | None = ...,
        *,
        interval: float | Literal[True],
        positions: ArrayLike | None = ...,
        nan_policy: NanPolicy = ...,
        progress: bool = ...,
    ) -> Prediction: ...

    def predict(
        self,
        X_new: ArrayLike,
        analytes_new: TableLike | float | str | None = None,
        *,
        interval: float | None = None,
        positions: ArrayLike | None = None,
        nan_policy: NanPolicy = "raise",
        progress: bool = True,
    ) -> ResultArray | Prediction:
        """A value for each spectrum, or a row of values if y had columns. Each is made by itself.

        Args:
            X_new: Spectra, with the channels last, on the axis of the calibration. Labelled
                channels may come in any order. The result is in their library.
            analytes_new: Their measured analytes, if the calibration was given any. A partial
                scheme needs none, and always uses its estimates.
            interval: A level such as 0.95, to get a `Prediction`. True stands for 0.95.
            positions: Their axis, which is checked against the calibration's.
            nan_policy: "omit" gives NaN for a spectrum with missing values, instead of an error.
            progress: Show a bar if the run is long.

        Examples:
            >>> import spbc_xp as sx
            >>> data = sx.datasets.simulate(50, 200)
            >>> X, y = data.spectra, data.analytes["a"]
            >>> calibration = sx.calibrate(X[:40], y[:40], treatment="asls(lam=1e4)")
            >>> found = calibration.predict(X[40:], interval=0.95)
            >>> found.value.shape, found.lower.shape, found.unusual.shape
            ((10,), (10,), (10,))
        """
        level = None
        if interval is not None and interval is not False:
            level = 0.95 if interval is True else interval
            level = checks.number("interval", level, positive=True, below=1)
        return _predict(X_new, analytes_new, self._contents, level, positions, nan_policy, progress)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned .npz file, without pickle, which `load_calibration` reads.

        Args:
            path: The file's whole name. No ending is added.

        Examples:
            >>> import spbc_xp as sx
            >>> data = sx.datasets.simulate(50, 200)
            >>> X, y = data.spectra, data.analytes["a"]
            >>> calibration = sx.calibrate(X[:40], y[:40], treatment="asls(lam=1e4)")
            >>> calibration.save("calibration.npz")
        """
        file.write(path, self._contents)


def load_calibration(path: str | os.PathLike[str]) -> Calibration:
    """Read a calibration written by `Calibration.save` of this or an earlier release.

    Args:
        path: The file.

    Examples:
        >>> import spbc_xp as sx
        >>> data = sx.datasets.simulate(50, 200)
        >>> X, y = data.spectra, data.analytes["a"]
        >>> calibration = sx.calibrate(X[:40], y[:40], treatment="asls(lam=1e4)")
        >>> calibration.save("calibration.npz")
        >>> sx.load_calibration("calibration.npz").predict(X[40:]).shape
        (10,)
    """
    return Calibration(file.read(path))


@on_their_device
def _predict(
    X: ArrayLike,
    analytes: object,
    contents: Contents,
    level: float | None,
    positions: object,
    nan_policy: NanPolicy,
    progress: bool,
) -> ResultArray | Prediction:
    batch = as_batch(stop_gradient(X), -1, checks.Need(1, "a prediction"))
    with allowing_float64(X):
        stage, lacking = _checked(batch, analytes, contents, positions, nan_policy)
        xp, dtype = namespace(stage.x), batch.rows.dtype
        value, distances = _in_blocks(contents, stage, level is not None, progress)

        def shaped(rows: Array, by_target: bool) -> ResultArray:
            rows = xp.astype(xp.where(lacking, math.nan, rows), dtype)
            return cast(ResultArray, reshaped(rows, batch.shape + rows.shape[1:] * by_target))

        if level is None:
            return shaped(value, contents.has_target_axis)
        reach = move_to([half_width(target, level) for target in contents.targets], value)
        ends = (shaped(value + k * reach, contents.has_target_axis) for k in (0, -1, 1))
        middle, lower, upper = ends
        distance = shaped(xp.concat(distances), False)
    return Prediction(middle, lower, upper, ~(distance <= 1), distance)


def _in_blocks(
    contents: Contents, stage: Stage, with_distances: bool, progress: bool
) -> tuple[Array, list[Array]]:
    m, n = stage.x.shape
    step = max(1, values_at_once(_VALUES_AT_ONCE, stage.x) // n)
    values, distances = [], []
    with progress_bar(m, "predicting", progress) as bar:
        for first in range(0, m, step):
            part = stage.rows(np.arange(first, min(first + step, m)))
            part = part._replace(x=widened(part.x))
            values.append(predictions(contents, part))
            if with_distances:
                distances.append(contents.novelty.distance(part.features)[:, None])
            bar.update(part.x.shape[0])
    return namespace(stage.x).concat(values), distances


def _checked(
    batch: Batch, analytes: object, contents: Contents, positions: object, nan_policy: NanPolicy
) -> tuple[Stage, Array]:
    """Also (m, 1) flags of the spectra that get no prediction."""
    checks.one_of("nan_policy", nan_policy, ("raise", "omit"))
    xp, x, n = namespace(batch.rows), batch.rows, batch.rows.shape[1]
    order = contents.axis.order_of(n, batch.labels.channels, batch.labels.positions(positions))
    ignored = move_to(contents.ignored(order), x, xp.bool)
    missing, masked = ~xp.isfinite(x), batch.excluded(None, "raise")
    lacking = xp.any((missing if masked is None else missing | masked) & ~ignored, axis=1)[:, None]
    if nan_policy == "raise" and any_if_readable(lacking):
        remedy = Message("Pass ", OMIT_MISSING, " to get NaN for those spectra.")
        batch.refuse_non_finite(ignored, remedy)
        raise ValueError(f"X is masked in channels that the calibration uses. {remedy}")
    x = xp.where(ignored, 0.0, x)
    x = x if order is None else xp.take(x, as_indices(order, x), axis=1)
    stand_in = np.zeros(n)
    stand_in[~contents.ignored(None)] = contents.novelty.mean
    x, a = xp.where(lacking, move_to(stand_in, x), x), None
    if contents.encoding:
        if analytes is None:
            names = ", ".join(name for name, _ in contents.encoding if name)
            raise TypeError(
                f"this calibration needs the analytes{f' ({names})' * bool(names)} of the new "
                "spectra: pass analytes_new, or calibrate without analytes"
            )
        table = encode(stop_gradient(analytes), batch, contents.encoding)[0]
        a = finite_beside(table, widened(x[:1, :1]), lacking, "calibrate without analytes")
    elif analytes is not None and not any(
        step.estimates_analytes for treatment in contents.treatments for step in treatment
    ):
        raise TypeError("this calibration uses no analytes: leave analytes_new out")
    return Stage(x, contents.channels, a), lacking


def predictions(contents: Contents, stage: Stage) -> Array:
    """(m, targets)."""
    xp, treatments = namespace(stage.x), contents.treatments
    total = move_to([target.intercept for target in contents.targets], stage.x)
    by_target = [
        {member.treatment: member.coefficients for member in target.members}
        for target in contents.targets
    ]
    with ignoring(*HARMLESS):
        for place, features in features_of(treatments, stage):
            nothing = np.zeros(features.shape[1])
            w = np.stack([own.get(treatments[place], nothing) for own in by_target], axis=1)
            total = total + matmul(features, move_to(w, features))
    return xp.astype(total, stage.x.dtype, copy=False)


def half_width(target: Target, level: float) -> float:
    """From the errors of the cross-validation."""
    from scipy.special import stdtrit

    samples = np.unique(np.column_stack([target.groups, target.measured]), axis=0).shape[0]
    return target.rmse() * float(stdtrit(samples - 1, (1 + level) / 2))
