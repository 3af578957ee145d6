"""One target of a calibration: how it is predicted, and how well."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._steps.step import Steps

#: In the intervals, a row that is not trusted counts for at most so many usual errors.
_MOST_ERRORS = 3.0


class Member(NamedTuple):
    treatment: Steps
    weight: float
    coefficients: np.ndarray  # for its features, and already times the weight


class Suspect(NamedTuple):
    row: int  # of X
    id: str  # empty if it has none
    name: str  # as the summary calls it
    reason: str


class Adjustment(NamedTuple):
    """Predictions become offset + slope × prediction, and have this error."""

    offset: float
    slope: float
    error: float
    freedom: int  # the degrees of freedom with which the error is known
    standards: int
    suspects: tuple[str, ...]  # the names of standards that were too far off to count


class Target(NamedTuple):
    """All in its own units. Version 1 of the file had none of the fields that have defaults."""

    name: str
    members: tuple[Member, ...]
    intercept: float
    components: int  # of PLS, if the bank was narrowed, and otherwise 0
    rows: np.ndarray  # of X. The next five have a value for each
    groups: np.ndarray
    measured: np.ndarray
    held_out: np.ndarray  # as predicted by a calibration that never saw the row's fold
    by_rivals: np.ndarray  # (2, rows): the same for plain PLS, and for the mean
    trust: np.ndarray | float = 1.0  # how much of the row's error counts
    suspects: tuple[Suspect, ...] | None = None
    adjustment: Adjustment | None = None

    @property
    def samples(self) -> int:
        """Replicates share their group and their reference value."""
        return int(np.unique(np.column_stack([self.groups, self.measured]), axis=0).shape[0])

    @property
    def sound(self) -> np.ndarray:
        """The reference values of the rows that count in full."""
        return self.measured.compress(np.broadcast_to(self.trust, self.measured.shape) == 1)

    @property
    def promised(self) -> float:
        """The error on which the intervals rest."""
        return self.adjustment.error if self.adjustment else root_mean_square(self.bounded_misses)

    @property
    def freedom(self) -> int:
        """The degrees of freedom with which that is known."""
        return self.adjustment.freedom if self.adjustment else self.samples - 1

    @property
    def bounded_misses(self) -> np.ndarray:
        """The size of each held-out error. New samples may be bad too, so a bad row still tells."""
        sizes = np.abs(self.held_out - self.measured)
        most = _MOST_ERRORS * root_mean_square(self.trust * sizes)
        return np.asarray(np.minimum(sizes, np.where(np.less(self.trust, 1), most, np.inf)))

    def rmse(self, predicted: np.ndarray | None = None, rows: np.ndarray | None = None) -> float:
        """Of the cross-validation, in all rows or in those that are flagged."""
        misses = (self.held_out if predicted is None else predicted) - self.measured
        return root_mean_square(misses if rows is None else misses[rows])

    def half_width(self, level: float) -> float:
        from scipy.special import stdtrit

        return self.promised * float(stdtrit(self.freedom, (1 + level) / 2))

    @property
    def beats_the_mean(self) -> bool:
        ours, means = (self.trust * (v - self.measured) for v in (self.held_out, self.by_rivals[1]))
        return is_clear_gain(ours, means, self.groups)


def root_mean_square(values: np.ndarray) -> float:
    """Without squares, which could overflow."""
    return float(np.hypot.reduce(np.abs(values)) / np.sqrt(values.size))


def is_clear_gain(ours: np.ndarray, theirs: np.ndarray, groups: np.ndarray) -> bool:
    """Of each row's errors. A small gain counts only if it is twice its standard error."""
    spread = root_mean_square(theirs)
    codes = np.unique(groups, return_inverse=True)[1]
    gains = np.bincount(codes, (theirs / spread) ** 2 - (ours / spread) ** 2)
    is_steady = gains.mean() > 2 * gains.std(ddof=1) / np.sqrt(gains.size)
    return bool(root_mean_square(ours) < (0.97 if is_steady else 0.8) * spread)
