"""Methods that learn from all spectra: one pass to condense them, and one to correct them.

A fit depends on X and A only through products such as AᵀA and AᵀX. So the blocks are condensed,
in a tree, to a few rows with the same products, and the in-memory method is run on those.
"""

from __future__ import annotations

import dataclasses
import functools
import math
import os
from collections.abc import Callable
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from .._base import chunk_position
from .._base.arrays import any_if_readable, namespace, to_numpy, widened
from .._base.arrays.devices import device_of, on_their_device
from .._base.arrays.operations import reshaped
from .._base.docstrings import arguments_from
from .._base.protocols import Array, ArrayLike, TableLike
from .._inputs.analytes import Encoding, finite_beside
from .._inputs.arguments import EngineChoice, NanPolicy
from .._inputs.batch import as_batch, either
from .._inputs.signal_units import check_unit
from .._methods.catalogue import BASELINES, parts_of
from .._methods.result import Fit
from .._methods.supervised.inputs import screened
from .._methods.supervised.model import Model, for_channels, with_labels
from ._analytes import chunked_analytes
from ._blocks import Blocks

_FAN_IN = 4
#: Condensed spectra and analytes, and which channels some spectrum lacks.
_Part = tuple[Array, Array, Array]


class LazyModel:
    """The `model` of a lazy fit, which is fitted when first needed."""

    def __init__(self, fitting: Delayed, lam: object, encoding: Encoding) -> None:
        self._fitting, self._lam, self._encoding = fitting, lam, encoding

    def compute(self, **options: object) -> Model:
        """Fit now, and return the `Model`.

        Args:
            **options: Those of `dask.compute`, such as `scheduler`.

        Examples:
            >>> import spbc_xp as sx
            >>> import dask.array as da
            >>> data = sx.datasets.simulate()
            >>> X, a = da.from_array(data.spectra, chunks=(50, 700)), data.analytes["a"]
            >>> model = sx.dask.spbcn(X, a).model
            >>> model.compute().method
            'spbcn'
        """
        return self._fitting.compute(**options)[0]  # type: ignore[no-any-return]

    @arguments_from(Model.apply)
    def apply(
        self,
        X: ArrayLike,
        analytes: TableLike,
        *,
        dim: str | None = None,
        axis: int | None = None,
        nan_policy: NanPolicy = "raise",
        engine: EngineChoice = "auto",
        workers: int = 1,
    ) -> Fit:
        """`Model.apply`, lazily: correct new spectra, given their measured analytes.

        Args:
            X: Spectra: a Dask array, or an xarray DataArray.
            dim: The channel dimension of a DataArray, by name.
            axis: The channel axis, by position. The default is the last.
            workers: Threads for each chunk. The default is 1, since Dask runs chunks side by side.

        Examples:
            >>> import spbc_xp as sx
            >>> import dask.array as da
            >>> data = sx.datasets.simulate()
            >>> X, a = da.from_array(data.spectra, chunks=(50, 700)), data.analytes["a"]
            >>> model = sx.dask.spbcn(X, a).model
            >>> model.apply(X, a).corrected.compute().shape
            (100, 700)
        """
        options: dict[str, Any] = {"nan_policy": nan_policy, "engine": engine, "workers": workers}
        return apply(self, X, analytes, dim=dim, axis=axis, **options)

    @arguments_from(Model.save)
    def save(self, path: str | os.PathLike[str]) -> None:
        """Fit now, and save as `Model.save` does.

        Examples:
            >>> import spbc_xp as sx
            >>> import dask.array as da
            >>> data = sx.datasets.simulate()
            >>> X, a = da.from_array(data.spectra, chunks=(50, 700)), data.analytes["a"]
            >>> model = sx.dask.spbcn(X, a).model
            >>> model.save("model.npz")
        """
        self.compute().save(path)


def fit(
    name: str, X: ArrayLike, analytes: TableLike, dim: str | None, options: dict[str, Any]
) -> Fit:
    (method := BASELINES[name]).check_options(options)
    lam = options.get("lam", method.defaults["lam"])
    blocks = Blocks(X, dim, options.pop("axis", None), lam)
    nan_policy = options.get("nan_policy", "raise")
    a, encoding = chunked_analytes(blocks, analytes, None, nan_policy == "omit")
    has_positions = options.get("positions") is not None
    blocks.prepare(method, options)
    for key, kind in (("exclude", "boolean"), ("stiffness", "value")):
        if isinstance(options.get(key), da.Array):
            raise ValueError(f"{key} must be one {kind} for each channel in a supervised method")
    blocks.rehearse(lambda blank: method.function(blank, np.ones((2, a.shape[-1])), **options))

    inputs = blocks.read_again().to_delayed().ravel(), a.to_delayed().ravel(), blocks.chunks()
    condense = dask.delayed(functools.partial(_condense_block, name, method.defaults | options))
    parts = [condense(*own) for own in zip(*inputs, strict=True)]
    while len(parts) > 1:
        parts = [
            dask.delayed(_merge)(name, *parts[i : i + _FAN_IN])
            for i in range(0, len(parts), _FAN_IN)
        ]
    dtype = np.promote_types(blocks.dtype, np.float32)
    labelled = functools.partial(with_labels, labels=blocks.pairing, has_positions=has_positions)
    finish = functools.partial(_fit_condensed, name, options, dtype, encoding, labelled)
    fitting = dask.delayed(finish)(parts[0])
    kept: dict[str, object] = {
        key: options[key] for key in ("nan_policy", "engine", "workers") if key in options
    }
    return _corrected(blocks, LazyModel(fitting, lam, encoding), a, kept, with_status=True)


