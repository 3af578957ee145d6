"""Choosing lam from one sweep."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, Unpack

import numpy as np

from .._base.arrays import namespace, quietly, stop_gradient, to_numpy, widened
from .._base.devices import on_their_device
from .._base.memory import values_at_once
from .._base.messages import ignoring, warn
from .._base.protocols import Array, ArrayLike
from .._base.transfer import move_to
from .._methods import checks
from .._methods.arguments import Numbers, Options, UnsupervisedName
from .._methods.batch import as_batch
from .._methods.catalogue import UNSUPERVISED, check_options
from .._methods.eilers import fixed_weights
from .._methods.layout import layout_of
from .._methods.linalg import magnitude
from .._methods.result import Fit
from .._methods.smoother import penalty_of
from . import criteria

_VALUES_AT_ONCE = 2**21
Criterion: TypeAlias = Literal["gcv", "reml", "baseline"]


@dataclass(frozen=True, eq=False)
class LamSelection:
    """The outcome of `select_lam`.

    Attributes:
        lam: The value with the lowest score.
        grid: The values tried, in rising order, as a NumPy array.
        scores: The criterion at each of them, averaged over the spectra.
        criterion: "gcv", "reml" or "baseline".
    """

    lam: float
    grid: np.ndarray
    scores: np.ndarray
    criterion: Criterion


@on_their_device
def select_lam(
    X: ArrayLike,
    method: UnsupervisedName | Callable[..., Fit] = "arpls",
    *,
    lam: Numbers | None = None,
    criterion: Criterion | None = None,
    **options: Unpack[Options],
) -> LamSelection:
    """Choose one lam for a batch of spectra. It warns if the choice is at an end of the grid.

    Args:
        method: An unsupervised method, or its name. For the supervised ones use `evaluate`.
        lam: The grid. The default is every half decade from 10 to 1e10, or from 0.01 for `eilers`.
        criterion: For `eilers`, "gcv" (the default) or "reml"; both aim at removing noise. The
            reweighted methods have "baseline", which aims at the baseline.
        **options: Further arguments of the method, such as `positions`. With `stiffness`, the
            choice is of the lam that it multiplies.
    """
    name = getattr(method, "__name__", method)
    if name not in UNSUPERVISED:
        raise ValueError(
            f"method must be one of {', '.join(UNSUPERVISED)}; got {name!r}. "
            "For a supervised method, let evaluate choose lam by how well it predicts"
        )
    name = str(name)
    check_options(name, options)
    allowed: tuple[Criterion, ...] = ("gcv", "reml") if name == "eilers" else ("baseline",)
    criterion = criterion or allowed[0]
    checks.one_of("criterion", criterion, allowed)
    if lam is None:
        lam = 10 ** np.arange(-2 if name == "eilers" else 1, 10.1, 0.5)
    grid = np.unique(checks.lam_grid(lam))
    if grid.size < 2:
        raise ValueError("lam must hold at least two different values to choose from")

    scores = _mean_scores(X, name, grid, criterion, dict(options))
    best = int(np.argmin(scores))
    if best in (0, grid.size - 1):
        warn(f"the best lam, {grid[best]:g}, is at an end of the grid: widen lam to be sure of it")
    return LamSelection(float(grid[best]), grid, scores, criterion)


def _mean_scores(
    X: ArrayLike, name: str, grid: np.ndarray, criterion: Criterion, options: dict[str, Any]
) -> np.ndarray:
    order = checks.difference_order(options.get("diff_order", 2))
    execution = checks.execution(options.get("engine", "auto"), options.get("workers"))
    batch = as_batch(stop_gradient(X), options.pop("axis", -1), order)
    xp, (m, n) = namespace(batch.rows), batch.rows.shape
    excluded = batch.excluded(options.pop("exclude", None), options.pop("nan_policy", "raise"))
    weights = batch.weights(stop_gradient(options.pop("weights", None)))
    stiffness = batch.stiffness(stop_gradient(options.pop("stiffness", None)))
    h = fixed_weights(batch, weights, excluded)
    batch.refuse_non_finite(None if h is None else h == 0)
    like = widened(batch.rows[:1, :]) if name == "eilers" else batch.rows
    options["positions"] = batch.labels.positions(options.get("positions"))
    layout = layout_of(like, order, options["positions"], options.get("breaks"))
    unit = _unit(batch.rows)

    def scores_of(rows: slice, lam: np.ndarray) -> Array:
        x = move_to(batch.rows[rows, :], like)
        start, left_out, stiff, own = (
            v if v is None or v.shape[0] == 1 else v[rows, :]
            for v in (weights, excluded, stiffness, h)
        )
        given = {"weights": start, "exclude": left_out, "stiffness": stiff}
        z = layout.in_order(UNSUPERVISED[name](x, lam=lam, **given, **options).baseline)
        x, stiff = layout.in_order(x), None if stiff is None else move_to(stiff, x)
        x, z = (x, z) if unit == 1 else (x / unit, z / unit)
        penalty = penalty_of(order, move_to(lam, x), layout, stiff)
        if criterion == "baseline":
            left_out = None if left_out is None else layout.in_order(left_out)
            return criteria.baseline(x, z, left_out, penalty, move_to(np.log10(lam), x))
        own = xp.ones_like(x[:1, :]) if own is None else layout.in_order(move_to(own, x))
        if criterion == "gcv":
            return criteria.gcv(x, z, own, penalty)
        return criteria.reml(x, z, own, penalty, execution, lam[-1] == grid[-1])

    budget = values_at_once(_VALUES_AT_ONCE, like)
    step = max(1, budget // (grid.size * n))
    step = -(-step // 32) * 32 if step >= 16 else step  # whole blocks of the kernels
    # The baseline criterion compares neighbours in the grid, but needs less memory for each.
    lams_at_once = (
        grid.size if criterion == "baseline" else max(1, budget // 4 // (min(step, m) * n))
    )
    table = np.empty((grid.size, m))
    for first, low in itertools.product(range(0, m, step), range(0, grid.size, lams_at_once)):
        rows, lams = slice(first, min(first + step, m)), slice(low, low + lams_at_once)
        with ignoring("did not converge"), quietly(like):  # usual at a grid's ends
            table[lams, rows] = to_numpy(scores_of(rows, grid[lams]))
    usable = np.isfinite(table).all(axis=0)
    if not usable.any():
        raise ValueError(
            "X has no spectrum that can guide the choice of lam: all are constant or too short"
        )
    return np.asarray(table[:, usable].mean(axis=1))


def _unit(rows: Array) -> float:
    """1, unless the squares of the spectra could overflow or vanish."""
    xp, some = namespace(rows), rows[:: max(1, rows.shape[0] // 64), :]
    size = float(magnitude(xp.where(xp.isfinite(some), some, 0.0))[0, 0])
    limit = 1e9 if rows.dtype == xp.float32 else 1e100
    return 1.0 if 1 / limit < size < limit else size
