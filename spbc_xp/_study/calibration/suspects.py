"""Rows that stand apart from the others, and how far to trust each.

Every limit rests on the four fifths of the rows that are nearest, so a bad row cannot stretch it.
A row that would outweigh the others keeps its place, but is trusted so little that it pulls no
harder than an ordinary one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.protocols import Array
from ..row_names import RowNames, row_names
from .classifier import Classifier
from .novelty import places_among, shape_distances
from .target import Suspect, Target, root_mean_square

REFERENCE, SPECTRUM, CLASS = "reference value", "spectrum", "class"
_BULK = 0.8
#: The root mean square of the smallest four fifths of normal errors, in deviations.
_RMS_OF_BULK = 0.66
_DEVIATIONS = 5.0
#: A row would decide if its squared error were this share of what all rows should have together.
_DECISIVE_SHARE = 0.5
#: What is then to be left of its error, and what may be, in usual errors.
_PULL, _FIRM = 0.3, 2.0
#: A value so many times further out than that is doubted before anything is fitted.
_GROSS = 3.0
#: Of a spectrum's distance, over that of the bulk: to be suspect, or to be blamed for a miss.
_WILD, _ODD = 4.5, 3.0
#: So many samples that are far from the bulk, but near one another, are not wild.
_COMPANY = 4
#: Errors below this share of the spread of the references harm nobody.
_LEAST_LIMIT = 0.02


class Misses(NamedTuple):
    """Each row's error, and the sizes beyond which it is suspect and would decide."""

    sizes: np.ndarray
    limits: np.ndarray
    decisive: np.ndarray
    usual: float

    @property
    def are_suspect(self) -> np.ndarray:
        return self.sizes > self.limits

    def after(self, trust: np.ndarray) -> Misses:
        """What this trust in the spectra leaves of them. A wild one is allowed little error."""
        limits, decisive = (np.where(trust < 1, _FIRM * self.usual, v) for v in self[1:3])
        return Misses(trust * self.sizes, limits, decisive, self.usual)

    def revised(self, trust: np.ndarray | float = 1.0) -> np.ndarray:
        """The trust to fit with next, after a fit with this one.

        The worst rows go first, since they spoil the predictions of others. A row is let go only
        well within its limit, or one at the limit would come and go.
        """
        worst = np.max(trust * self.sizes * (self.sizes > self.decisive))
        to_hold = np.maximum(self.decisive, worst / 2)
        is_held = self.sizes > np.where(np.less(trust, 1), 0.75 * self.limits, to_hold)
        return np.where(is_held, _PULL * self.usual / np.where(is_held, self.sizes, 1.0), 1.0)

    def confirm(self, trust: np.ndarray) -> bool:
        """Whether it held the right rows, and firmly enough."""
        is_held = self.revised(trust) < 1
        is_firm = (trust * self.sizes <= _FIRM * self.usual)[is_held].all()
        return bool(is_firm and (is_held == (trust < 1)).all())


def misses_of(
    predicted: np.ndarray, measured: np.ndarray, samples: int, least_error: float = 0.0
) -> Misses:
    from scipy.special import stdtrit

    sizes = np.abs(predicted - measured)
    rough = root_mean_square(np.sort(sizes)[: max(1, int(_BULK * sizes.size))]) / _RMS_OF_BULK
    error = max(root_mean_square(sizes[sizes <= _DEVIATIONS * rough]), least_error)
    # Few samples say little of the error, unless it is known beforehand.
    deviations = _DEVIATIONS if least_error else max(_DEVIATIONS, stdtrit(samples, 1 - 1e-4))
    low, high = np.quantile(measured, [0.5 - _BULK / 2, 0.5 + _BULK / 2], method="nearest")
    # Errors grow with the value, as in a series of dilutions. So a row has more room if both its
    # spectrum and its reference value put it beyond the bulk.
    nearer = np.minimum(predicted, measured) - high, low - np.maximum(predicted, measured)
    limits = max(deviations * error, _LEAST_LIMIT * (high - low)) + np.maximum(np.max(nearer, 0), 0)
    if np.unique(measured[sizes <= limits]).size < 2 and not least_error:
        limits = np.full(sizes.size, np.inf)  # all that there is to learn lies in the other rows
    decisive = np.maximum(limits, error * np.sqrt(_DECISIVE_SHARE * sizes.size))
    return Misses(sizes, limits, decisive, error)


