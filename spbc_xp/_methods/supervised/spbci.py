"""SPBCI: the smoothest baselines that let the spectra predict the analytes."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from ..._base.arrays import any_if_readable, is_readable, namespace, quietly, stop_gradient, widened
from ..._base.arrays.devices import on_their_device
from ..._base.arrays.operations import eye, matmul, reshaped
from ..._base.docstrings import arguments_from
from ..._base.frameworks import onnx_export
from ..._base.messages import warn
from ..._base.protocols import Array, ArrayLike, TableLike
from ..._derivatives.ridge import DifferentiableRidge
from ..._inputs import checks
from ..._inputs.analyte_units import working_units
from ..._inputs.arguments import (
    Breaks,
    ChannelArguments,
    EngineChoice,
    NanPolicy,
    Numbers,
    PenaltyArguments,
    grouped,
)
from ..._inputs.layout import break_indices
from ..._mathematics import spbc
from ..._mathematics.linalg import magnitude, orthonormalise, product_norm, squared_norm
from ..._mathematics.problem import Execution
from .. import diagnosis
from ..catalogue import Arguments, SupervisedParts, register
from ..result import Fit
from .inputs import SupervisedInputs, checked_supervised
from .model import supervised_record
from .spbcn import spbcn

_DEFAULT_MAX_ITER = 500
_DWARFING_RATIO = 1.5


@arguments_from(spbcn)
@on_their_device
def spbci(
    X: ArrayLike,
    analytes: TableLike,
    *,
    lam: Numbers = 1e4,
    diff_order: int = 1,
    positions: ArrayLike | None = None,
    stiffness: Numbers | None = None,
    breaks: Breaks | None = None,
    ridge: float = 1e-3,
    shrink: float = 0.0,
    max_iter: int | None = None,
    tol: float = 1e-6,
    axis: int = -1,
    exclude: ArrayLike | None = None,
    nan_policy: NanPolicy = "raise",
    engine: EngineChoice = "auto",
    workers: int | None = None,
) -> Fit:
    """SPBCI: a supervised baseline, chosen so that the corrected spectra predict the analytes.

    For spectra X and measured analytes A, the baselines Z and the coefficients W minimise

        ‖(X − Z) W − A‖² + τ² ‖W‖² + lam ‖D Zᵀ‖² + shrink ‖Z‖²

    where D takes differences between neighbouring channels. The paper has `shrink=0`. Then lam has
    no effect, unless there are more analytes than `diff_order` times the number of pieces. Never
    pass the quantity that you mean to predict.

    Source: Algorithm 2 of Andries and Nikzad-Langerodi, Chemometrics and Intelligent Laboratory
    Systems 253 (2024) 105200, also arXiv:2310.18306.

    Args:
        ridge: τ, as a fraction of the largest singular value of X. It decides the result.
        shrink: Above 0, this makes the problem well posed, and lam matters. The result then
            depends on the analytes' units.
        max_iter: With `shrink=0`, which iterate to return: by default the first, since later ones
            drift. Otherwise the most passes: by default 500.
        tol: With `shrink` above 0, stop when Z changes by less than this, in relative norm.

    Examples:
        >>> import spbc_xp as sx
        >>> data = sx.datasets.simulate(shape="polynomial")
        >>> X, a = data.spectra, data.analytes["a"]
        >>> fit = sx.spbci(X[:80], a[:80], ridge=1e-3)
        >>> fit.model.apply(X[80:], a[80:]).corrected.shape
        (20, 700)
    """
    options = _Options(ridge, shrink, max_iter, tol)
    penalty = PenaltyArguments(lam, diff_order, positions, stiffness, breaks)
    channels = ChannelArguments(axis, exclude, nan_policy)
    return _Fitter(X, analytes, options, penalty, channels, checks.execution(engine, workers)).fit()


class _Options(NamedTuple):
    ridge: float
    shrink: float
    max_iter: int | None
    tol: float


class _Fitter:
    """The checked arguments of `spbci` and the factors of X, which can serve other analytes too."""

    def __init__(
        self,
        X: ArrayLike,
        analytes: TableLike,
        options: _Options,
        penalty: PenaltyArguments,
        channels: ChannelArguments,
        execution: Execution,
    ) -> None:
        ridge, shrink, max_iter, tol = options
        self.shrink, self.tol = checks.number("shrink", shrink), checks.number("tol", tol)
        if max_iter is None:
            max_iter = _DEFAULT_MAX_ITER if shrink else 1
        self.max_iter = checks.whole_number("max_iter", max_iter, 1)
        ridge = checks.number("ridge", ridge, positive=shrink > 0)
        onnx_export.refuse(X, "Fitting spbci", "fit a SupervisedCorrection layer, and export that")
        self.inputs = checked_supervised(
            X, analytes, penalty, channels, execution, positive_lam=not shrink
        )
        self.x_size = magnitude(self.inputs.x)
        self.x = self.inputs.x / self.x_size
        self.ridge = DifferentiableRidge(self.x, ridge, solves=self.max_iter * (2 if shrink else 1))

    def fit(self, a: Array | None = None) -> Fit:
        """`a` stands in for the analytes, as a finite matrix of their shape."""
        inputs = self.inputs if a is None else self.inputs.with_analytes(a)
        penalty, _, lam_shape, _ = inputs.smoother
        # The loop works in units in which nothing overflows, and the baselines are the same.
        unit = working_units(inputs.a, self.x_size, penalty, self.shrink)
        rotation = _without_collinearity(a := inputs.a / unit)
        steps = spbc.Spbci(
            self.x, matmul(a, rotation), self.ridge, penalty, self._gains, inputs.excluded
        )
        if self.shrink:
            last, passes, converged = steps.shrunk_loop(self.tol, self.max_iter)
            diagnosis.warn_unconverged("spbci", ~converged, self.max_iter)
        else:
            last, passes, converged = steps.published_loop(self.max_iter)
            _warn_if_lam_is_idle(inputs, rotation)
        _warn_if_dwarfing(self.x, last.r, last.g)
        shape = (*lam_shape, self.x.shape[1], a.shape[1])
        w, gains = (reshaped(matmul(v, rotation.T), shape) for v in (last.w, last.g))
        with quietly(w):
            w, gains = w * (unit / self.x_size), gains * (self.x_size / unit)
        if inputs.excluded is not None and not is_readable(inputs.excluded):
            xp = namespace(gains)  # on the host, too few channels are refused
            gains = xp.where(xp.count_nonzero(~inputs.excluded) < penalty.order, math.nan, gains)
        return inputs.as_result("spbci", w, gains, (passes, converged))

    def _gains(self, w: Array) -> Array:
        smoother = self.inputs.smoother
        if self.shrink:
            return spbc.shrunk_gains(w, self.shrink, smoother.scaled(1 / self.shrink).smooth)
        layout, penalty = smoother.layout, smoother.system(None).map(widened).penalty
        gains = spbc.least_norm_gains(layout.in_order(widened(w).mT).mT, penalty)
        return namespace(w).astype(layout.as_given(gains.mT).mT, w.dtype)


def _without_collinearity(a: Array) -> Array:
    """A rotation that zeroes collinear analytes. Rotations leave the problem unchanged."""
    xp, basis = namespace(a), orthonormalise(a)[0]
    independent = xp.all(xp.any(basis != 0, axis=0))
    # A needless rotation would round away an analyte that is given in small units.
    return xp.where(independent, eye(a.shape[1], a), orthonormalise(matmul(a.T, basis))[0])


def _warn_if_lam_is_idle(inputs: SupervisedInputs, rotation: Array) -> None:
    rank = (
        round(float(squared_norm(stop_gradient(rotation))))
        if is_readable(rotation)
        else rotation.shape[0]
    )
    penalty = inputs.smoother.penalty
    if inputs.lam.shape[0] > 1 and rank <= penalty.null_rank:
        warn(
            f"lam has no effect on spbci with {rank} independent analyte(s) and "
            f"a penalty of order {penalty.order}, so every baseline of this sweep is the same. "
            "Pass shrink above 0, such as shrink=1, or a single lam"
        )


def _warn_if_dwarfing(x: Array, misfit: Array, gains: Array) -> None:
    if not is_readable(gains):
        return
    xp = namespace(x)
    baselines, spectra = xp.max(product_norm(misfit, gains)), squared_norm(x)
    if any_if_readable(baselines > _DWARFING_RATIO**2 * spectra):
        ratio = float(stop_gradient(baselines / spectra)) ** 0.5
        warn(
            f"spbci's baselines dwarf the spectra: they are {ratio:.1f} times their size. "
            "Try a smaller ridge, or shrink above 0"
        )


def _baselines(
    x: Array, a: Array, w: Array, g: Array | None, excluded: Array | None, smooth: object
) -> Array:
    seen = x if excluded is None else namespace(x).where(excluded, 0.0, x)
    w, g = (reshaped(v, (-1, *w.shape[-2:])) for v in (w, cast(Array, g)))
    return spbc.spbci_baselines(spbc.spbci_residual(seen, a, w), g)


def _triangle(x: Array, a: Array) -> tuple[Array, Array]:
    """Of a tall and thin QR. NumPy hands CuPy arrays on to CuPy."""
    both = cast(np.ndarray, namespace(x).concat([x, a], axis=1))
    r = cast(Array, np.linalg.qr(both, mode="r"))
    return r[:, : x.shape[1]], r[:, x.shape[1] :]


def _refitter(x: Array, a: Array, given: Arguments) -> Callable[[Array], Fit]:
    penalty, channels = grouped(PenaltyArguments, given), grouped(ChannelArguments, given)
    execution = checks.execution(given["engine"], given["workers"])
    return _Fitter(x, a, grouped(_Options, given), penalty, channels, execution).fit


def _ignores_lam(given: Arguments, analytes: int) -> bool:
    pieces = 1 + len(break_indices(given["breaks"], None))
    return not given["shrink"] and analytes <= given["diff_order"] * pieces


_PARTS = SupervisedParts(_baselines, _triangle, True, _refitter, _ignores_lam)
SPBCI = register(supervised_record(spbci, "SPBCI", _PARTS))
