"""Fitting a batch at the values of a grid, and scoring each fit."""

from __future__ import annotations

import itertools
from typing import Literal, TypeAlias, cast

import numpy as np

from ..._base.arrays import namespace, quietly, stop_gradient, to_numpy, widened
from ..._base.arrays.devices import values_at_once
from ..._base.arrays.transfer import as_indices, move_to
from ..._base.protocols import Array, DType
from ..._inputs.lams import lam_values
from ..._inputs.penalised import PenalisedInputs
from ..._mathematics.linalg import magnitude
from ..._mathematics.problem import Penalty, Reweighting
from ..._mathematics.rules import RULES
from ..smoother import smoother_of
from . import criteria, noise

Criterion: TypeAlias = Literal["gcv", "reml", "baseline"]

_VALUES_AT_ONCE = 2**21


def spread_through(count: int, most: int = 256) -> np.ndarray:
    """The indices of an even sample."""
    return np.unique(np.linspace(0, count - 1, most).astype(int))


class GridScorer:
    """Runs a method on checked spectra, a few at a time. Without a loop, the method is `eilers`."""

    def __init__(
        self, inputs: PenalisedInputs, loop: Reweighting | None, criterion: Criterion
    ) -> None:
        batch, h = inputs.batch, inputs.fixed_weights()
        batch.refuse_non_finite(None if h is None else h == 0)
        x = stop_gradient(batch.rows)
        self.like, self.unit = x if loop else widened(x[:1, :]), _unit(x)
        self.inputs = inputs._replace(
            batch=batch._replace(rows=x), layout=inputs.layout.beside(self.like)
        )
        self.loop = loop and loop._replace(p=stop_gradient(loop.p), keeps_weights=False)
        self.criterion = criterion

    def has_correlated_noise(self) -> bool:
        m, n = self.inputs.batch.rows.shape
        some = self._picked(spread_through(m, min(32, 3 + _VALUES_AT_ONCE // (8 * n))))
        x, h = some.batch.rows, some.fixed_weights()
        x = x if h is None else namespace(x).where(h > 0, x, np.nan)
        return noise.is_correlated(to_numpy(some.layout.in_order(x)))

    def table(self, grid: np.ndarray) -> np.ndarray:
        """The (g, m) scores."""
        (m, n), budget = self.inputs.batch.rows.shape, values_at_once(_VALUES_AT_ONCE, self.like)
        step = max(1, budget // (grid.size * n))
        step = -(-step // 32) * 32 if step >= 16 else step  # whole blocks of the kernels
        # The baseline criterion compares neighbours in the grid, but needs less memory for each.
        at_once = grid.size if self.loop else max(1, budget // 4 // (min(step, m) * n))
        table = np.empty((grid.size, m))
        for first, low in itertools.product(range(0, m, step), range(0, grid.size, at_once)):
            rows, lams = slice(first, min(first + step, m)), slice(low, low + at_once)
            with quietly(self.like):
                scores = self._scores(self._picked(rows), grid[lams], lams.stop >= grid.size)
            table[lams, rows] = to_numpy(scores)
        return table

    def gaps(self, rows: np.ndarray, lam: float, others: np.ndarray) -> np.ndarray:
        """How many noise levels the baselines at the other values lie from those at lam."""
        with quietly(self.like):
            x, z = map(to_numpy, self._swept(self._picked(rows), np.r_[lam, others])[:2])
            squares = np.where(np.isfinite(x), (z[1:] - z[0]) ** 2, 0).sum(axis=-1)
            gaps = np.sqrt(squares / np.isfinite(x).sum(axis=-1)) / noise.level(x)
        return np.asarray(np.median(gaps, axis=1))

    def _picked(self, rows: slice | np.ndarray) -> PenalisedInputs:
        def of(values: Array | None, dtype: DType = None) -> Array | None:
            if values is None:
                return None
            if values.shape[0] > 1 and isinstance(rows, slice):
                values = values[rows, :]
            elif values.shape[0] > 1:
                values = namespace(values).take(values, as_indices(rows, values), axis=0)
            return move_to(stop_gradient(values), self.like, dtype)

        whole = self.inputs
        return whole._replace(
            batch=whole.batch._replace(rows=cast(Array, of(whole.batch.rows))),
            stiffness=of(whole.stiffness),
            weights=of(whole.weights),
            excluded=of(whole.excluded, namespace(self.like).bool),
        )

    def _swept(self, some: PenalisedInputs, lam: np.ndarray) -> tuple[Array, Array, Penalty]:
        """The spectra, NaN where excluded, and their baselines: in order, with the peaks up."""
        x = some.batch.rows if some.sign > 0 else -some.batch.rows
        smoother = smoother_of(some, *lam_values(lam, x, positive=True))
        h = some.starting_weights() if self.loop else some.fixed_weights()
        h = None if h is None else h[None, ...]
        if self.loop:
            z = smoother.reweight(x[None, ...], h, self.loop, "fixed").baselines
        else:
            z = smoother.smooth(x[None, ...], weights=h)
        x = x if some.excluded is None else namespace(x).where(some.excluded, np.nan, x)
        x, z = some.layout.in_order(x), some.layout.in_order(z)
        x, z = (x, z) if self.unit == 1 else (x / self.unit, z / self.unit)
        return x, z, smoother.penalty

    def _scores(self, some: PenalisedInputs, lam: np.ndarray, is_stiffest: bool) -> Array:
        (x, z, penalty), h = self._swept(some, lam), some.fixed_weights()
        if self.loop:
            log_lam, prices = move_to(np.log10(lam), x), criteria.prices_for(RULES[self.loop.rule])
            return criteria.baseline(x, z, h is not None, penalty, log_lam, prices)
        h = namespace(x).ones_like(x[:1, :]) if h is None else some.layout.in_order(h)
        if self.criterion == "gcv":
            return criteria.gcv(x, z, h, penalty)
        return criteria.reml(x, z, h, penalty, some.execution, is_stiffest)


def _unit(rows: Array) -> float:
    """1, unless the squares of the spectra could overflow or vanish."""
    xp, some = namespace(rows), rows[:: max(1, rows.shape[0] // 64), :]
    size = float(magnitude(xp.where(xp.isfinite(some), some, 0.0))[0, 0])
    limit = 1e9 if rows.dtype == xp.float32 else 1e100
    return 1.0 if 1 / limit < size < limit else size
