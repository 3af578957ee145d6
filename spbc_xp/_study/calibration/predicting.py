"""Applying a calibration to new spectra."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from ..._base.arrays import (
    allowing_float64,
    any_if_readable,
    has_float64,
    is_array,
    is_jax,
    is_torch,
    is_traced,
    namespace,
    stop_gradient,
    to_numpy,
    widened,
)
from ..._base.arrays.devices import is_capturing, on_their_device, values_at_once
from ..._base.arrays.operations import matmul, reshaped
from ..._base.arrays.transfer import move_to, taken
from ..._base.messages import (
    OMIT_MISSING,
    BaselineWarning,
    Message,
    NoPredictionWarning,
    NotConvergedWarning,
    Option,
    OptionError,
    ignoring,
    progress_bar,
    warn,
)
from ..._base.protocols import Array, ArrayLike, ResultArray
from ..._inputs import checks
from ..._inputs.analytes import encode, finite_beside
from ..._inputs.arguments import NanPolicy
from ..._inputs.batch import Batch, as_batch
from ..._inputs.labels import Labelled, Relabelled, labels_of
from ..._inputs.signal_units import are_different
from ..._methods.stage import Stage
from ..._steps.running import features_of
from .blend import Target
from .state import CalibrationState
from .summary import beats_the_mean

_VALUES_AT_ONCE = 2**20
_FORCE = Option("force=True", "--force")
WITHHELD = Message(
    "are grossly outside the calibration, and get no prediction: check their units and the order "
    "of their axis, or pass ",
    _FORCE,
)
_UNUSUAL = "are unusual, so their predictions may be wrong: interval=True says which"


class Prediction(NamedTuple):
    """What `Calibration.predict` returns when it is asked for an interval.

    Attributes:
        value: The predictions, with NaN for spectra that are grossly outside the calibration.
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


class PredictionOptions(NamedTuple):
    """The options of a prediction."""

    level: float | None
    positions: object
    nan_policy: NanPolicy
    force: bool
    progress: bool


def beside_float64(X: ArrayLike) -> ArrayLike:
    """On the host, if its device has no float64."""
    values = X.values if isinstance(X, Labelled) else X
    if not is_array(values) or has_float64(values):
        return X
    moved = values.cpu() if is_torch(values) else to_numpy(values)
    return Relabelled(moved, X._as_labels, X._table) if isinstance(X, Labelled) else moved


@on_their_device
def predict(
    X: ArrayLike, analytes: object, state: CalibrationState, request: PredictionOptions
) -> ResultArray | Prediction:
    level, targets = request.level, state.targets
    is_useless = [not (request.force or beats_the_mean(target)) for target in targets]
    _refuse_if_meaningless(state, labels_of(X).unit * (not request.force), is_useless)
    needs_float64 = any(map(_is_too_fine_for_float32, targets))
    if needs_float64 and not is_jax(X):
        X = beside_float64(X)
    batch = as_batch(stop_gradient(X), -1, checks.MinChannels(1, "a prediction"))
    with allowing_float64(X):
        if needs_float64 and not has_float64(batch.rows):
            raise ValueError(
                "float32 cannot hold these predictions to within their error: predict outside "
                "jit, or let JAX use float64"
            )
        stage, lacking = _checked(batch, analytes, state, request.positions, request.nan_policy)
        xp = namespace(stage.x)
        value, distance, is_foreign = _in_blocks(state, stage, request.progress)
        is_foreign = (is_foreign | _is_implausible(value, targets)) & ~lacking
        is_withheld = is_foreign & (not request.force)
        is_unusual = is_foreign | lacking | ~(distance <= 1)
        _warn_of(is_withheld, WITHHELD, NoPredictionWarning)
        if level is None:  # with an interval, the result itself says which
            _warn_of(is_unusual & ~is_withheld & ~lacking, _UNUSUAL, BaselineWarning)
        value = xp.where(
            is_withheld | move_to(np.array(is_useless), value, xp.bool), math.nan, value
        )
        dtype = value.dtype if needs_float64 else batch.rows.dtype

        def shaped(rows: Array, by_target: bool) -> ResultArray:
            rows = xp.astype(xp.where(lacking, math.nan, rows), dtype)
            return cast(ResultArray, reshaped(rows, batch.shape + rows.shape[1:] * by_target))

        if level is None:
            return shaped(value, state.has_target_axis)
        reach = move_to([half_width(target, level) for target in targets], value)
        middle, lower, upper = (
            shaped(value + k * reach, state.has_target_axis) for k in (0, -1, 1)
        )
        flags = cast(ResultArray, reshaped(is_unusual, batch.shape))
        return Prediction(middle, lower, upper, flags, shaped(distance, False))


