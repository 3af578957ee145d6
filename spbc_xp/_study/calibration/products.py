"""The cross products of treated spectra, formed once for every training set and every regression.

With few spectra they are those of the rows, and a solution has a value for each row. With many,
they are those of the channels, so that time and memory grow only linearly with the spectra.
The axes are b treatments, s training sets, t targets, and d values of a solution.
"""

from __future__ import annotations

import abc
import functools

import numpy as np

from ..._base.arrays import namespace
from ..._base.arrays.operations import matmul, vecdot, zeros
from ..._base.arrays.transfer import as_indices, move_to
from ..._base.protocols import Array
from ..._mathematics.linalg import magnitude
from .folds import FoldedTargets, TrainingSets


class Products(abc.ABC):
    """Of the spectra `x`, (b, m, n), each centred within its training set."""

    is_by_rows: bool
    design: Array  # (b, m, d): less its mean in a set, this turns a solution into predictions
    sides: Array  # (b or 1, s, t, d): the right-hand sides of the least-squares equations

    def __init__(self, x: Array, problem: FoldedTargets, sets: TrainingSets) -> None:
        xp = namespace(x)
        self.problem, self.sets = problem, sets
        extremes = [extreme(x, axis=(1, 2), keepdims=True) for extreme in (xp.min, xp.max)]
        self._unit = magnitude(xp.concat(extremes, axis=1), axis=1)
        self._x = x * (1 / self._unit)
        self._origin = matmul(move_to(np.full((1, x.shape[1]), 1 / x.shape[1]), x), self._x)
        self._x -= self._origin
        self.trace = xp.sum(vecdot(self._x, self._x), axis=1)
        self._flags = sets.members[:, problem.folds]
        self.sizes = self._flags.sum(axis=1)
        self._shares = move_to(self._flags / self.sizes[:, None], x)
        self._x_means = matmul(self._shares, self._x)
        y_means = self._flags @ problem.y / self.sizes[:, None]
        self.y_means = move_to(y_means, x)
        self.y = move_to((problem.y.T - y_means[..., None]) * self._flags[:, None, :], x)

    @abc.abstractmethod
    def matrix(self, index: int) -> tuple[Array, Array]:
        """One set's (b, e, e) products, and its sides, without the values that it leaves at 0."""

    def padded(self, index: int, solutions: Array) -> Array:
        """From e values to d."""
        return solutions

    @abc.abstractmethod
    def times(self, vectors: Array) -> Array:
        """Each set's products with its own (b, s, t, d) vectors, which are centred like `sides`."""

    def _by_channel(self, solutions: Array) -> Array:
        return solutions

    @functools.cached_property
    def design_means(self) -> Array:
        return matmul(self._shares, self.design)

    def linear_model(self, solutions: Array) -> tuple[Array, Array]:
        """Coefficients and intercepts in the units of x, from (b, regressions, sets, t, d)."""
        count, w = solutions.shape[2], self._by_channel(solutions)
        means = (self._origin + self._x_means[:, :count, :])[:, None, :, None, :]
        return w / self._unit[..., None, None], self.y_means[:count, :] - vecdot(w, means)


class _OfRows(Products):
    is_by_rows = True

    def __init__(self, x: Array, problem: FoldedTargets, sets: TrainingSets) -> None:
        super().__init__(x, problem, sets)
        self.design, self.sides = matmul(self._x, self._x.mT), self.y[None, ...]
        self._used = move_to(self._flags[:, None, :].astype(float), x)

    def matrix(self, index: int) -> tuple[Array, Array]:
        xp, rows = namespace(self._x), as_indices(np.flatnonzero(self._flags[index]), self._x)
        gram = xp.take(xp.take(self.design, rows, axis=1), rows, axis=2)
        gram = gram - xp.mean(gram, axis=1, keepdims=True)
        gram = gram - xp.mean(gram, axis=2, keepdims=True)
        return gram, xp.take(self.sides[:, index, ...], rows, axis=2)

    def padded(self, index: int, solutions: Array) -> Array:
        xp, flags = namespace(solutions), self._flags[index]
        with_zero = xp.concat([zeros((*solutions.shape[:-1], 1), solutions), solutions], axis=-1)
        return xp.take(with_zero, as_indices(flags.cumsum() * flags, solutions), axis=-1)

    def times(self, vectors: Array) -> Array:
        return self._centred(each_times(vectors, self.design), slice(None))

    def _centred(self, vectors: Array, sets: slice) -> Array:
        means = vecdot(vectors, self._shares[sets, None, :])[..., None]
        return (vectors - means) * self._used[sets, ...]

    def _by_channel(self, solutions: Array) -> Array:
        sets = slice(solutions.shape[2])
        return each_times(self._centred(solutions, sets), self._x)


class _OfChannels(Products):
    is_by_rows = False

    def __init__(self, x: Array, problem: FoldedTargets, sets: TrainingSets) -> None:
        super().__init__(x, problem, sets)
        self.design, self.sides = self._x, each_times(self.y[None, ...], self._x)
        parts = (self._x[:, rows, :] for rows in problem.slices)
        self._moments = [matmul(part.mT, part) for part in parts]
        self._members = move_to(sets.members.astype(float), x)[:, None, :]
        self._totals = self._x_means * move_to(self.sizes[:, None], x)

    def matrix(self, index: int) -> tuple[Array, Array]:
        members = np.flatnonzero(self.sets.members[index])
        total = -self._totals[:, index, :, None] * self._x_means[:, index, None, :]
        for f in members:
            total += self._moments[f]
        return total, self.sides[:, index, ...]

    def times(self, vectors: Array) -> Array:
        means, totals = self._x_means[:, :, None, :], self._totals[:, :, None, :]
        result = -vecdot(vectors, means)[..., None] * totals
        xp, (b, *_, d) = namespace(vectors), vectors.shape
        columns = xp.reshape(vectors, (b, -1, d)).mT  # BLAS is quicker with the large factor first
        for f, moment in enumerate(self._moments):
            image = xp.reshape(matmul(moment, columns).mT, vectors.shape)
            result = result + image * self._members[..., f : f + 1]
        return result


def products_of(x: Array, problem: FoldedTargets, sets: TrainingSets) -> Products:
    return (_OfRows if x.shape[1] <= x.shape[2] else _OfChannels)(x, problem, sets)


def each_times(vectors: Array, matrices: Array) -> Array:
    """(b or 1, …, d) times (b, d, e), in one product for each treatment."""
    xp, (b, *others, d) = namespace(vectors), vectors.shape
    found = matmul(xp.reshape(vectors, (b, -1, d)), matrices)
    return xp.reshape(found, (matrices.shape[0], *others, matrices.shape[2]))
