"""A fitted supervised correction."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ..._base import saved_files
from ..._base.arrays import any_if_readable, is_array, is_readable, namespace, quietly, to_numpy
from ..._base.arrays.devices import on_their_device
from ..._base.arrays.operations import copied
from ..._base.arrays.transfer import move_to, taken
from ..._base.docstrings import arguments_from
from ..._base.frameworks.pytrees import DROPPED, STATIC
from ..._base.messages import OMIT_MISSING, Message, NanBaselineWarning, warn
from ..._base.protocols import Array, ArrayLike, ResultArray, TableLike
from ..._derivatives.tracing import make_pytree
from ..._inputs import checks
from ..._inputs.analyte_units import precise_enough
from ..._inputs.analytes import Encoding, encode, finite_beside
from ..._inputs.arguments import EngineChoice, NanPolicy, SupervisedName
from ..._inputs.batch import Batch, as_batch
from ..._inputs.labels import Labels, as_index, as_numbers, order_of
from ..._inputs.lams import checked_lam
from ..._inputs.layout import Layout
from ..._inputs.signal_units import check_unit
from ..._mathematics.problem import Execution, Outcome
from ..._mathematics.spbc import Smooth
from .. import diagnosis
from ..catalogue import Arguments, Learned, Method, SupervisedParts, parts_of
from ..eilers import eilers
from ..result import Fit, as_fit
from ..smoother import Smoother, penalty_of
from ..stage import Stage, TrainingRows
from . import model_file

if TYPE_CHECKING:
    import pandas as pd

_IF_NOT_FINITE = Message(
    "Mend or drop those spectra, or fit a model that excludes those channels. "
    "For a spectrum that is missing altogether, pass ",
    OMIT_MISSING,
    ".",
)


@dataclass(frozen=True, eq=False)
class Model:
    """What `spbcn` or `spbci` learned. Get one from `fit.model` or `load_model`.

    It is a pytree in JAX and in torch, and applies to spectra of any library, device and dtype.

    Attributes:
        method: "spbcn" or "spbci".
        diff_order: The order of the penalty.
        lam: The value or values it was fitted for.
        coefficients: W. It is (channels, analytes) for SPBCN, with `lam.shape` in front for SPBCI.
    """

    method: SupervisedName = field(metadata=STATIC)
    diff_order: int = field(metadata=STATIC)
    lam: ResultArray
    coefficients: ResultArray = field(repr=False)
    _gains: Array | None = field(repr=False)  # G, shaped like W, for SPBCI
    _excluded: Array | None = field(repr=False)
    _encoding: Encoding = field(repr=False, metadata=STATIC)
    # The axis that files are checked against. The fit follows the next four, and not this.
    _positions: tuple[float, ...] | None = field(default=None, repr=False, metadata=STATIC)
    _permutation: Array | None = field(default=None, repr=False)
    _steps: Array | None = field(default=None, repr=False)
    _breaks: tuple[int, ...] = field(default=(), repr=False, metadata=STATIC)
    # (n,), or in a layer (m or 1, n or 1).
    _stiffness: Array | None = field(default=None, repr=False)
    # The labels that X had for its channels.
    _channels: tuple[str, ...] | None = field(default=None, repr=False, metadata=STATIC)
    _unit: str = field(default="", repr=False, metadata=DROPPED)

    @arguments_from(eilers)
    @on_their_device
    def apply(
        self,
        X: ArrayLike,
        analytes: TableLike | float | str,
        *,
        axis: int = -1,
        nan_policy: NanPolicy = "raise",
        engine: EngineChoice = "auto",
        workers: int | None = None,
    ) -> Fit:
        """Correct new spectra, each by itself, given their measured analytes.

        The model keeps the `positions`, `stiffness`, `breaks` and `exclude` of its fit. Labelled
        analytes and channels may come in any order.

        Args:
            analytes: A value or a row of values for each spectrum, as in the fit.
            nan_policy: "raise", or "omit" to let through a spectrum that is missing altogether.

        Examples:
            >>> import spbc_xp as sx
            >>> data = sx.datasets.simulate()
            >>> X, a = data.spectra, data.analytes["a"]
            >>> model = sx.spbcn(X[:80], a[:80]).model
            >>> model.apply(X[80:], a[80:]).corrected.shape
            (20, 700)
        """
        execution = checks.execution(engine, workers)
        batch = as_batch(X, axis, self.diff_order, analytes, self.coefficients)
        n, fitted = batch.rows.shape[1], self.coefficients.shape[-2]
        if n != fitted:
            raise ValueError(
                f"X has {n} channels, but the model was fitted on {fitted}: pass spectra on the "
                "same axis, and set axis if X is transposed"
            )
        check_unit(batch.labels.unit, self._unit)
        model = for_channels(self, batch.labels.channels)
        table, _ = encode(analytes, batch, self._encoding)
        batch = precise_enough(batch, table, model.coefficients)
        if (lacking := batch.excluded(None, nan_policy)) is not None:
            batch = batch.without_dead(lacking, _excluded(model, batch.rows), self.diff_order)
        a = finite_beside(table, batch.rows, batch.dead)
        fit = correct(model, batch, a, _smoother(model, batch.rows, execution))
        return fit if model is self else replace(fit, model=self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned .npz file, without pickle, which `load_model` reads.

        Args:
            path: The file's whole name. No ending is added.

        Examples:
            >>> import spbc_xp as sx
            >>> data = sx.datasets.simulate()
            >>> X, a = data.spectra, data.analytes["a"]
            >>> model = sx.spbcn(X[:80], a[:80]).model
            >>> model.save("model.npz")
        """
        with saved_files.saving(path) as file:
            model_file.dump(file, self)


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model written by `Model.save` of this or an earlier release.

    Args:
        path: The file.

    Examples:
        >>> import spbc_xp as sx
        >>> data = sx.datasets.simulate()
        >>> X, a = data.spectra, data.analytes["a"]
        >>> model = sx.spbcn(X[:80], a[:80]).model
        >>> model.save("model.npz")
        >>> sx.load_model("model.npz").method
        'spbcn'
    """
    model = Model(**saved_files.read(path, {"model": model_file.READER}))
    make_pytree(Model, model.lam)
    return model


def supervised_record(function: Callable[..., Fit], title: str, parts: SupervisedParts) -> Method:
    def learn(stage: Stage, arguments: Arguments, training: TrainingRows) -> Learned:
        return {"model": function(stage.x, stage.analytes, **arguments).model}

    def apply(stage: Stage, arguments: Arguments) -> Stage:
        own = {key: arguments[key] for key in ("nan_policy", "engine", "workers")}
        return stage.less_baseline(arguments["model"].apply(stage.x, stage.analytes, **own))

    traits: dict[str, Any] = {"is_baseline": True, "swept": "lam", "uses_analytes": True}
    return Method(function, title, learn=learn, apply=apply, supervised=parts, **traits)


def on_host(model: Model) -> Model:
    arrays: dict[str, Any] = {k: to_numpy(v) for k, v in vars(model).items() if is_array(v)}
    return replace(model, **arrays)


def as_weights(excluded: Array, like: Array) -> Array:
    return namespace(like).astype(~excluded, like.dtype)[None, None, :]


def smoothing(smoother: Smoother, excluded: Array | None) -> Smooth:
    weights = None if excluded is None else as_weights(excluded, smoother.penalty.lam)
    return lambda x, low_rank: smoother.smooth(x, low_rank, weights)


def with_penalty(model: Model, layout: Layout, stiffness: Array | None) -> Model:
    positions = None if layout.positions is None else tuple(layout.positions.tolist())
    return replace(
        model,
        _positions=positions,
        _permutation=None if layout.permutation is None else copied(layout.permutation),
        _steps=None if layout.steps is None else copied(layout.steps),
        _breaks=layout.breaks,
        _stiffness=stiffness,
    )


def with_labels(model: Model, labels: Labels, has_positions: bool) -> Model:
    """With what new spectra are checked against. `has_positions` says that some were given."""
    if labels.channels is None:
        return replace(model, _unit=labels.unit) if labels.unit else model
    if not has_positions and (axis := labels.axis) is not None:
        model = replace(model, _positions=tuple(axis.tolist()))
    return replace(model, _channels=labels.channel_names, _unit=labels.unit)


def for_channels(model: Model, labels: pd.Index | None) -> Model:
    """The same model, for spectra whose channels have these labels."""
    if labels is None or len(labels) != model.coefficients.shape[-2]:
        return model
    if model._channels is not None:
        fitted = as_index(model._channels)
        counts = model._channels == tuple(map(str, range(len(labels))))
        fitted = as_index(range(len(labels))) if counts else fitted
    elif model._positions is not None and as_numbers(labels) is not None:
        fitted = as_index(model._positions)
    else:
        return model
    places = order_of(labels, fitted, ("X", "the model"), are_channels=True)
    if places is None:
        return model
    order = np.argsort(places)

    def reordered(values: Array | None, axis: int = -1) -> Array | None:
        return None if values is None else taken(values, order, axis)

    return replace(
        model,
        coefficients=cast(ResultArray, reordered(model.coefficients, -2)),
        _gains=reordered(model._gains, -2),
        _excluded=reordered(model._excluded),
        _stiffness=reordered(model._stiffness),
        _permutation=places if model._permutation is None else places[to_numpy(model._permutation)],
        _positions=None,
        _channels=None,
    )


def _excluded(model: Model, x: Array) -> Array | None:
    return None if model._excluded is None else move_to(model._excluded, x, namespace(x).bool)


def _smoother(model: Model, x: Array, execution: Execution) -> Smoother:
    lam, lam_shape = checked_lam(model.lam, x, positive=False)
    layout = Layout(model._permutation, model._steps, model._breaks).beside(x)
    stiffness = None if model._stiffness is None else move_to(model._stiffness, x)
    stiffness = stiffness[None, :] if stiffness is not None and stiffness.ndim == 1 else stiffness
    penalty = penalty_of(model.diff_order, lam, layout, stiffness)
    return Smoother(penalty, layout, lam_shape, execution)


def correct(
    model: Model,
    batch: Batch,
    a: Array,
    smoother: Smoother,
    status: tuple[Array, Array] | None = None,
) -> Fit:
    """Apply `model` to checked inputs. `status` is (passes, converged) of the fit, if it looped."""
    xp, x = namespace(batch.rows), batch.rows
    w, excluded = move_to(model.coefficients, x), _excluded(model, x)
    gains = None if model._gains is None else move_to(model._gains, x)
    masked = batch.excluded(None, "raise")
    if masked is not None and any_if_readable(masked if excluded is None else masked & ~excluded):
        raise ValueError(f"X is masked in channels that the model uses. {_IF_NOT_FINITE}")
    with quietly(x):
        z = parts_of(model.method).baselines(
            x, a, w, gains, excluded, smoothing(smoother, excluded)
        )
    finite = xp.all(diagnosis.are_finite(smoother.layout, z), axis=1)
    if is_readable(finite) and any_if_readable(~finite):
        batch.refuse_non_finite(excluded, _IF_NOT_FINITE)
        warn(
            "some spectra have a NaN baseline and converged is False, because values overflow: "
            "use float64, or give X and the analytes units nearer to 1",
            NanBaselineWarning,
        )
    if batch.dead is not None:
        z, finite = xp.where(batch.dead, math.nan, z), finite & ~xp.any(batch.dead)
        if any_if_readable(batch.dead):
            warn(
                f"{int(xp.count_nonzero(batch.dead))} of {x.shape[0]} spectra are missing or "
                "masked throughout, so they were left out and have a NaN baseline",
                NanBaselineWarning,
            )
    passes = xp.ones_like(finite, dtype=xp.int32) if status is None else status[0]
    converged = finite if status is None else status[1] & finite
    make_pytree(Model, z)
    return as_fit(batch, model.lam, smoother.lam_shape, Outcome(z, passes, converged), model)