def _refuse_if_meaningless(state: CalibrationState, unit: str, is_useless: list[bool]) -> None:
    if are_different(unit, state.unit):
        raise OptionError(
            f"these spectra are in {unit}, but the calibration is for {state.unit}: convert "
            "them, or pass ",
            _FORCE,
        )
    names = ", ".join(t.name for t, flag in zip(state.targets, is_useless, strict=True) if flag)
    if names:
        message = Message(
            f"the calibration of {names} is no better than the mean, so it gives no prediction: "
            "bring more samples or better reference values, or pass ",
            _FORCE,
        )
        if all(is_useless):
            raise OptionError(message)
        warn(message)


def _is_too_fine_for_float32(target: Target) -> bool:
    """Whether its rounding would be more than a hundredth of the error."""
    return bool(np.finfo(np.float32).eps * np.abs(target.measured).max() > target.rmse() / 100)


def _is_implausible(values: Array, targets: Sequence[Target]) -> Array:
    """(m, 1) flags of predictions that lie twice the range of the references beyond them."""
    xp, ends = namespace(values), np.array([np.quantile(t.measured, [0, 1]) for t in targets])
    beyond = xp.abs(values - move_to(ends.mean(axis=1), values))
    return xp.any(beyond > move_to(2.5 * np.ptp(ends, axis=1), values), axis=1, keepdims=True)


def _warn_of(flags: Array, what: str, category: type[BaselineWarning]) -> None:
    """This waits for a GPU, unlike the methods: nobody should miss it."""
    if is_traced(flags) or is_capturing(flags):
        return
    if (rows := np.flatnonzero(to_numpy(flags))).size:
        which = f"{rows.size} of {flags.shape[0]} spectra, first in row {rows[0]}, "
        warn(Message(which, what), category)


def _in_blocks(state: CalibrationState, stage: Stage, progress: bool) -> list[Array]:
    """The predictions; and as (m, 1), the distances and which spectra are foreign."""
    m, n = stage.x.shape
    step, parts = max(1, values_at_once(_VALUES_AT_ONCE, stage.x) // n), []
    with progress_bar(m, "predicting", progress) as bar:
        for first in range(0, m, step):
            part = stage.rows(np.arange(first, min(first + step, m)))
            part = part._replace(x=widened(part.x))
            distance = state.novelty.distance(features := part.features)
            is_foreign = state.novelty.is_foreign(features, distance)
            parts.append((predictions(state, part), distance[:, None], is_foreign[:, None]))
            bar.update(part.x.shape[0])
    return [namespace(stage.x).concat(list(each)) for each in zip(*parts, strict=True)]


def _checked(
    batch: Batch,
    analytes: object,
    state: CalibrationState,
    positions: object,
    nan_policy: NanPolicy,
) -> tuple[Stage, Array]:
    """Also (m, 1) flags of the spectra that get no prediction."""
    checks.one_of("nan_policy", nan_policy, ("raise", "omit"))
    xp, x, n = namespace(batch.rows), batch.rows, batch.rows.shape[1]
    given = None if positions is None else batch.labels.positions(positions)
    order = state.axis.order_of(n, batch.labels.channels, given)
    ignored = move_to(state.ignored(order), x, xp.bool)
    missing, masked = ~xp.isfinite(x), batch.excluded(None, "raise")
    lacking = xp.any((missing if masked is None else missing | masked) & ~ignored, axis=1)[:, None]
    if nan_policy == "raise" and any_if_readable(lacking):
        remedy = Message("Pass ", OMIT_MISSING, " to get NaN for those spectra.")
        batch.refuse_non_finite(ignored, remedy)
        raise ValueError(f"X is masked in channels that the calibration uses. {remedy}")
    x = xp.where(ignored, 0.0, x)
    x = x if order is None else taken(x, order, 1)
    stand_in = np.zeros(n)
    stand_in[~state.ignored(None)] = state.novelty.mean
    x, a = xp.where(lacking, move_to(stand_in, x), x), None
    if state.encoding:
        if analytes is None:
            names = ", ".join(name for name, _ in state.encoding if name)
            raise TypeError(
                f"this calibration needs the analytes{f' ({names})' * bool(names)} of the new "
                "spectra: pass analytes_new, or calibrate without analytes"
            )
        table = encode(stop_gradient(analytes), batch, state.encoding)[0]
        a = finite_beside(table, widened(x[:1, :1]), lacking, "calibrate without analytes")
    elif analytes is not None and not any(
        step.method.estimates_analytes for treatment in state.treatments for step in treatment
    ):
        raise TypeError("this calibration uses no analytes: leave analytes_new out")
    return Stage(x, state.channels, a, state.encoding, is_for_regression=True), lacking


def predictions(state: CalibrationState, stage: Stage) -> Array:
    """(m, targets)."""
    xp, treatments = namespace(stage.x), state.treatments
    total = move_to([target.intercept for target in state.targets], stage.x)
    by_target = [
        {member.treatment: member.coefficients for member in target.members}
        for target in state.targets
    ]
    with ignoring(NotConvergedWarning):  # the treatment is still the same for every spectrum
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
