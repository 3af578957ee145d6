"""Applying a calibration to new spectra."""

from __future__ import annotations

import math
from typing import NamedTuple, cast

import numpy as np

from ..._base.arrays import allowing_float64, any_if_readable, namespace, stop_gradient, widened
from ..._base.devices import on_their_device
from ..._base.memory import values_at_once
from ..._base.messages import ignoring, progress_bar
from ..._base.operations import reshaped
from ..._base.options import OMIT_MISSING, Message
from ..._base.products import matmul
from ..._base.protocols import Array, ArrayLike, ResultArray
from ..._base.transfer import as_indices, move_to
from ..._methods import checks
from ..._methods.analytes import encode, finite_beside
from ..._methods.arguments import NanPolicy
from ..._methods.batch import Batch, as_batch
from ..treatments.applying import Stage, features_of
from .blend import Target
from .contents import Contents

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


@on_their_device
def predict(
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
