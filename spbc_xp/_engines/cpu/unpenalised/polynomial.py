"""Polynomial baselines, a piece at a time."""

from __future__ import annotations

import math
import sys

import numpy as np

from ...._base.protocols import Array
from ...._mathematics import polynomial, reweighting
from ...._mathematics.unpenalised import Polynomial
from ..jit import REGISTER_BYTES, inlined
from . import vectors
from .rows import FIRST_FREE, PLACES, VALUES, WEIGHTS, WIDTH, Piece, Status, extremes, load, store

_CENTRED, _CUT, _MASKED, _FIRST_FIT = range(FIRST_FREE, FIRST_FREE + 4)
# These have an entry for each polynomial. A scale of 0 marks a basis as incomplete.
_COEFFICIENTS, _CHANGES, _SCALES = range(_FIRST_FIT + 1, _FIRST_FIT + 4)
# The basis, the one without the peaks, and a table of overlaps take a row for each polynomial.
_BASIS = _SCALES + 1
_EPS = sys.float_info.epsilon
_PRECISION = reweighting.precision("float64", "float64")
#: The lanes that a refit takes at once. With AVX2, three sums of the full width would spill.
_LANES_AT_ONCE = WIDTH if REGISTER_BYTES == 64 else WIDTH // 2


def room(task: Polynomial, n: int) -> tuple[int, int, int]:
    """The number of rows, and the channels that they need before and after the n of a piece."""
    count = task.order + 1
    return _overlaps(count) + count, 0, 0


@inlined
def _overlaps(count: int) -> int:
    """The table's first row. A sweep may read two rows past a basis."""
    return _BASIS + 2 * count + 2


@inlined
def _weight(piece: Piece, row: int, i: int) -> Array:
    h = load(piece, row, i)
    positive: Array = vectors.where(h > 0, h, 0)
    return positive


@inlined
def _product(piece: Piece, weights: int, first: int, second: int) -> float:
    total = piece.zero
    for i in range(0, piece.stop, WIDTH):
        total = total + _weight(piece, weights, i) * load(piece, first, i) * load(piece, second, i)
    return float(vectors.total(total))


@inlined
def _subtract(piece: Piece, weights: int, row: int, earlier: int) -> float:
    """Take one polynomial's share out of another. Returns the sum of squares of what is left."""
    share, squares = _product(piece, weights, row, earlier), piece.zero
    for i in range(0, piece.stop, WIDTH):
        left = load(piece, row, i) - share * load(piece, earlier, i)
        squares = squares + _weight(piece, weights, i) * left * left
        store(piece, row, i, left)
    return float(vectors.total(squares))


@inlined
def _make_basis(piece: Piece, weights: int, basis: int, count: int) -> None:
    """A polynomial that is not independent is all zeros. The row after the last is overwritten."""
    squares = piece.zero
    for i in range(0, piece.stop, WIDTH):
        store(piece, basis, i, vectors.ones_like(piece.zero))
        squares = squares + _weight(piece, weights, i)
    for row in range(basis, basis + count):
        before = after = vectors.total(squares)
        for _ in range(polynomial.ROUNDS):
            for earlier in range(basis, row):
                after = _subtract(piece, weights, row, earlier)
            if 4 * after > before:  # no digit was lost
                break
        factor = 1 / math.sqrt(after) if polynomial.is_independent(before, after, _EPS) else 0.0
        piece.rows[_SCALES, basis - _BASIS], squares = factor, piece.zero
        for i in range(0, piece.stop, WIDTH):
            unit = factor * load(piece, row, i)
            following = unit * load(piece, _CENTRED, i)
            squares = squares + _weight(piece, weights, i) * following * following
            store(piece, row, i, unit)
            store(piece, row + 1, i, following)


@inlined
def _is_complete(piece: Piece, basis: int) -> bool:
    return bool(piece.rows[_SCALES, basis - _BASIS] > 0)


@inlined
def _tabulate_overlaps(piece: Piece, basis: int, count: int) -> None:
    """The sums of products of the polynomials, without weights, which give a baseline's norm."""
    table = piece.rows[_overlaps(count) :]
    for j in range(count):
        for k in range(j + 1):
            total = piece.zero
            for i in range(0, piece.stop, WIDTH):
                product = load(piece, basis + j, i) * load(piece, basis + k, i)
                total = total + vectors.where(load(piece, WEIGHTS, i) >= 0, product, 0)
            table[j, k] = table[k, j] = vectors.total(total)


@inlined
def _leading(piece: Piece, basis: int) -> tuple[float, float, float]:
    """The constant and the next two coefficients, which a sweep keeps in registers.

    Those beyond the order stay 0, and the rows that they multiply are finite.
    """
    c = piece.rows[_COEFFICIENTS]
    return c[0] * piece.rows[basis, 0], c[1], c[2]


@inlined
def _value(
    piece: Piece, first: tuple[float, float, float], basis: int, count: int, i: int
) -> Array:
    z = first[0] + first[1] * load(piece, basis + 1, i) + first[2] * load(piece, basis + 2, i)
    for j in range(len(first), count):
        z = z + piece.rows[_COEFFICIENTS, np.uintp(j)] * load(piece, basis + j, i)
    value: Array = z
    return value


@inlined
def _cut_and_sum(
    piece: Piece, lane: int, source: int, weights: int, basis: int, count: int, allowance: float
) -> tuple[Array, Array, Array]:
    """Three sums fit in the registers of this sweep. Those beyond the order are not used."""
    first = second = third = piece.zero
    leading = _leading(piece, basis)
    for whole in range(0, piece.stop, WIDTH):
        i = whole + lane
        z = _value(piece, leading, basis, count, i)
        y = polynomial.cut_off(vectors, load(piece, source, i), z, allowance)
        weighted = _weight(piece, weights, i) * y
        first, second = first + weighted, second + weighted * load(piece, basis + 1, i)
        third = third + weighted * load(piece, basis + 2, i)
        store(piece, _CUT, i, y)
    return first, second, third


