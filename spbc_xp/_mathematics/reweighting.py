"""What a reweighting loop computes between its solves. Every engine runs or compiles this.

An engine adds up the `_terms` over the channels that take part, and hands the sums back. The
functions may use operators and `Arithmetic`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.protocols import Arithmetic, Array, Selecting, Value


class Precision(NamedTuple):
    stored: float  # the relative rounding of the spectra
    solve: float  # what a solve may add, relative to their range
    smallest: float  # a range that can still be inverted


def precision(stored: str, computed: str) -> Precision:
    """From the names of two dtypes."""
    coarse, fine = np.finfo(stored), np.finfo(computed)
    return Precision(float(coarse.eps), 4 * float(fine.eps) ** 0.85, float(fine.smallest_normal))


class LoopSettings(NamedTuple):
    max_iter: Value
    tol: Value
    p: Value
    k: Value


class Scaling(NamedTuple):
    """Puts a spectrum between 0 and 1, so that neither its units nor its offset cost any digits."""

    offset: Array
    scale: Array
    factor: Array
    rounding: Array  # a scaled residual no larger than this says nothing


class SpectrumSums(NamedTuple):
    channels: Array
    total: Array
    squares: Array
    magnitude: Array  # of the spectrum with its offset


class ResidualSums(NamedTuple):
    negatives: Array
    total: Array  # of the negative residuals, like the next
    squares: Array
    significant: Array  # how many residuals are more than rounding


class WeightSums(NamedTuple):
    change: Array
    size: Array


class Statistics(NamedTuple):
    """What a weight rule may know of one spectrum after one solve."""

    t: Array  # the pass, counted from 1
    mean: Array  # of the negative residuals
    std: Array  # of the negative residuals, with ddof 1
    total: Array  # of the negative residuals' magnitudes
    p: Array
    k: Array


class Stopping(NamedTuple):
    """How a rule knows that it is done."""

    needs_negatives: bool  # the rule uses their statistics, and stops with fewer than two
    watches_residual: bool = False  # instead of the change of the weights


class Evidence(NamedTuple):
    """All that the stop test looks at."""

    t: Array
    level: Array  # of the baseline, at any channel of each piece, summed
    spectrum: SpectrumSums
    residual: ResidualSums
    weights: WeightSums


class Verdict(NamedTuple):
    goes_on: Array
    converged: Array
    failed: Array


def scaling(xp: Selecting, lowest: Array, highest: Array, precision: Precision) -> Scaling:
    """Shifted by one of its own values, a constant spectrum is exactly 0."""
    span = highest - lowest
    scale = xp.where(span > precision.smallest, span, 1.0)
    factor = 1 / scale
    largest = xp.where(highest > -lowest, highest, -lowest)
    return Scaling(lowest, scale, factor, precision.stored * largest * factor + precision.solve)


def scaled(x: Array, scaling: Scaling) -> Array:
    return (x - scaling.offset) * scaling.factor


def restored(z: Array, scaling: Scaling) -> Array:
    return z * scaling.scale + scaling.offset


def spectrum_terms(xp: Arithmetic, y: Array, included: Array, scaling: Scaling) -> SpectrumSums:
    """`y` is the scaled spectrum."""
    kept = xp.where(included, y, 0.0)
    magnitude = xp.where(included, xp.abs(y + scaling.offset * scaling.factor), 0.0)
    return SpectrumSums(xp.where(included, xp.ones_like(y), 0.0), kept, kept * kept, magnitude)


def residual_terms(xp: Arithmetic, e: Array, scaling: Scaling) -> ResidualSums:
    """A residual of 0 or NaN counts for nothing, so either can mark an excluded channel."""
    one, is_negative = xp.ones_like(e), e < 0
    negative = xp.where(is_negative, e, 0.0)
    significant = xp.where(xp.abs(e) > scaling.rounding, one, 0.0)
    return ResidualSums(xp.where(is_negative, one, 0.0), negative, negative * negative, significant)


def weight_terms(before: Array, after: Array) -> WeightSums:
    change = after - before
    return WeightSums(change * change, before * before)


def adapted(xp: Arithmetic, h: Array, e: Array, largest: Array, precision: Precision) -> Array:
    """asPLS multiplies each row of the penalty by |e|/max|e|. Dividing the weight does the same."""
    share = xp.abs(e) * (1 / xp.where(largest > precision.solve, largest, precision.solve))
    least = precision.solve / 16
    return h / xp.where(share > least, share, least)


def is_anchored(order: int, first: Array, last: Array) -> Array:
    """Whether new weights leave a piece solvable. If not, it keeps its old ones.

    With the piece's different positions numbered, these are the outermost with a positive weight.
    """
    is_wide: Array = last - first >= order - 1
    return is_wide


def unless_tied(xp: Arithmetic, e: Array, old: Array, new: Array, precision: Precision) -> Array:
    """A piece with two weighted points runs through both. Rounding must not decide their side."""
    return xp.where(xp.abs(e) <= precision.solve, old, new)


def unless_stuck(xp: Arithmetic, residual: ResidualSums, weights: WeightSums) -> ResidualSums:
    """If every piece has kept its weights, the residuals have nothing more to say."""
    negatives, total, squares, significant = residual
    return ResidualSums(negatives, total, squares, xp.where(weights.change == 0, 0.0, significant))


def first_statistics(
    xp: Arithmetic, spectrum: SpectrumSums, scaling: Scaling, settings: LoopSettings
) -> Statistics:
    """What is known ahead of any solve, which is all that some rules need."""
    one = xp.ones_like(spectrum.total)
    mean = spectrum.total / spectrum.channels
    variance = spectrum.squares / spectrum.channels - mean * mean
    tenth = xp.sqrt(xp.where(variance > 1e-30, variance, 1e-30)) / 10
    given = settings.k * scaling.factor
    k = xp.where(given > 0, xp.where(given > 1e-30, given, 1e-30), tenth)
    return Statistics(one, one, one, one, one * settings.p, k)


def statistics(
    xp: Arithmetic, known: Statistics, t: Array, residual: ResidualSums, precision: Precision
) -> Statistics:
    # With fewer than two negative residuals the loop stops, and any finite values will do.
    enough = residual.negatives > 1
    count, total = xp.where(enough, residual.negatives, 2.0), xp.where(enough, -residual.total, 1.0)
    mean = -total / count
    variance = (residual.squares + total * mean) / (count - 1)
    least = (precision.solve / 4) ** 4
    std = xp.sqrt(xp.where(variance > least, variance, least))
    return Statistics(t, mean, std, total, known.p, known.k)


def verdict(stopping: Stopping, evidence: Evidence, settings: LoopSettings) -> Verdict:
    """The stop test."""
    t, level, spectrum, residual, weights = evidence
    if stopping.watches_residual:
        settled = -residual.total < settings.tol * spectrum.magnitude
    else:
        settled = weights.change < (settings.tol * settings.tol) * weights.size
    if stopping.needs_negatives:
        settled = settled | (residual.negatives < 2)
    settled = settled | (residual.significant == 0)
    # A bad value at weight 0 spares the solve, but not the sum of magnitudes.
    finite = (level + spectrum.magnitude) * 0 == 0
    return Verdict(finite & ~settled & (t <= settings.max_iter), finite & settled, ~finite)
