"""AsLS and its kin, with the names and defaults of pybaselines 1.2."""

from __future__ import annotations

from typing import NamedTuple, Protocol, cast, get_args

import numpy as np

from .._base.arrays import any_if_readable, is_numpy, is_readable, namespace, stop_gradient
from .._base.devices import on_their_device
from .._base.protocols import Array, ArrayLike
from .._mathematics.problem import Execution, Reweighting, RuleName
from . import checks, choosing, diagnosis, learning
from .arguments import (
    Breaks,
    ChannelArguments,
    EngineChoice,
    Gradient,
    Lam,
    NanPolicy,
    Numbers,
    Peaks,
    PenaltyArguments,
)
from .batch import as_batch, either
from .result import Fit, as_fit
from .smoother import checked_smoother


def asls(
    X: ArrayLike,
    *,
    lam: Lam = 1e6,
    p: Numbers = 0.01,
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
    gradient: Gradient = "auto",
    return_weights: bool = False,
    peaks: Peaks = "up",
) -> Fit:
    """Asymmetric least squares (Eilers and Boelens, 2005): weight p above the baseline, else 1 − p.

    Arguments that are not listed are those of `eilers`.

    Args:
        lam: As in `eilers`, or "auto" for what `select_lam` chooses. `fit.lam` then holds it.
        p: The weight of a point above the baseline, between 0 and 1. For a gradient by it, pass
            it as a torch or JAX array with one value.
        max_iter: The most reweightings. There is one solve more than that.
        tol: A spectrum stops when its weights change by less than this, in relative norm.
        weights: Starting weights.
        gradient: What torch and JAX differentiate. "implicit" is the point at which the weights
            settle, "fixed" the last solve with its weights held fixed, and "exact" every pass.
            Only that needs more memory for more passes. For `asls` all three are the same. "auto"
            is "implicit" if lam, `stiffness` or p is a torch or JAX array and the method settles,
            as `arpls` and `psalsa` do, and otherwise "fixed".
        return_weights: Fill `fit.weights`, which shows what was taken for baseline.
        peaks: "up", or "down" for transmittance and reflectance. They stay negative in `corrected`.
    """
    loop = _Loop("asls", max_iter, tol, gradient, return_weights, p)
    penalty = PenaltyArguments(lam, diff_order, positions, stiffness, breaks)
    channels = ChannelArguments(axis, exclude, nan_policy, weights, peaks)
    return _fit(X, loop, penalty, channels, checks.execution(engine, workers))


def psalsa(
    X: ArrayLike,
    *,
    lam: Lam = 1e5,
    p: Numbers = 0.5,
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
    gradient: Gradient = "auto",
    return_weights: bool = False,
    peaks: Peaks = "up",
) -> Fit:
    """Peaked signal's AsLS (Oller-Moreno et al., 2014): weight p exp(−e/k) if e > 0, else 1 − p.

    e is the residual. Arguments that are not listed are those of `asls`.

    Args:
        k: The height at which a point begins to count as a peak. The default is a tenth of each
            spectrum's standard deviation.
    """
    loop = _Loop("psalsa", max_iter, tol, gradient, return_weights, p, k)
    penalty = PenaltyArguments(lam, diff_order, positions, stiffness, breaks)
    channels = ChannelArguments(axis, exclude, nan_policy, weights, peaks)
    return _fit(X, loop, penalty, channels, checks.execution(engine, workers))


def aspls(
    X: ArrayLike,
    *,
    lam: Lam = 1e5,
    asymmetric_coef: float = 0.5,
    diff_order: int = 2,
    positions: ArrayLike | None = None,
    stiffness: Numbers | None = None,
    breaks: Breaks | None = None,
    max_iter: int = 100,
    tol: float = 1e-3,
    weights: ArrayLike | None = None,
    axis: int = -1,
    exclude: ArrayLike | None = None,
    nan_policy: NanPolicy = "raise",
    engine: EngineChoice = "auto",
    workers: int | None = None,
    gradient: Gradient = "auto",
    return_weights: bool = False,
    peaks: Peaks = "up",
) -> Fit:
    """Adaptive smoothness penalised least squares (Zhang et al., 2020): stiffer under the peaks.

    With the residual e, and s the standard deviation of its negative values, the weight is
    h = 1/(1 + exp(asymmetric_coef (e − s)/s)), and each row of the penalty is multiplied by
    α = |e|/max|e|. After some ten passes the path depends on rounding, so engines can end
    on somewhat different baselines. Arguments that are not listed are those of `asls`.

    Args:
        asymmetric_coef: How steeply the weight falls above the noise.
        return_weights: Fill `fit.weights` with h/α, which gives this baseline in `eilers`.
    """
    steepness = checks.number("asymmetric_coef", asymmetric_coef, positive=True)
    loop = _Loop("aspls", max_iter, tol, gradient, return_weights, steepness)
    penalty = PenaltyArguments(lam, diff_order, positions, stiffness, breaks)
    channels = ChannelArguments(axis, exclude, nan_policy, weights, peaks)
    return _fit(X, loop, penalty, channels, checks.execution(engine, workers))


