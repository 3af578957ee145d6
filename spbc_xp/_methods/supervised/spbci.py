"""SPBCI: the smoothest baselines that let the spectra predict the analytes."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from ..._base.arrays import any_if_readable, is_readable, namespace, quietly, stop_gradient
from ..._base.arrays.devices import on_their_device
from ..._base.arrays.operations import eye, matmul, solve_square
from ..._base.docstrings import arguments_from
from ..._base.frameworks import onnx_export
from ..._base.messages import warn
from ..._base.protocols import Array, ArrayLike, TableLike
from ..._inputs import checks
from ..._inputs.analyte_units import working_units
from ..._inputs.arguments import (
    Breaks,
    ChannelArguments,
    EngineChoice,
    NanPolicy,
    Numbers,
    PenaltyArguments,
)
from ..._mathematics.least_norm import published_gains, shrunk_gains
from ..._mathematics.linalg import Ridge, magnitude, orthonormalise
from ..._mathematics.problem import Execution
from .. import diagnosis
from ..alternation import Iterate, alternate, squared_norm
from ..result import Fit
from .inputs import SupervisedInputs, supervision
from .spbcn import spbcn

_DEFAULT_MAX_ITER = 500
_DWARFING_RATIO = 1.5
#: Rounding alone moves settled baselines by a few times that of R, and at a large lam by tens.
_ROUNDING, _MOST_ROUNDING = 4, 200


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

    Returns:
        A `Fit`, with the arrays `baseline` and `corrected`, and a `model` for new spectra.

    Examples:
        >>> import spbc_xp as sx
        >>> data = sx.datasets.simulate(shape="polynomial")
        >>> X, a = data.spectra, data.analytes["a"]
        >>> fit = sx.spbci(X[:80], a[:80], ridge=1e-3)
        >>> fit.model.apply(X[80:], a[80:]).corrected.shape
        (20, 700)
    """
    penalty = PenaltyArguments(lam, diff_order, positions, stiffness, breaks)
    channels, execution = (
        ChannelArguments(axis, exclude, nan_policy),
        checks.execution(engine, workers),
    )
    settings = Settings(ridge, shrink, max_iter, tol)
    return Spbci(X, analytes, settings, penalty, channels, execution).fit()


class Settings(NamedTuple):
    ridge: float
    shrink: float
    max_iter: int | None
    tol: float


class Spbci:
    """The checked arguments of `spbci` and the SVD of X, which can serve other analytes too."""

    def __init__(
        self,
        X: ArrayLike,
        analytes: TableLike,
        settings: Settings,
        penalty: PenaltyArguments,
        channels: ChannelArguments,
        execution: Execution,
    ) -> None:
        ridge, shrink, max_iter, tol = settings
        self.shrink, self.tol = checks.number("shrink", shrink), checks.number("tol", tol)
        if max_iter is None:
            max_iter = _DEFAULT_MAX_ITER if shrink else 1
        self.max_iter = checks.whole_number("max_iter", max_iter, 1)
        ridge = checks.number("ridge", ridge, positive=shrink > 0)
        onnx_export.refuse(X, "Fitting spbci", "fit a SupervisedCorrection layer, and export that")
        self.data = supervision(X, analytes, penalty, channels, execution, positive_lam=not shrink)
        self.x_size = magnitude(self.data.x)
        self.x = self.data.x / self.x_size
        self.ridge = Ridge(self.x, ridge)

    def fit(self, a: Array | None = None) -> Fit:
        """`a` stands in for the analytes, as a finite matrix of their shape."""
        data = self.data if a is None else self.data.with_analytes(a)
        xp, shape = namespace(data.x), (*data.smoother.lam_shape, data.x.shape[1], data.a.shape[1])
        # The loop works in units in which nothing overflows, and the baselines are the same.
        unit = working_units(data.a, self.x_size, data.smoother.penalty, self.shrink)
        scaled = replace(data, seen=data.seen._replace(x=self.x, a=data.a / unit))
        rotation = _without_collinearity(scaled.a)
        passes = _Passes(scaled, matmul(scaled.a, rotation), self.ridge, self.shrink, self.tol)
        improve = passes.exact_step if self.shrink else passes.supplement_step
        first = passes.complete(passes.first_w)
        (w, misfit, gains, *_), count, converged = alternate(
            (*first, *first[1:]) if self.shrink else first,
            improve,
            passes.has_settled,
            self.max_iter,
        )
        if self.shrink:
            diagnosis.warn_unconverged("spbci", ~converged, self.max_iter)
        else:
            converged = xp.ones_like(converged)
            _warn_if_lam_is_idle(data, rotation)
        _warn_if_dwarfing(self.x, misfit, gains)
        w, gains = (xp.reshape(matmul(v, rotation.T), shape) for v in (w, gains))
        with quietly(w):
            w, gains = w * (unit / self.x_size), gains * (self.x_size / unit)
        return data.fit("spbci", w, gains, (count, converged))


