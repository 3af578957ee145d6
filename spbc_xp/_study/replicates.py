"""Noticing replicates, which validate one another unless they are grouped."""

from __future__ import annotations

import hashlib

import numpy as np

from .._base.arrays import namespace, to_numpy
from .._base.messages import warn
from .._base.operations import unstacked
from .._base.options import Message, Option
from .._base.products import matmul, vecdot
from .._base.protocols import Array
from .._base.transfer import as_indices
from .._methods.eilers import eilers
from .._methods.linalg import magnitude
from .._methods.scatter import snv

_MOST_ROWS_ASKED = 200
_MOST_REPLICATES = 12
_LEAST_SAMPLES = 5
_LEAST_CHANNELS = 20
#: How much further than its replicates a spectrum's next neighbour is, where targets cannot tell.
_JUMP = 4.0
#: How much likelier to be the nearest a row with the same target is, than one with the next value.
_ODDS = 4.0


def remarks_on_replicates(x: Array, y: np.ndarray) -> list[str]:
    """Warns too. `y` is (m, t), and may hold NaN."""
    if x.shape[0] < 2 * _LEAST_SAMPLES:
        return []
    # Replicates may differ most in scale and baseline, so their bands are compared too.
    has_bands = x.shape[1] >= _LEAST_CHANNELS
    if not (any(map(_repeats_evenly, y.T)) or _alike(x, y) or (has_bands and _alike(_bands(x), y))):
        return []
    remark = Message(
        "Many rows look like replicates of one sample. They will validate one another, and "
        "flatter the error: pass ",
        Option("groups, with", "--groups, with a column that has", "groups"),
        " a label for each sample",
    )
    warn(remark)
    return [f"{remark}."]


def _repeats_evenly(y: np.ndarray) -> bool:
    """Whether most values occur equally often, which rounding would not bring about."""
    counts = np.unique(y[~np.isnan(y)], return_counts=True)[1]
    usual = np.bincount(counts, minlength=1).argmax()
    is_even = counts.size >= 2 * _LEAST_SAMPLES and np.mean(counts == usual) >= 0.8
    return bool(is_even and 1 < usual <= _MOST_REPLICATES)


def _alike(x: Array, y: np.ndarray) -> bool:
    asked = np.sort(np.random.default_rng(0).permutation(x.shape[0])[:_MOST_ROWS_ASKED])
    distances = _squared_distances(x, asked)
    is_copy = distances.min(axis=1) == 0
    pairs = asked[~is_copy], distances.argmin(axis=1)[~is_copy]
    share_targets = any(_share_targets(column, *pairs) for column in y.T)
    return bool(is_copy.mean() >= 1 / 3 or share_targets or _cluster(distances))


def _bands(x: Array) -> Array:
    """Without noise, baseline or scale."""
    lam = max(1.0, (x.shape[1] / 1000) ** 4)
    fine, broad = unstacked(eilers(x, lam=[lam, 1e3 * lam]).baseline)
    return snv(fine - broad)


def _squared_distances(x: Array, asked: np.ndarray) -> np.ndarray:
    xp, x = namespace(x), x / magnitude(x)
    x = x - xp.mean(x, axis=0)
    sizes = to_numpy(vecdot(x, x))
    products = to_numpy(matmul(xp.take(x, as_indices(asked, x), axis=0), x.T))
    rounding = 100 * float(xp.finfo(x.dtype).eps) * sizes.mean()
    distances: np.ndarray = sizes[asked, None] + sizes - 2 * products
    distances[distances <= rounding] = 0
    distances[np.arange(asked.size), asked] = np.inf
    return distances


def _share_targets(y: np.ndarray, asked: np.ndarray, nearest: np.ndarray) -> bool:
    """Whether the nearest spectrum often has the very same target.

    If targets are only rounded, a row with the next value is about as likely to be the nearest.
    A few classes or grades, with many rows each, do not count.
    """
    values, ranks, counts = np.unique(y, return_inverse=True, return_counts=True)
    counts, known = counts[np.isfinite(values)], ~np.isnan(y[asked]) & ~np.isnan(y[nearest])
    if counts.size < _LEAST_SAMPLES:
        return False
    if counts.max() > _MOST_REPLICATES * (1 if counts.size < 2 * _LEAST_SAMPLES else 4):
        return False
    own = ranks[asked[known]]
    apart, beside = np.abs(own - ranks[nearest[known]]), np.convolve(counts, [1, 0, 1], "same")
    same, next_value = np.sum(apart == 0), np.sum(apart == 1) + 1
    is_likelier = same * beside[own].sum() >= _ODDS * next_value * (counts[own] - 1).sum()
    return bool(is_likelier and same >= max(7, own.size / 8))


def _cluster(distances: np.ndarray) -> bool:
    """Whether most spectra have a few neighbours that are far nearer than all the others."""
    count = min(_MOST_REPLICATES, distances.shape[1] // _LEAST_SAMPLES)
    nearest = np.sort(distances, axis=1)[:, :count]
    jumps = nearest[:, 1:] > _JUMP**2 * nearest[:, :-1]
    return bool(jumps.mean(axis=0).max() >= 0.8)


def groups_of_copies(x: Array) -> np.ndarray:
    """For each row, the first with the very same spectrum."""
    first: dict[bytes, int] = {}
    digests = (hashlib.sha256(row.tobytes()).digest() for row in to_numpy(x))
    return np.array([first.setdefault(digest, i) for i, digest in enumerate(digests)])
