"""A fitted supervised correction."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ..._base.arrays import any_if_readable, is_array, namespace, quietly, to_numpy
from ..._base.arrays.devices import on_their_device
from ..._base.arrays.operations import copied, matmul, moved_axis
from ..._base.arrays.transfer import as_indices, move_to
from ..._base.docstrings import arguments_from
from ..._base.frameworks.pytrees import DROPPED, STATIC
from ..._base.messages import warn
from ..._base.options import OMIT_MISSING, Message
from ..._base.protocols import Array, ArrayLike, ResultArray, TableLike
from ..._derivatives.tracing import make_pytree
from ..._inputs import checks
from ..._inputs.analyte_units import precise_enough
from ..._inputs.analytes import Encoding, encode, finite_beside
from ..._inputs.arguments import EngineChoice, NanPolicy, SupervisedName
from ..._inputs.batch import Batch, as_batch
from ..._inputs.labels import Labels, as_index, as_numbers, order_of
from ..._inputs.layout import Layout
from ..._inputs.signal_units import are_different
from ..._mathematics.problem import Execution, Outcome
from .. import diagnosis
from ..eilers import eilers
from ..result import Fit, as_fit
from ..smoother import Smoother, checked_lam, penalty_of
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

        Returns:
            A `Fit`, with the arrays `baseline` and `corrected`.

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
        check_unit(self, batch.labels.unit)
        model = for_channels(self, batch.labels.channels)
        table, _ = encode(analytes, batch, self._encoding)
        batch = precise_enough(batch, table, model.coefficients)
        if (lacking := batch.excluded(None, nan_policy)) is not None:
            batch = batch.without_dead(lacking, _excluded(model, batch.rows), self.diff_order)
        fit = correct(model, batch, finite_beside(table, batch.rows, batch.dead), execution)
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
        model_file.write(path, fields_of(self))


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
    model = Model(**model_file.read(path))
    make_pytree(Model, model.lam)
    return model


def fields_of(model: Model) -> dict[str, Any]:
    return {f.name: getattr(model, f.name) for f in fields(model)}


def on_host(model: Model) -> Model:
    given = fields_of(model)
    given.update({key: to_numpy(v) for key, v in given.items() if is_array(v)})
    return Model(**given)


def as_weights(excluded: Array, like: Array) -> Array:
    return namespace(like).astype(~excluded, like.dtype)[None, None, :]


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


def check_unit(model: Model, unit: str) -> None:
    if are_different(unit, model._unit):
        raise ValueError(
            f"these spectra are in {unit}, but the model was fitted on {model._unit}: convert "
            "them, or fit anew"
        )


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
        if values is None:
            return None
        return namespace(values).take(values, as_indices(order, values), axis=axis)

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
    execution: Execution,
    status: tuple[Array, Array] | None = None,
) -> Fit:
    """Apply `model` to checked inputs. `status` is (passes, converged) of the fit, if it looped."""
    xp, x = namespace(batch.rows), batch.rows
    smoother = _smoother(model, x, execution)
    w = move_to(model.coefficients, x)
    excluded = _excluded(model, x)
    masked = batch.excluded(None, "raise")
    if masked is not None and any_if_readable(masked if excluded is None else masked & ~excluded):
        raise ValueError(f"X is masked in channels that the model uses. {_IF_NOT_FINITE}")
    with quietly(x):
        if model._gains is None:
            weights = None if excluded is None else as_weights(excluded, x)
            z = smoother.smooth(x[None, ...], weights, (a, w.T))
        else:
            stacked = (-1, *w.shape[-2:])
            seen = x if excluded is None else xp.where(excluded, 0.0, x)
            misfit = matmul(seen, xp.reshape(w, stacked)) - a
            gains = moved_axis(xp.reshape(move_to(model._gains, x), stacked), 1, 2)
            z = misfit * gains if a.shape[1] == 1 else matmul(misfit, gains)
    finite = xp.all(diagnosis.are_finite(smoother.layout, z), axis=1)
    if any_if_readable(~finite):
        batch.refuse_non_finite(excluded, _IF_NOT_FINITE)
        warn(
            "some spectra have a NaN baseline and converged is False, because values overflow: "
            "use float64, or give X and the analytes units nearer to 1"
        )
    if batch.dead is not None:
        z, finite = xp.where(batch.dead, math.nan, z), finite & ~xp.any(batch.dead)
        if any_if_readable(batch.dead):
            warn(
                f"{int(xp.count_nonzero(batch.dead))} of {x.shape[0]} spectra are missing or "
                "masked throughout, so they were left out and have a NaN baseline"
            )
    passes, converged = status or (xp.ones_like(finite, dtype=xp.int32), finite)
    make_pytree(Model, z)
    return as_fit(
        batch, model.lam, smoother.lam_shape, Outcome(z, passes, converged & finite), model
    )
