"""Choosing lam from one sweep, for `select_lam` and for lam="auto"."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..._base.arrays import is_traced
from ..._base.messages import warn
from ..._base.options import Message, Option
from ..._base.protocols import ArrayLike
from ..._inputs.lams import lam_grid
from .grid_scorer import Criterion, GridScorer, LamSearch, spread_through

#: Baseline scores that are no further apart than this hardly tell two values of lam apart.
_ALIKE = 0.03


@dataclass(frozen=True, eq=False)
class LamSelection:
    """The outcome of `select_lam`.

    Attributes:
        lam: The value with the lowest score.
        grid: The values tried, in rising order, as a NumPy array.
        scores: The criterion at each of them, averaged over the spectra.
        criterion: "gcv", "reml" or "baseline".
        stiffness: Pass it with `lam` to give each spectrum its own choice. It is a NumPy array that
            broadcasts against X, and includes any `stiffness` that was given.
        rival: A distant value that scores about as well but gives other baselines, or None.
    """

    lam: float
    grid: np.ndarray
    scores: np.ndarray
    criterion: Criterion
    stiffness: np.ndarray | None = field(default=None, repr=False)
    rival: float | None = None


def default_grid(method: str) -> np.ndarray:
    grid: np.ndarray = 10 ** np.arange(-2 if method == "eilers" else 1, 10.1, 0.5)
    return grid


def choose(X: ArrayLike, search: LamSearch) -> LamSelection:
    if is_traced(X):
        raise ValueError(
            "lam cannot be chosen under jit, grad, vmap or compile, where X has no values to read: "
            "call select_lam beforehand, and pass its lam"
        )
    grid = np.unique(lam_grid(search.penalty.lam))
    if grid.size < 2:
        raise ValueError("lam must hold at least two different values to choose from")
    scorer = GridScorer(X, search)
    table = scorer.table(grid)
    usable = np.isfinite(table).all(axis=0)
    if not usable.any():
        raise ValueError(
            "X has no spectrum that can guide the choice of lam: all are constant or too short"
        )
    scores = table[:, usable].mean(axis=1)
    best, rival = int(np.argmin(scores)), None
    if search.criterion != "baseline" and scorer.has_correlated_noise():
        warn(
            "the noise seems correlated between neighbouring channels, as after interpolation or "
            f"smoothing. {search.criterion} takes such noise for signal, so lam = "
            f"{grid[best]:.3g} may be far too small: choose on the raw spectra, or by eye"
        )
    if best in (0, grid.size - 1):
        remedy = Option("widen lam", "give a wider grid after --lam auto", "lam")
        warn(
            Message(
                f"the best lam, {grid[best]:g}, is at an end of the grid: ",
                remedy,
                " to be sure of it",
            )
        )
    if search.criterion == "baseline":
        rival = _rival(scorer, grid, scores, np.flatnonzero(usable))
    own = np.where(usable, np.argmin(table, axis=0), best)
    stiffness = scorer.as_stiffness(grid[own] / grid[best])
    return LamSelection(float(grid[best]), grid, scores, search.criterion, stiffness, rival)


def _rival(
    scorer: GridScorer, grid: np.ndarray, scores: np.ndarray, rows: np.ndarray
) -> float | None:
    """The best of the distant values that score alike. The slopes of the best dip do not count."""
    best, walled = int(np.argmin(scores)), np.r_[np.inf, scores, np.inf]
    is_dip = (scores <= walled[:-2]) & (scores <= walled[2:])
    is_distant = np.abs(np.log10(grid / grid[best])) > np.where(is_dip, 0.99, 1.99)
    (alike,) = np.nonzero(is_distant & (scores <= scores[best] + _ALIKE))
    if alike.size == 0:
        return None
    others = grid[alike[np.argsort(scores[alike])]]
    gaps = scorer.gaps(rows[spread_through(rows.size, 16)], grid[best], others)
    for other, gap in zip(others, gaps, strict=True):
        if gap > 1:
            warn(
                f"lam = {grid[best]:.3g} was chosen, but {other:.3g} scores about as well, and its "
                f"baselines differ by {gap:.3g} times the noise: plot both, and choose by eye"
            )
            return float(other)
    return None