@inlined
def _refit(
    piece: Piece, source: int, weights: int, basis: int, count: int, allowance: float
) -> None:
    """Cut the source off above the baseline, and fit what is left."""
    zero = vectors.zeros(piece.rows, _LANES_AT_ONCE)
    part = Piece(piece.rows, 0, piece.stop, False, False, zero, piece.segments, 0, piece.interrupt)
    first = second = third = zero
    # Adding the halves is the first step of a total, so the bits are those of the full width.
    for lane in range(0, WIDTH, _LANES_AT_ONCE):
        found = _cut_and_sum(part, lane, source, weights, basis, count, allowance)
        first, second, third = first + found[0], second + found[1], third + found[2]
    sums = vectors.total(first) * piece.rows[basis, 0], vectors.total(second), vectors.total(third)
    for j in range(count):
        coefficient = sums[j] if j < len(sums) else _product(piece, weights, _CUT, basis + j)
        piece.rows[_CHANGES, j] = coefficient - piece.rows[_COEFFICIENTS, j]
        piece.rows[_COEFFICIENTS, j] = coefficient


@inlined
def _deviation(piece: Piece, weights: int, basis: int, count: int, channels: float) -> float:
    total, squares, leading = piece.zero, piece.zero, _leading(piece, basis)
    for i in range(0, piece.stop, WIDTH):
        e = load(piece, _CUT, i) - _value(piece, leading, basis, count, i)
        e = vectors.where(load(piece, weights, i) >= 0, e, 0)
        total, squares = total + e, squares + e * e
    mean = vectors.total(total) / channels
    return math.sqrt(max(vectors.total(squares) / channels - mean * mean, 0.0))


@inlined
def _movement(piece: Piece, count: int, level: float, channels: float) -> tuple[float, float]:
    """The root mean squares of the baseline's last change, and of the baseline before it.

    `level` is what the scaling took from the first coefficient.
    """
    new, change, changes, sizes = piece.rows[_COEFFICIENTS], piece.rows[_CHANGES], 0.0, 0.0
    for j in range(count):
        for k in range(count):
            overlap = piece.rows[_overlaps(count) + j, k]
            changes += overlap * change[j] * change[k]
            first = new[j] - change[j] + level * (j == 0)
            second = new[k] - change[k] + level * (k == 0)
            sizes += overlap * first * second
    return math.sqrt(max(changes, 0.0) / channels), math.sqrt(max(sizes, 0.0) / channels)


@inlined
def fit(piece: Piece, task: Polynomial) -> Status:
    zero, count, basis, weights = piece.zero, task.order + 1, _BASIS, WEIGHTS
    if not piece.is_like_last:
        first, last = piece.rows[PLACES, 0], piece.rows[PLACES, piece.stop - 1]
        for i in range(0, piece.stop, WIDTH):
            store(piece, _CENTRED, i, polynomial.centred(load(piece, PLACES, i), first, last))
        _make_basis(piece, weights, basis, count)
    if not _is_complete(piece, basis):
        return Status(0, False)
    lowest, highest = extremes(piece, VALUES)
    scaling = reweighting.scaling(vectors, zero + lowest, zero + highest, _PRECISION)
    counted = zero
    for i in range(0, piece.stop, WIDTH):
        included, y = load(piece, weights, i) >= 0, load(piece, VALUES, i)
        store(piece, VALUES, i, vectors.where(included, reweighting.scaled(y, scaling), 0))
        counted = vectors.where(included, counted + 1, counted)
    channels = vectors.total(counted)

    for j in range(count):
        piece.rows[_COEFFICIENTS, j] = 0
    _refit(piece, VALUES, weights, basis, count, math.inf)
    deviation = _deviation(piece, weights, basis, count, channels)
    if task.masks_peaks and task.max_iter:
        leading = _leading(piece, basis)
        for i in range(0, piece.stop, WIDTH):
            z, h = _value(piece, leading, basis, count, i), load(piece, weights, i)
            is_peak = polynomial.is_peak(load(piece, VALUES, i), z, deviation)
            store(piece, _MASKED, i, vectors.where(is_peak & (h > 0), 0, h))
            store(piece, _FIRST_FIT, i, z)
        _make_basis(piece, _MASKED, basis + count, count)
        if _is_complete(piece, basis + count):
            weights, basis = _MASKED, basis + count
            for j in range(count):
                piece.rows[_COEFFICIENTS, j] = _product(piece, weights, _FIRST_FIT, basis + j)

    has_new_basis = task.masks_peaks or not piece.is_like_last
    if has_new_basis and task.max_iter and not task.watches_deviation:
        _tabulate_overlaps(piece, basis, count)
    passes, is_settled = 1, task.max_iter == 0
    level = vectors.get(scaling.offset * scaling.factor, 0) / piece.rows[basis, 0]
    while passes <= task.max_iter and not (is_settled or vectors.is_set(piece.interrupt)):
        source = VALUES if task.uses_original else _CUT
        _refit(piece, source, weights, basis, count, task.num_std * deviation)
        passes += 1
        if task.watches_deviation:
            size = _deviation(piece, weights, basis, count, channels)
            change, deviation = abs(size - deviation), size
        else:
            change, size = _movement(piece, count, level, channels)
        is_settled = bool(polynomial.is_settled(change, size, task.tol, _EPS))
    leading = _leading(piece, basis)
    for i in range(0, piece.stop, WIDTH):
        z = _value(piece, leading, basis, count, i)
        store(piece, VALUES, i, reweighting.restored(z, scaling))
    return Status(passes, is_settled)