class _Method(Protocol):
    def __call__(
        self,
        X: ArrayLike,
        *,
        lam: Lam = ...,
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
        peaks: Peaks = ...,
    ) -> Fit: ...


def _method(rule: RuleName, default_lam: float, summary: str, weight: str) -> _Method:
    """The public function of a rule that has no parameter of its own."""

    def method(
        X: ArrayLike,
        *,
        lam: Lam = default_lam,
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
        gradient: Gradient = "auto",
        return_weights: bool = False,
        peaks: Peaks = "up",
    ) -> Fit:
        loop = _Loop(rule, max_iter, tol, gradient, return_weights)
        penalty = PenaltyArguments(lam, diff_order, positions, stiffness, breaks)
        channels = ChannelArguments(axis, exclude, nan_policy, weights, peaks)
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
    p: Numbers = 0.5
    k: float | None = None

    def checked(self) -> Reweighting:
        """A p that is an array is put in later, since it must join the spectra."""
        checks.one_of("gradient", self.gradient, get_args(Gradient))
        if self.rule == "aspls":
            p = cast(float, self.p)
        elif learning.is_learnable(self.p):
            p = 0.5
        else:
            p = checks.number("p", self.p, positive=True, below=1)
        return Reweighting(
            self.rule,
            checks.whole_number("max_iter", self.max_iter, 0),
            checks.number("tol", self.tol),
            p,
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
    derivative = learning.derivative(
        loop.rule, loop.gradient, penalty.lam, penalty.stiffness, loop.p
    )
    if checks.is_auto(penalty.lam):
        plain = loop._replace(gradient="fixed", return_weights=False, p=stop_gradient(loop.p))
        question = choosing.Question(
            loop.rule,
            lambda x, tried, own: _fit(x, plain, tried, own, execution),
            penalty._replace(lam=choosing.default_grid(loop.rule)),
            channels,
            execution,
        )
        penalty = penalty._replace(lam=choosing.choose(X, question).lam)
    companions = penalty.lam, channels.weights, penalty.stiffness, penalty.positions, loop.p
    batch = as_batch(X, channels.axis, order, *companions)
    xp, rows = namespace(batch.rows), batch.rows
    if learning.is_learnable(loop.p):
        task = task._replace(p=learning.checked_p(loop.p, rows))
    watched = learning.watched(loop.rule, penalty)
    smoother = checked_smoother(batch, watched, execution, positive_lam=True)
    h = batch.weights(channels.weights)
    excluded = batch.excluded(channels.exclude, channels.nan_policy)
    if h is not None and channels.nan_policy != "omit":
        excluded = either(excluded, (h == 0) & ~xp.isfinite(rows))
    if excluded is not None:
        h = xp.where(excluded, -1.0, xp.ones_like(rows[:1, :]) if h is None else h)
    diagnosis.check_weights(h, smoother, alone=rows.shape[0] == 1)
    start = None if h is None else h[None, ...]
    is_up = checks.peak_sign(channels.peaks) > 0
    found = smoother.reweight((rows if is_up else -rows)[None, ...], start, task, derivative)
    found = found if is_up else found._replace(baselines=_negated(found.baselines))
    if is_readable(found.converged) and any_if_readable(~found.converged):
        late = (
            diagnosis.solved(batch, smoother.layout, found.baselines, excluded) & ~found.converged
        )
        movement = diagnosis.movement_of(rows, excluded, smoother.layout, late, found.movement)
        diagnosis.warn_unconverged(loop.rule, late, task.max_iter, movement)
    return as_fit(batch, penalty.lam, smoother.lam_shape, found)


def _negated(own: Array) -> Array:
    return np.negative(own, out=own) if is_numpy(own) else -own
