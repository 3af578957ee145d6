"""Choosing lam from one sweep."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.arrays import Array, move_to, namespace, quietly, stop_gradient, to_numpy, widened
from .._base.messages import warn
from .._methods import checks
from .._methods.batch import as_batch
from .._methods.catalogue import UNSUPERVISED, check_options
from .._methods.eilers import fixed_weights
from .._methods.result import Fit
from . import criteria

_VALUES_AT_ONCE = 2**21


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
    grid: Array
    scores: Array
    criterion: str


def select_lam(
    X: Array,
    method: str | Callable[..., Fit] = "arpls",
    *,
    lam: Any = None,
    criterion: str | None = None,
    **options: Any,
) -> LamSelection:
    """Choose one lam for a batch of spectra. It warns if the choice is at an end of the grid.

    Args:
        method: An unsupervised method, or its name. For the supervised ones use `evaluate`.
        lam: The grid. The default is every half decade from 10 to 1e10, or from 0.01 for `eilers`.
        criterion: For `eilers`, "gcv" (the default) or "reml"; both aim at removing noise. The
            reweighted methods have "baseline", which aims at the baseline.
        **options: Further arguments of the method.
    """
    name = getattr(method, "__name__", method)
    if name not in UNSUPERVISED:
        raise ValueError(
            f"method must be one of {', '.join(UNSUPERVISED)}; got {name!r}. "
            "For a supervised method, let evaluate choose lam by how well it predicts"
        )
    name = str(name)
    check_options(name, options)
    allowed = ("gcv", "reml") if name == "eilers" else ("baseline",)
    criterion = criterion or allowed[0]
    checks.one_of("criterion", criterion, allowed)
    if lam is None:
        lam = 10 ** np.arange(-2 if name == "eilers" else 1, 10.1, 0.5)
    grid = np.unique(checks.lam_values(lam, np.ones((1, 1)), positive=True)[0])
    if grid.size < 2:
        raise ValueError("lam must hold at least two different values to choose from")

    scores = _mean_scores(X, name, grid, criterion, options)
    best = int(np.argmin(scores))
    if best in (0, grid.size - 1):
        warn(f"the best lam, {grid[best]:g}, is at an end of the grid: widen lam to be sure of it")
    return LamSelection(float(grid[best]), grid, scores, criterion)


def _mean_scores(
    X: Array, name: str, grid: Array, criterion: str, options: dict[str, Any]
) -> Array:
    order = checks.difference_order(options.get("diff_order", 2))
    batch = as_batch(stop_gradient(X), options.pop("axis", -1), order)
    xp, (m, n) = namespace(batch.rows), batch.rows.shape
    masking = options.pop("exclude", None), options.pop("nan_policy", "raise")
    given, excluded = options.pop("weights", None), batch.excluded(*masking)
    weights, h = batch.weights(given), fixed_weights(batch, given, *masking)
    batch.refuse_non_finite(None if h is None else h == 0)

    step, parts = max(1, _VALUES_AT_ONCE // (grid.size * n)), []
    step = -(-step // 32) * 32 if step > 1 else 1  # whole blocks of the kernels
    for first in range(0, m, step):
        rows = slice(first, min(first + step, m))
        x = batch.rows[rows, :]
        start, left_out, own = (
            v if v is None or v.shape[0] == 1 else v[rows, :] for v in (weights, excluded, h)
        )
        x = widened(x) if name == "eilers" else x
        with warnings.catch_warnings(), quietly(x):
            warnings.filterwarnings("ignore", ".*did not converge")  # usual at a grid's ends
            z = UNSUPERVISED[name](x, lam=grid, weights=start, exclude=left_out, **options).baseline
            if name == "eilers":
                own = xp.ones_like(x[:1, :]) if own is None else move_to(own, x)
                scores = getattr(criteria, criterion)(x, z, own, move_to(grid, x), order)
            else:
                scores = criteria.baseline(x, z, left_out, move_to(np.log10(grid), x))
        parts.append(to_numpy(scores).astype(float))
    table = np.hstack(parts)
    usable = np.isfinite(table).all(axis=0)
    if not usable.any():
        raise ValueError(
            "X has no spectrum that can guide the choice of lam: all are constant or too short"
        )
    return table[:, usable].mean(axis=1)