def trust_in_values(y: np.ndarray) -> np.ndarray:
    """A first guess, from y alone. It saves a round, and among few rows nothing else would show."""
    misses = misses_of(np.full(y.size, np.median(y)), y, y.size)
    return misses._replace(decisive=_GROSS * misses.decisive).revised()


def misses_in(target: Target) -> Misses:
    found = misses_of(target.held_out, target.measured, target.samples)
    if not target.components:
        return found
    # The user's own treatment may be at fault, as it is if plain PLS gets a row right.
    by_pls = np.abs(target.by_rivals[0] - target.measured)
    return found._replace(sizes=np.minimum(found.sizes, by_pls))


class Remoteness(NamedTuple):
    """How far each spectrum lies from the middle, over the distance within which the bulk lies."""

    distances: np.ndarray
    shapes: np.ndarray | float = 0.0
    has_company: np.ndarray | bool = False  # as the samples of a second product have
    excuses: np.ndarray | float = 0.0  # how far its target would put it

    @classmethod
    def of(cls, x: Array, groups: np.ndarray) -> Remoteness:
        from scipy.spatial import KDTree

        places = places_among(x, np.unique(groups).size, _BULK)
        distances = np.maximum(np.linalg.norm(places[:, :-1], axis=1), places[:, -1])
        far, has_company = np.flatnonzero(distances > _ODD), np.zeros(groups.size, bool)
        samples = far[np.unique(groups[far], return_index=True)[1]]
        if samples.size >= _COMPANY:
            apart = KDTree(places[samples]).query(places[far], [_COMPANY])[0][:, 0]
            has_company[far] = apart < distances[far] / 2
        return cls(distances, shape_distances(x, _BULK), has_company)

    def given_values(self, y: np.ndarray) -> Remoteness:
        """A high standard has a spectrum to match."""
        away = np.abs(y - np.median(y))
        return self._replace(excuses=away / max(np.quantile(away, _BULK), 1e-6 * away.max()))

    def given_classes(self, codes: np.ndarray) -> Remoteness:
        """And so has a rare class."""
        classes = (self.distances[codes == code] for code in range(codes.max() + 1))
        usual = np.array([np.quantile(own, 0.5, method="lower") for own in classes])
        return self._replace(excuses=usual[codes])

    @property
    def trust(self) -> np.ndarray:
        is_far = self.distances > np.maximum(_WILD, _ODD * self.excuses)
        is_wild = is_far & np.logical_not(self.has_company)
        return np.where(is_wild, _WILD / np.maximum(self.distances, _WILD), 1.0) ** 2


def named(
    rows: np.ndarray, is_off: np.ndarray, spectra: Remoteness, reason: str, names: RowNames
) -> tuple[Suspect, ...]:
    """`is_off` flags the rows that were predicted badly, so that their target excuses nothing."""
    is_odd = (spectra.distances > _ODD) | (spectra.shapes > _WILD)
    is_wild = (spectra.trust < 1) | (is_off & is_odd)
    return tuple(
        Suspect(row, names.ids[row], names.names[row], SPECTRUM if is_wild[i] else reason)
        for i, row in enumerate(rows.tolist())
        if is_wild[i] or is_off[i]
    )


def suspects_of(target: Target, spectra: Remoteness, names: RowNames) -> tuple[Suspect, ...]:
    """Among them is every row that does not count in full."""
    is_off = misses_in(target).are_suspect | (target.trust < 1)
    return named(target.rows, is_off, spectra, REFERENCE, names)


def suspects_in(judged: Target | Classifier) -> tuple[Suspect, ...]:
    """Version 1 of the file has none, but it has the errors that show the reference values."""
    if judged.suspects is not None or isinstance(judged, Classifier):
        return judged.suspects or ()
    names = row_names({}, int(judged.rows.max()) + 1)
    return suspects_of(judged, Remoteness(np.zeros(judged.rows.size)), names)
