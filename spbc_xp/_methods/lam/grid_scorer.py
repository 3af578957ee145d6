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
from ..._mathematics.problem import Reweighting
from ..._mathematics.unpenalised import FitOptions
from ..auto_batches import AutoTask, baselines
from ..smoother import smoother_of
from . import criteria, noise

Criterion: TypeAlias = Literal["gcv", "reml", "cp", "baseline"]

_VALUES_AT_ONCE = 2**21


def spread_through(count: int, most: int = 256) -> np.ndarray:
    """The indices of an even sample."""
    return np.unique(np.linspace(0, count - 1, most).astype(int))


class GridScorer:
    """Runs a method on checked spectra, a few at a time. Without a loop, the method is `eilers`."""

    def __init__(
        self, inputs: PenalisedInputs, loop: Reweighting | None, criterion: Criterion | None
    ) -> None:
        batch, h = inputs.batch, inputs.fixed_weights()
        batch.refuse_non_finite(None if h is None else h == 0)
        x = stop_gradient(batch.rows)
        self.like, self.unit = x if loop else widened(x[:1, :]), _unit(x)
        self.inputs = inputs._replace(
            batch=batch._replace(rows=x), layout=inputs.layout.beside(self.like)
        )
        self.loop = loop and loop._replace(p=stop_gradient(loop.p), keeps_weights=False)
        self.noise = None if loop else self._noise()
        self.criterion: Criterion = criterion or (
            "baseline" if loop else "gcv" if self.noise is None else "cp"
        )

    def _noise(self) -> noise.CorrelatedNoise | None:
        m, n = self.inputs.batch.rows.shape
        rows = spread_through(m, min(32, 3 + _VALUES_AT_ONCE // (8 * n)))
        with np.errstate(all="ignore"):
            return noise.correlated_noise(to_numpy(self._upright(self._picked(rows))))

    def sizes(self, rows: np.ndarray) -> np.ndarray:
        """The range of each of these spectra but for its spikes, or 0 if it has no values."""
        with quietly(self.like):
            x = to_numpy(self._upright(self._picked(rows)))
        least = 1e-3 * (np.fmax.reduce(x, axis=1) - np.fmin.reduce(x, axis=1))
        some = np.sort(x[:, :: 1 + x.shape[1] // 128], axis=1)  # with NaN last
        ends = (np.isfinite(some).sum(axis=1, keepdims=True) * [0.05, 0.95]).astype(int)
        low, high = np.take_along_axis(some, ends, axis=1).T
        return np.asarray(np.nan_to_num(np.fmax(high - low, least)), float)

    def table(self, grid: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The scores, (values of the grid, rows)."""
        n, budget = self.inputs.batch.rows.shape[1], values_at_once(_VALUES_AT_ONCE, self.like)
        step = max(1, budget // (grid.size * n))
        step = -(-step // 32) * 32 if step >= 16 else step  # whole blocks of the kernels
        # A loop takes the whole grid at once, so that `auto` runs only once.
        at_once = grid.size if self.loop else max(1, budget // 4 // (min(step, rows.size) * n))
        table = np.empty((grid.size, rows.size))
        for first, low in itertools.product(
            range(0, rows.size, step), range(0, grid.size, at_once)
        ):
            some, lams = slice(first, first + step), slice(low, low + at_once)
            with quietly(self.like):
                scores = self._scores(self._picked(rows[some]), grid[lams], lams.stop >= grid.size)
            table[lams, some] = to_numpy(scores)
        return table

    def _picked(self, rows: np.ndarray) -> PenalisedInputs:
        def of(values: Array | None, dtype: DType = None) -> Array | None:
            if values is None:
                return None
            if values.shape[0] > 1:
                values = namespace(values).take(values, as_indices(rows, values), axis=0)
            return move_to(stop_gradient(values), self.like, dtype)

        whole = self.inputs
        return whole._replace(
            batch=whole.batch._replace(rows=cast(Array, of(whole.batch.rows))),
            stiffness=of(whole.stiffness),
            weights=of(whole.weights),
            excluded=of(whole.excluded, namespace(self.like).bool),
        )

    def _upright(self, some: PenalisedInputs) -> Array:
        """The spectra in order, with the peaks up, in our unit, and NaN where they take no part."""
        x = some.batch.rows * (some.sign / self.unit)
        if (h := some.starting_weights() if self.loop else some.fixed_weights()) is not None:
            x = namespace(x).where(h >= 0 if self.loop else h > 0, x, np.nan)
        return some.layout.in_order(x)

    def _scores(self, some: PenalisedInputs, lam: np.ndarray, is_stiffest: bool) -> Array:
        rows, layout, x = some.batch.rows, some.layout, self._upright(some)
        xp, smoother = namespace(x), smoother_of(some, *lam_values(lam, rows, positive=True))
        h = some.starting_weights() if self.loop else some.fixed_weights()
        weights = None if h is None else h[None, ...]
        if self.loop:
            upright = some.sign * rows[None, ...]
            z = smoother.reweight(upright, weights, self.loop, "fixed").baselines
            task = AutoTask(FitOptions(layout.breaks, omits_missing=True), some.execution)
            reference = baselines(x, None, layout.steps, task)
            return criteria.distance(x, layout.in_order(z) / self.unit, reference)
        z = layout.in_order(smoother.smooth(rows[None, ...], weights=weights)) / self.unit
        h = xp.ones_like(x[:1, :]) if h is None else layout.in_order(h)
        if self.criterion == "reml":
            return criteria.reml(x, z, h, smoother.penalty, some.execution, is_stiffest)
        if self.criterion == "gcv" or self.noise is None:
            return criteria.gcv(x, z, h, smoother.penalty)
        probe = move_to(self.noise.probe(), x) * xp.ones_like(x)
        smoothed = smoother.smooth(layout.as_given(probe)[None, ...], weights=weights)
        kept = xp.sum(h * probe * layout.in_order(smoothed), axis=-1)
        with np.errstate(all="ignore"):
            return criteria.cp(x, z, h, kept * move_to(self.noise.power(to_numpy(x)), x))


def _unit(rows: Array) -> float:
    """1, unless the squares of the spectra could overflow or vanish."""
    xp, some = namespace(rows), rows[:: max(1, rows.shape[0] // 64), :]
    size = float(magnitude(xp.where(xp.isfinite(some), some, 0.0))[0, 0])
    limit = 1e9 if rows.dtype == xp.float32 else 1e100
    return 1.0 if 1 / limit < size < limit else size