@arguments_from(LazyModel.apply)
def apply(
    model: Model | LazyModel,
    X: ArrayLike,
    analytes: TableLike,
    *,
    dim: str | None = None,
    axis: int | None = None,
    nan_policy: NanPolicy = "raise",
    engine: EngineChoice = "auto",
    workers: int = 1,
) -> Fit:
    """Correct new spectra lazily, by a model that may be lazy or not.

    Args:
        model: From `fit.model` or `load_model`.

    Examples:
        >>> import spbc_xp as sx
        >>> import dask.array as da
        >>> data = sx.datasets.simulate(shape="polynomial")
        >>> X, a = da.from_array(data.spectra, chunks=(50, 700)), data.analytes["a"]
        >>> model = sx.spbcn(data.spectra, a).model
        >>> sx.dask.apply(model, X, a).corrected.compute().shape
        (100, 700)
    """
    lam = model._lam if isinstance(model, LazyModel) else to_numpy(model.lam)
    blocks = Blocks(X, dim, axis, lam)
    a, _ = chunked_analytes(blocks, analytes, model._encoding, nan_policy == "omit")
    options = {"nan_policy": nan_policy, "engine": engine, "workers": workers}
    if isinstance(model, Model):
        check_unit(blocks.pairing.unit, model._unit)
        inputs = np.ones((2, a.shape[-1])), _boxed_for(None, (model, None))
        blocks.rehearse(lambda blank: _apply_block(options, False, blank, *inputs))
    return _corrected(blocks, model, a, options, with_status=False)


def _corrected(
    blocks: Blocks,
    model: Model | LazyModel,
    a: da.Array,
    options: dict[str, Any],
    with_status: bool,
) -> Fit:
    ready = functools.partial(_boxed_for, blocks.pairing.channels)
    if isinstance(model, LazyModel):
        box = da.from_delayed(dask.delayed(ready)(model._fitting), (), meta=np.empty((), object))
    else:
        box = da.from_array(ready((model, None)), name=False)
    run = functools.partial(_apply_block, options, with_status)
    return blocks.map(run, a, box, per_spectrum=False, model=model)


def _boxed_for(channels: pd.Index | None, fitted: tuple[Model, object]) -> np.ndarray:
    box = np.empty((), object)
    box[()] = for_channels(fitted[0], channels), fitted[1]
    return box


def _apply_block(
    options: dict[str, Any], with_status: bool, x: Array, a: Array, box: np.ndarray
) -> Fit:
    model, status = box.item()
    numeric = dataclasses.replace(model, _encoding=((None, None),) * a.shape[-1])
    fit: Fit = numeric.apply(x, a, **options)
    if with_status:
        return dataclasses.replace(fit, n_iter=status[0], converged=fit.converged & status[1])
    return fit


@on_their_device
def _condense_block(
    name: str, options: dict[str, Any], block: Array, a: Array, chunk: chunk_position.Chunk
) -> _Part:
    batch = as_batch(block, -1, 1)
    excluded, nan_policy = batch.excluded(options["exclude"], "raise"), options["nan_policy"]
    batch = batch.without_dead(batch.excluded(None, nan_policy), excluded, options["diff_order"])
    # No block knows whether float32 will do for the analytes of them all.
    xp, x = namespace(batch.rows), widened(batch.rows)
    lacking = xp.any(~xp.isfinite(x), axis=0)
    with chunk_position.within(chunk):
        a = finite_beside(reshaped(a, (x.shape[0], -1)), x, batch.dead)
        if nan_policy == "raise" and any_if_readable(lacking):
            batch.refuse_non_finite(excluded)
    if nan_policy == "raise":
        # On a GPU nothing is refused. The bad spectra drop out, instead of their channels.
        lacking = xp.zeros_like(lacking)
    elif bool(xp.any(lacking)):
        excluded = either(excluded, lacking)
    rows = screened(x, a, excluded)
    return _merge(name, (rows.x, rows.a, lacking))


def _merge(name: str, *parts: _Part) -> _Part:
    like = parts[0][0]
    xp = namespace(like)
    with device_of(like):
        x, a = (
            xp.concat([part[i] for part in parts]) if len(parts) > 1 else parts[0][i]
            for i in (0, 1)
        )
        lacking = xp.any(xp.stack([part[2] for part in parts]), axis=0)
        return *parts_of(name).condense(x, a), lacking


def _fit_condensed(
    name: str,
    options: dict[str, Any],
    dtype: np.dtype,
    encoding: Encoding,
    labelled: Callable[[Model], Model],
    part: _Part,
) -> tuple[Model, tuple[Array, Array]]:
    x, a, lacking = part
    with device_of(x):
        xp = namespace(x)
        fit = BASELINES[name].function(
            xp.astype(xp.where(lacking, math.nan, x), dtype), to_numpy(a), **options
        )
    model = labelled(dataclasses.replace(fit.model, _encoding=encoding))
    return model, (fit.n_iter, fit.converged)
