"""AsLS and its kin, with the names and defaults of pybaselines 1.2."""

from __future__ import annotations

from typing import Any, Protocol

from .._base.arrays import Array, namespace, needs_derivative_rules, quietly, stop_gradient
from .._base.memory import check_sweep_fits
from .._kernels.contract import Reweight
from .._smoothing.smoother import reweight, smooth
from . import checks, diagnosis, reweighting
from .batch import as_batch, either
from .result import Fit, as_fit


def asls(
    X: Array,
    *,
    lam: Any = 1e6,
    p: float = 0.01,
    diff_order: int = 2,
    max_iter: int = 50,
    tol: float = 1e-3,
    weights: Any = None,
    axis: int = -1,
    exclude: Any = None,
    nan_policy: str = "raise",
    engine: str = "auto",
    workers: int | None = None,
    gradient: str = "fixed",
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
    """
    shared = axis, exclude, nan_policy, engine, workers, gradient
    return _fit("asls", X, lam, diff_order, max_iter, tol, weights, *shared, p=p)


def psalsa(
    X: Array,
    *,
    lam: Any = 1e5,
    p: float = 0.5,
    k: float | None = None,
    diff_order: int = 2,
    max_iter: int = 50,
    tol: float = 1e-3,
    weights: Any = None,
    axis: int = -1,
    exclude: Any = None,
    nan_policy: str = "raise",
    engine: str = "auto",
    workers: int | None = None,
    gradient: str = "fixed",
) -> Fit:
    """Peaked signal's AsLS (Oller-Moreno et al., 2014): weight p exp(−e/k) if e > 0, else 1 − p.

    e is the residual. Arguments that are not listed are those of `asls`.

    Args:
        k: The height at which a point begins to count as a peak. The default is a tenth of each
            spectrum's standard deviation.
    """
    shared = axis, exclude, nan_policy, engine, workers, gradient
    return _fit("psalsa", X, lam, diff_order, max_iter, tol, weights, *shared, p=p, k=k)


class _Method(Protocol):
    def __call__(
        self, X: Array, *, lam: Any = ..., diff_order: int = ..., max_iter: int = ...,
        tol: float = ..., weights: Any = ..., axis: int = ..., exclude: Any = ...,
        nan_policy: str = ..., engine: str = ..., workers: int | None = ..., gradient: str = ...,
    ) -> Fit: ...  # fmt: skip


def _method(rule: str, default_lam: float, summary: str, weight: str) -> _Method:
    """The public function of a rule that has no parameter of its own."""

    def method(
        X: Array, *, lam: Any = default_lam, diff_order: int = 2, max_iter: int = 50,
        tol: float = 1e-3, weights: Any = None, axis: int = -1, exclude: Any = None,
        nan_policy: str = "raise", engine: str = "auto", workers: int | None = None,
        gradient: str = "fixed",
    ) -> Fit:  # fmt: skip
        shared = axis, exclude, nan_policy, engine, workers, gradient
        return _fit(rule, X, lam, diff_order, max_iter, tol, weights, *shared)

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


def _fit(
    rule: str, X: Array, lam: Any, diff_order: int, max_iter: int, tol: float, weights: Any,
    axis: int, exclude: Any, nan_policy: str, engine: str, workers: int | None, gradient: str,
    p: float = 0.5, k: float | None = None,
) -> Fit:  # fmt: skip
    order, chosen = checks.difference_order(diff_order), checks.engine_choice(engine, workers)
    checks.one_of("gradient", gradient, ("fixed", "exact"))
    task = Reweight(
        rule,
        order,
        checks.whole_number("max_iter", max_iter, 0),
        checks.number("tol", tol),
        checks.number("p", p, positive=True, below=1),
        0.0 if k is None else checks.number("k", k, positive=True),
        workers=chosen.workers,
    )
    batch = as_batch(X, axis, order, lam, weights)
    xp, rows = namespace(batch.rows), batch.rows
    lams, lam_shape = checks.lam_values(lam, rows, positive=True)
    check_sweep_fits(rows, lams.shape[0])
    h, excluded = batch.weights(weights), batch.excluded(exclude, nan_policy)
    if h is not None:
        excluded = either(excluded, (h == 0) & ~xp.isfinite(rows))
    if excluded is not None:
        h = xp.where(excluded, -1.0, xp.ones_like(rows[:1, :]) if h is None else h)
    diagnosis.check_weights(h, lams, order, chosen, alone=rows.shape[0] == 1)
    x, start = rows[None, ...], None if h is None else h[None, ...]

    with quietly(rows):
        if not needs_derivative_rules(x, start, lams):
            z, passes, converged = reweight(x, start, lams, task, chosen)
        elif gradient == "exact":
            z, passes, converged = reweighting.loop(x, start, lams, task, chosen, True)
        else:
            frozen = stop_gradient(x), stop_gradient(start), stop_gradient(lams)
            last, passes, converged = reweight(*frozen, task._replace(return_weights=True), chosen)
            if start is not None:
                # Starting weights matter only to a spectrum that never replaced them.
                last = xp.where((passes[..., None] == 1) & (start >= 0), start, last)
            z = smooth(x, last, lams, order, chosen)
    finite = diagnosis.solved(batch, z, excluded)
    diagnosis.warn_unconverged(rule, finite & ~converged, task.max_iter)
    return as_fit(batch, lam_shape, z, passes, converged & finite)
