"""AsLS and its kin, with the names and defaults of pybaselines 1.2."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from .._base.arrays import any_if_readable, is_readable, namespace
from .._base.devices import on_their_device
from .._base.protocols import ArrayLike
from .._mathematics.problem import Execution, Reweighting, RuleName
from . import checks, diagnosis
from .arguments import (
    Breaks,
    ChannelArguments,
    EngineChoice,
    Gradient,
    NanPolicy,
    Numbers,
    PenaltyArguments,
)
from .batch import as_batch, either
from .result import Fit, as_fit
from .smoother import checked_smoother


def asls(
    X: ArrayLike,
    *,
    lam: Numbers = 1e6,
    p: float = 0.01,
    diff_order: int = 2,
    positions: ArrayLike | None = None,
    stiffness: Numbers | None = None,
    breaks: Breaks | None = None,
    max_iter: int = 50,
    tol: float = 1e-3,
    weights: ArrayLike | None = None,
    axis: int = -1,
    exclude: ArrayLike | None = None,
    nan_policy: NanPolicy = "raise",
    engine: EngineChoice = "auto",
    workers: int | None = None,
    gradient: Gradient = "fixed",
    return_weights: bool = False,
) -> Fit:
    """Asymmetric least squares (Eilers and Boelens, 2005): weight p above the baseline, else 1 − p.

    Arguments that are not listed are those of `eilers`.

    Args:
        p: The weight of a point above the baseline, between 0 and 1.
        max_iter: The most reweightings. There is one solve more than that.
        tol: A spectrum stops when its weights change by less than this, in relative norm.
        weights: Starting weights.
        gradient: "fixed" differentiates the last solve with its weights held fixed, in memory
            that does not grow with the passes. That is exact for `asls` alone. "exact"
            differentiates through every pass.
        return_weights: Fill `fit.weights`, which shows what was taken for baseline.
    """
    loop = _Loop("asls", max_iter, tol, gradient, return_weights, p)
    penalty = PenaltyArguments(lam, diff_order, positions, stiffness, breaks)
    channels = ChannelArguments(axis, exclude, nan_policy, weights)
    return _fit(X, loop, penalty, channels, checks.execution(engine, workers))


def psalsa(
    X: ArrayLike,
    *,
    lam: Numbers = 1e5,
    p: float = 0.5,
    k: float | None = None,
    diff_order: int = 2,
    positions: ArrayLike | None = None,
    stiffness: Numbers | None = None,
    breaks: Breaks | None = None,
    max_iter: int = 50,
    tol: float = 1e-3,
    weights: ArrayLike | None = None,
    axis: int = -1,
    exclude: ArrayLike | None = None,
    nan_policy: NanPolicy = "raise",
    engine: EngineChoice = "auto",
    workers: int | None = None,
    gradient: Gradient = "fixed",
    return_weights: bool = False,
) -> Fit:
    """Peaked signal's AsLS (Oller-Moreno et al., 2014): weight p exp(−e/k) if e > 0, else 1 − p.

    e is the residual. Arguments that are not listed are those of `asls`.

    Args:
        k: The height at which a point begins to count as a peak. The default is a tenth of each
            spectrum's standard deviation.
    """
    loop = _Loop("psalsa", max_iter, tol, gradient, return_weights, p, k)
    penalty = PenaltyArguments(lam, diff_order, positions, stiffness, breaks)
    channels = ChannelArguments(axis, exclude, nan_policy, weights)
    return _fit(X, loop, penalty, channels, checks.execution(engine, workers))


class _Method(Protocol):
    def __call__(
        self,
        X: ArrayLike,
        *,
        lam: Numbers = ...,
        diff_order: int = ...,
        positions: ArrayLike | None = ...,
        stiffness: Numbers | None = ...,
        breaks: Breaks | None = ...,
        max_iter: int = ...,
        tol: float = ...,
        weights: ArrayLike | None = ...,
        axis: int = ...,
        exclude: ArrayLike | None = ...,
        nan_policy: NanPolicy = ...,
        engine: EngineChoice = ...,
        workers: int | None = ...,
        gradient: Gradient = ...,
        return_weights: bool = ...,
    ) -> Fit: ...


def _method(rule: RuleName, default_lam: float, summary: str, weight: str) -> _Method:
    """The public function of a rule that has no parameter of its own."""

    def method(
        X: ArrayLike,
        *,
        lam: Numbers = default_lam,
        diff_order: int = 2,
        positions: ArrayLike | None = None,
        stiffness: Numbers | None = None,
        breaks: Breaks | None = None,
        max_iter: int = 50,
        tol: float = 1e-3,
        weights: ArrayLike | None = None,
        axis: int = -1,
        exclude: ArrayLike | None = None,
        nan_policy: NanPolicy = "raise",
        engine: EngineChoice = "auto",
        workers: int | None = None,
        gradient: Gradient = "fixed",
        return_weights: bool = False,
    ) -> Fit:
        loop = _Loop(rule, max_iter, tol, gradient, return_weights)
        penalty = PenaltyArguments(lam, diff_order, positions, stiffness, breaks)
        channels = ChannelArguments(axis, exclude, nan_policy, weights)
        return _fit(X, loop, penalty, channels, checks.execution(engine, workers))

    method.__name__ = method.__qualname__ = rule
    method.__doc__ = (
        f"{summary}.\n\nAfter pass t the weight is {weight}. Here e is the residual, and over the "
        "negative residuals m is the mean, s the standard deviation and N the sum of magnitudes. "
        "The arguments are those of `asls`."
    )
    return method


airpls = _method(
    "airpls",
    1e6,
    "Adaptive iteratively reweighted penalised least squares (Zhang, Chen and Liang, 2010)",
    "exp(min(t, 50) |e|/N) if e < 0, else 0, and a spectrum stops when N/Σ|x| < tol",
)
arpls = _method(
    "arpls",
    1e5,
    "Asymmetrically reweighted penalised least squares (Baek et al., 2015)",
    "1/(1 + exp(2(e − (2s − m))/s))",
)
iarpls = _method(
    "iarpls",
    1e5,
    "Improved arPLS (Ye et al., 2020)",
    "(1 − u/√(1 + u²))/2, with u = exp(t) (e − 2s)/s",
)
lsrpls = _method(
    "lsrpls",
    1e5,
    "Locally symmetric reweighted penalised least squares (Heng et al., 2022)",
    "(1 − u/(1 + |u|))/2, with u = 10ᵗ (e − (2s − m))/s",
)


class _Loop(NamedTuple):
    rule: RuleName
    max_iter: int
    tol: float
    gradient: Gradient
    return_weights: bool
    p: float = 0.5
    k: float | None = None

    def checked(self) -> Reweighting:
        checks.one_of("gradient", self.gradient, ("fixed", "exact"))
        return Reweighting(
            self.rule,
            checks.whole_number("max_iter", self.max_iter, 0),
            checks.number("tol", self.tol),
            checks.number("p", self.p, positive=True, below=1),
            0.0 if self.k is None else checks.number("k", self.k, positive=True),
            checks.flag("return_weights", self.return_weights),
        )


@on_their_device
def _fit(
    X: ArrayLike,
    loop: _Loop,
    penalty: PenaltyArguments,
    channels: ChannelArguments,
    execution: Execution,
) -> Fit:
    order, task = checks.difference_order(penalty.diff_order), loop.checked()
    companions = penalty.lam, channels.weights, penalty.stiffness, penalty.positions
    batch = as_batch(X, channels.axis, order, *companions)
    xp, rows = namespace(batch.rows), batch.rows
    smoother = checked_smoother(batch, penalty, execution, positive_lam=True)
    h = batch.weights(channels.weights)
    excluded = batch.excluded(channels.exclude, channels.nan_policy)
    if h is not None and channels.nan_policy != "omit":
        excluded = either(excluded, (h == 0) & ~xp.isfinite(rows))
    if excluded is not None:
        h = xp.where(excluded, -1.0, xp.ones_like(rows[:1, :]) if h is None else h)
    diagnosis.check_weights(h, smoother, alone=rows.shape[0] == 1)
    start = None if h is None else h[None, ...]
    found = smoother.reweight(rows[None, ...], start, task, loop.gradient == "exact")
    if is_readable(found.converged) and any_if_readable(~found.converged):
        finite = diagnosis.solved(batch, smoother, found.baselines, excluded)
        diagnosis.warn_unconverged(loop.rule, finite & ~found.converged, task.max_iter)
    return as_fit(batch, smoother.lam_shape, found)