class _Passes:
    """The steps of the loop. An iterate is (W, R, G), with R = X W − A and Z = R Gᵀ.

    With `shrink` it goes on with the R and G of the pass before.
    """

    def __init__(
        self, data: SupervisedInputs, a: Array, ridge: Ridge, shrink: float, tol: float
    ) -> None:
        self.data, self.a, self.ridge, self.shrink, self.tol = data, a, ridge, shrink, tol
        self.xp = namespace(a)
        self.first_w = ridge.solve(a)[None, ...]

    def complete(self, w: Array) -> Iterate:
        """The Z step."""
        data = self.data
        if self.shrink:
            gains = shrunk_gains(w, data.smoother, self.shrink)
        else:
            gains = published_gains(w, data.smoother)
        for_each_lam = 0 * data.lam
        misfit = matmul(data.x, w) - self.a
        return w + for_each_lam, misfit + for_each_lam, gains + for_each_lam

    def supplement_step(self, iterate: Iterate) -> Iterate:
        """The paper's update, which keeps XᵀX on the left and lags everything else."""
        w, misfit, gains = iterate
        explained = matmul(misfit, matmul(gains.mT, w))
        lagged = None  # with so few analytes Z W = R exactly
        if w.shape[-1] > self.data.smoother.penalty.null_rank:
            lagged = matmul(self._seen(gains), matmul(misfit.mT, misfit - explained))
        return self.complete(self.ridge.solve(self.a + explained, lagged))

    def exact_step(self, iterate: Iterate) -> Iterate:
        """The ridge solution for B = X − R Gᵀ, from the SVD of X.

        With c = GᵀW and e = Rᵀ(A − B W), it is the solve for (A + R c, −G e). That is linear in c
        and e, which leaves 2p equations.
        """
        xp, x, r, g = self.xp, self.data.x, iterate[1], self._seen(iterate[2])
        p = r.shape[-1]
        parts = xp.concat([self.ridge.solve(r), self.ridge.solve(xp.zeros_like(r), -g)], axis=-1)
        residuals = xp.concat([r, xp.zeros_like(r)], axis=-1) - matmul(x, parts)
        matrix = xp.concat([matmul(g.mT, parts), matmul(r.mT, residuals)], axis=-2)
        first_residual = self.a - matmul(x, self.first_w)
        side = xp.concat([matmul(g.mT, self.first_w), matmul(r.mT, first_residual)], axis=-2)
        mix = solve_square(eye(2 * p, x) - matrix, side)
        return *self.complete(self.first_w + matmul(parts, mix)), *iterate[1:3]

    def has_settled(self, old: Iterate, new: Iterate) -> Array:
        xp = self.xp
        if not self.shrink:
            return xp.zeros_like(self.data.lam[:, 0, 0], dtype=xp.bool)
        step = _squared_distance(old[1:3], new[1:3])
        # R is a small difference of numbers the size of A, so it carries their rounding.
        rounding = float(xp.finfo(self.a.dtype).eps) ** 2 * _product_norm(self.a, new[2])
        allowed = self.tol**2 * _product_norm(*new[1:3]) + _ROUNDING**2 * rounding
        # If two passes get no further than one, the movement is no longer progress.
        only_trembles = _squared_distance(old[3:], new[1:3]) < step
        settled: Array = (step <= allowed) | (
            only_trembles & (step <= _MOST_ROUNDING**2 * rounding)
        )
        return settled

    def _seen(self, gains: Array) -> Array:
        excluded = self.data.excluded
        return gains if excluded is None else self.xp.where(excluded[:, None], 0.0, gains)


def _without_collinearity(a: Array) -> Array:
    """A rotation that zeroes collinear analytes. Rotations leave the problem unchanged."""
    xp, basis = namespace(a), orthonormalise(a)[0]
    independent = xp.all(xp.any(basis != 0, axis=0))
    # A needless rotation would round away an analyte that is given in small units.
    return xp.where(independent, eye(a.shape[1], a), orthonormalise(matmul(a.T, basis))[0])


def _product_norm(left: Array, right: Array) -> Array:
    """‖left rightᵀ‖², without forming the product."""
    grams = matmul(left.mT, left) * matmul(right.mT, right)
    return namespace(left).sum(grams, axis=(-2, -1))


def _squared_distance(old: Iterate, new: Iterate) -> Array:
    """Between two baselines, each given as (R, G)."""
    xp = namespace(new[0])
    left = xp.concat([new[0] - old[0], old[0]], axis=-1)
    return _product_norm(left, xp.concat([new[1], new[1] - old[1]], axis=-1))


def _warn_if_lam_is_idle(data: SupervisedInputs, rotation: Array) -> None:
    rank = (
        round(float(squared_norm(stop_gradient(rotation))))
        if is_readable(rotation)
        else rotation.shape[0]
    )
    penalty = data.smoother.penalty
    if data.lam.shape[0] > 1 and rank <= penalty.null_rank:
        warn(
            f"lam has no effect on spbci with {rank} independent analyte(s) and "
            f"a penalty of order {penalty.order}, so every baseline of this sweep is the same. "
            "Pass shrink above 0, such as shrink=1, or a single lam"
        )


def _warn_if_dwarfing(x: Array, misfit: Array, gains: Array) -> None:
    if not is_readable(gains):
        return
    xp = namespace(x)
    baselines, spectra = xp.max(_product_norm(misfit, gains)), xp.linalg.vector_norm(x) ** 2
    if any_if_readable(baselines > _DWARFING_RATIO**2 * spectra):
        ratio = float(stop_gradient(baselines / spectra)) ** 0.5
        warn(
            f"spbci's baselines dwarf the spectra: they are {ratio:.1f} times their size. "
            "Try a smaller ridge, or shrink above 0"
        )
