"""Fitting a batch at the values of a grid, and scoring each fit."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ..._base.arrays import namespace, quietly, stop_gradient, to_numpy, widened
from ..._base.arrays.memory import values_at_once
from ..._base.arrays.transfer import as_indices, move_to
from ..._base.messages import ignoring
from ..._base.protocols import Array, ArrayLike
from ..._inputs import checks
from ..._inputs.arguments import ChannelArguments, PenaltyArguments, SmootherName
from ..._inputs.batch import as_batch
from ..._inputs.layout import layout_of
from ..._mathematics.linalg import magnitude
from ..._mathematics.problem import Execution
from ..eilers import fixed_weights
from ..result import Fit
from ..smoother import penalty_of
from . import criteria, noise

Criterion: TypeAlias = Literal["gcv", "reml", "baseline"]
#: The method, with all its other arguments fixed.
Run: TypeAlias = Callable[[Array, PenaltyArguments, ChannelArguments], Fit]

_VALUES_AT_ONCE = 2**21


class LamSearch(NamedTuple):
    """The lam of the penalty is the grid."""

    method: SmootherName
    run: Run
    penalty: PenaltyArguments
    channels: ChannelArguments
    execution: Execution
    criterion: Criterion = "baseline"


def spread_through(count: int, most: int = 256) -> np.ndarray:
    """The indices of an even sample."""
    return np.unique(np.linspace(0, count - 1, most).astype(int))


class _Rows(NamedTuple):
    """Each (m or 1, n), except that the stiffness may have one channel."""

    x: Array
    weights: Array | None
    excluded: Array | None
    stiffness: Array | None

    def picked(self, rows: slice | np.ndarray) -> _Rows:
        def of(values: Array) -> Array:
            if isinstance(rows, slice):
                return values[rows, :]
            return namespace(values).take(values, as_indices(rows, values), axis=0)

        return _Rows(of(self.x), *(v if v is None or v.shape[0] == 1 else of(v) for v in self[1:]))


class GridScorer:
    """Checked spectra, on which the method is run a few at a time."""

    def __init__(self, X: ArrayLike, search: LamSearch) -> None:
        self.search, penalty, channels = search, search.penalty, search.channels
        self.order = checks.difference_order(penalty.diff_order)
        self.batch = batch = as_batch(stop_gradient(X), channels.axis, self.order)
        self.rows = _Rows(
            batch.rows,
            batch.weights(stop_gradient(channels.weights)),
            batch.excluded(channels.exclude, channels.nan_policy),
            batch.stiffness(stop_gradient(penalty.stiffness)),
        )
        h = fixed_weights(batch, self.rows.weights, self.rows.excluded)
        batch.refuse_non_finite(None if h is None else h == 0)
        self.like = widened(batch.rows[:1, :]) if search.method == "eilers" else batch.rows
        self.positions = batch.labels.positions(penalty.positions)
        self.layout = layout_of(self.like, self.order, self.positions, penalty.breaks)
        self.sign, self.unit = checks.peak_sign(channels.peaks, X), _unit(batch.rows)

    def has_correlated_noise(self) -> bool:
        m, n = self.rows.x.shape
        some = self.rows.picked(spread_through(m, min(32, 3 + _VALUES_AT_ONCE // (8 * n))))
        xp, h = namespace(some.x), fixed_weights(self.batch, some.weights, some.excluded)
        x = self.layout.in_order(some.x if h is None else xp.where(h > 0, some.x, np.nan))
        return noise.is_correlated(to_numpy(x))

    def table(self, grid: np.ndarray) -> np.ndarray:
        """The (g, m) scores."""
        (m, n), budget = self.rows.x.shape, values_at_once(_VALUES_AT_ONCE, self.like)
        step = max(1, budget // (grid.size * n))
        step = -(-step // 32) * 32 if step >= 16 else step  # whole blocks of the kernels
        # The baseline criterion compares neighbours in the grid, but needs less memory for each.
        at_once = max(1, budget // 4 // (min(step, m) * n))
        at_once = grid.size if self.search.criterion == "baseline" else at_once
        table = np.empty((grid.size, m))
        for first, low in itertools.product(range(0, m, step), range(0, grid.size, at_once)):
            rows, lams = slice(first, min(first + step, m)), slice(low, low + at_once)
            with quietly(self.like):
                scores = self._scores(self.rows.picked(rows), grid[lams], lams.stop >= grid.size)
            table[lams, rows] = to_numpy(scores)
        return table

    def gaps(self, rows: np.ndarray, lam: float, others: np.ndarray) -> np.ndarray:
        """How many noise levels the baselines at the other values lie from those at lam."""
        with quietly(self.like):
            x, z = map(to_numpy, self._swept(self.rows.picked(rows), np.r_[lam, others]))
            squares = np.where(np.isfinite(x), (z[1:] - z[0]) ** 2, 0).sum(axis=-1)
            gaps = np.sqrt(squares / np.isfinite(x).sum(axis=-1)) / noise.level(x)
        return np.asarray(np.median(gaps, axis=1))

    def as_stiffness(self, factors: np.ndarray) -> np.ndarray:
        given = 1.0 if self.rows.stiffness is None else to_numpy(self.rows.stiffness)
        values = (factors[:, None] * given).reshape(*self.batch.shape, -1)
        return np.asarray(np.moveaxis(values, -1, self.batch.axis))

    def _swept(self, rows: _Rows, lam: np.ndarray) -> tuple[Array, Array]:
        """The spectra, NaN where excluded, and their baselines: in order, with the peaks up."""
        x = move_to(rows.x, self.like)
        x = x if self.sign > 0 else -x
        penalty = self.search.penalty._replace(
            lam=lam, positions=self.positions, stiffness=rows.stiffness
        )
        channels = ChannelArguments(-1, rows.excluded, "raise", rows.weights)
        with ignoring("did not converge"):  # usual at a grid's ends
            z: Array = self.search.run(x, penalty, channels).baseline
        x = x if rows.excluded is None else namespace(x).where(rows.excluded, np.nan, x)
        x, z = self.layout.in_order(x), self.layout.in_order(z)
        return (x, z) if self.unit == 1 else (x / self.unit, z / self.unit)

    def _scores(self, rows: _Rows, lam: np.ndarray, is_stiffest: bool) -> Array:
        search, (x, z) = self.search, self._swept(rows, lam)
        stiffness = None if rows.stiffness is None else move_to(rows.stiffness, x)
        penalty = penalty_of(self.order, move_to(lam, x), self.layout, stiffness)
        if search.criterion == "baseline":
            has_gaps = rows.excluded is not None or rows.weights is not None
            log_lam, prices = move_to(np.log10(lam), x), criteria.prices_for(search.method)
            return criteria.baseline(x, z, has_gaps, penalty, log_lam, prices)
        h = fixed_weights(self.batch, rows.weights, rows.excluded)
        h = namespace(x).ones_like(x[:1, :]) if h is None else self.layout.in_order(move_to(h, x))
        if search.criterion == "gcv":
            return criteria.gcv(x, z, h, penalty)
        return criteria.reml(x, z, h, penalty, search.execution, is_stiffest)


def _unit(rows: Array) -> float:
    """1, unless the squares of the spectra could overflow or vanish."""
    xp, some = namespace(rows), rows[:: max(1, rows.shape[0] // 64), :]
    size = float(magnitude(xp.where(xp.isfinite(some), some, 0.0))[0, 0])
    limit = 1e9 if rows.dtype == xp.float32 else 1e100
    return 1.0 if 1 / limit < size < limit else size
