"""A fitted supervised correction."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from typing import Any

from .._base.arrays import Array, matmul, move_to, namespace, quietly, seen_any
from .._base.memory import check_sweep_fits
from .._kernels import pytrees
from .._smoothing.smoother import Engine, smooth
from . import checks, model_file
from .analytes import Encoding, encode
from .batch import Batch, as_batch
from .result import Fit, as_fit


@pytrees.node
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

    method: str = field(metadata=pytrees.STATIC)
    diff_order: int = field(metadata=pytrees.STATIC)
    lam: Array
    coefficients: Array = field(repr=False)
    _gains: Array | None = field(repr=False)  # G, shaped like W, for SPBCI
    _excluded: Array | None = field(repr=False)
    _encoding: Encoding = field(repr=False, metadata=pytrees.STATIC)
    _positions: tuple[float, ...] | None = field(default=None, repr=False, metadata=pytrees.STATIC)

    def apply(
        self,
        X: Array,
        analytes: Any,
        *,
        axis: int = -1,
        engine: str = "auto",
        workers: int | None = None,
    ) -> Fit:
        """Correct new spectra, each by itself, given their measured analytes.

        Channels that were excluded from the fit stay excluded. The arguments are those of `spbcn`.
        """
        chosen = checks.engine_choice(engine, workers)
        batch = as_batch(X, axis, self.diff_order, analytes, self.coefficients)
        n, fitted = batch.rows.shape[1], self.coefficients.shape[-2]
        if n != fitted:
            raise ValueError(
                f"X has {n} channels, but the model was fitted on {fitted}: pass spectra on the "
                "same axis, and set axis if X is transposed"
            )
        values, _ = encode(analytes, batch.shape, batch.rows, self._encoding)
        return correct(self, batch, values, chosen)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned .npz file, without pickle, at exactly this path."""
        model_file.write(path, vars(self))


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model written by `Model.save` of this or an earlier release."""
    model = Model(**model_file.read(path))
    pytrees.register_for(model.lam)
    return model


def as_weights(excluded: Array, like: Array) -> Array:
    return namespace(like).astype(~excluded, like.dtype)[None, None, :]


def correct(model: Model, batch: Batch, a: Array, engine: Engine, status: Any = None) -> Fit:
    """Apply `model` to checked inputs. `status` is (passes, converged) of the fit, if it looped."""
    xp, x = namespace(batch.rows), batch.rows
    lam, lam_shape = checks.lam_values(model.lam, x, positive=False)
    check_sweep_fits(x, lam.shape[0])
    w = move_to(model.coefficients, x)
    excluded = None if model._excluded is None else move_to(model._excluded, x, xp.bool)
    mend = "Mend or drop those spectra, or fit a model that excludes those channels."
    if batch.masked is not None:
        masked = batch.flags(batch.masked)
        if seen_any(masked if excluded is None else masked & ~excluded):
            raise ValueError(f"X is masked in channels that the model uses. {mend}")
    with quietly(x):
        if model._gains is None:
            weights = None if excluded is None else as_weights(excluded, x)
            z = smooth(x[None, ...], weights, lam, model.diff_order, engine, (a, w.T))
        else:
            stacked = (-1, *w.shape[-2:])
            seen = x if excluded is None else xp.where(excluded, 0.0, x)
            misfit = matmul(seen, xp.reshape(w, stacked)) - a
            gains = xp.reshape(move_to(model._gains, x), stacked).mT
            z = misfit * gains if a.shape[1] == 1 else matmul(misfit, gains)
    finite = xp.all(xp.isfinite(z[..., 0]), axis=1)
    if seen_any(~finite):
        batch.refuse_non_finite(excluded, mend)
    passes, converged = status or (xp.ones_like(lam, dtype=xp.int32), finite)
    return as_fit(batch, lam_shape, z, passes, converged & finite, model)
