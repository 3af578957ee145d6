"""Finding the scans of one sample, which would validate one another unless they stay together."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base.arrays import namespace, to_numpy
from .._base.arrays.operations import matmul, unstacked, vecdot
from .._base.arrays.transfer import taken
from .._base.messages import Message, Option
from .._base.protocols import Array
from .._inputs.checks import is_missing
from .._mathematics.linalg import magnitude
from .._methods.eilers import eilers
from .._methods.scatter import snv
from .row_names import OTHER_ID, SAMPLE_ID

#: (2, any) rows that are scans of one sample.
_Pairs: TypeAlias = np.ndarray

_ROWS_AT_ONCE, _DISTANCES_AT_ONCE = 500, 2**22
_MOST_NEIGHBOURS = 128
#: Fewer values than this are classes, whose members share a target without being one sample.
_LEAST_SAMPLES = 5
_LEAST_CHANNELS = 20
#: How much further than its replicates the next spectrum lies: for one row, or for most at once.
_JUMP_ALONE, _JUMP_OF_MOST = 4.0, 2.0
#: How much likelier to be the nearest a row with the same target is, than one with the next value.
_ODDS = 4.0


class Replicates(NamedTuple):
    groups: np.ndarray  # for each row, the first of its sample
    evidence: list[str]

    @property
    def remarks(self) -> list[str]:
        """For a summary."""
        if not self.evidence:
            return []
        return [
            f"Replicates were kept together, as {np.unique(self.groups).size} samples: rows with "
            f"{', or '.join(self.evidence)}."
        ]


def replicates_of(
    x: Array, y: np.ndarray, columns: Mapping[str, np.ndarray], are_classes: bool = False
) -> Replicates:
    """`y` is (m, t), and may hold NaN. `columns` have a value for each row, and may hold IDs.

    Classes come as one column of codes.
    """
    groups, evidence = np.arange(x.shape[0]), list[str]()
    named = (name for name in columns if SAMPLE_ID.fullmatch(name) or OTHER_ID.fullmatch(name))
    kinds = {f"the same {name}": _by_id(name, columns[name], y) for name in named}
    certain = {f"the same {name}" for name in (*filter(SAMPLE_ID.fullmatch, columns), "spectrum")}
    kinds["the same spectrum"] = _sharing(
        [hashlib.sha256(r.tobytes()).digest() for r in to_numpy(x)]
    )
    kinds["the same target and nearly the same spectrum"] = _by_likeness(x, y, are_classes)
    for kind, pairs in kinds.items():
        if are_classes and kind not in certain:
            pairs = _within_classes(pairs, y[:, 0])
        if (groups[pairs[0]] != groups[pairs[1]]).any():
            groups, evidence = _joined(groups, pairs), [*evidence, kind]
    return Replicates(groups, evidence)


def if_not_replicates(groups: np.ndarray, given: object) -> str:
    """The end of a message on too few groups."""
    if given is not None or np.unique(groups).size == groups.size:
        return ""
    return Message(
        ". Replicates count as one group: if these rows are separate samples, pass ",
        Option("groups=range(len(X))", "--groups none", "groups"),
    )


def _joined(groups: np.ndarray, pairs: _Pairs) -> np.ndarray:
    from scipy.sparse import coo_array, csgraph

    ends = np.c_[pairs, [np.arange(groups.size), groups]]
    links = coo_array((np.ones(ends.shape[1]), tuple(ends)), (groups.size,) * 2)
    return np.asarray(_sharing(csgraph.connected_components(links, directed=False)[1].tolist())[1])


def _within_classes(pairs: _Pairs, codes: np.ndarray) -> _Pairs:
    """A class is tight, and has one name, without being one sample."""
    pairs = pairs[:, codes[pairs[0]] == codes[pairs[1]]]
    groups, classes = _joined(np.arange(codes.size), pairs), codes.astype(int)
    is_most = np.bincount(groups)[groups] > np.bincount(classes)[classes] / 2
    return pairs[:, ~is_most[pairs[0]]]


def _sharing(keys: list[object]) -> _Pairs:
    """Each row, with the first that has its key."""
    first: dict[object, int] = {}
    firsts = [
        i if is_missing(key) or key == "" else first.setdefault(key, i)
        for i, key in enumerate(keys)
    ]
    return np.array([range(len(keys)), firsts])


def _by_id(name: str, ids: np.ndarray, y: np.ndarray) -> _Pairs:
    """A name such as "label" or "scan no" may be a sample's too, if the targets go with it."""
    rows, firsts = pairs = _sharing(ids.tolist())
    count = np.unique(firsts).size
    if SAMPLE_ID.fullmatch(name) and count > 2:
        return pairs
    is_id = count >= _LEAST_SAMPLES and not (np.abs(y[rows] - y[firsts]) > 0).any()
    return pairs if is_id else pairs[:, :0]


def _by_likeness(x: Array, y: np.ndarray, are_classes: bool) -> _Pairs:
    """Some rows are asked first, and the others only if those have replicates."""
    m, found = x.shape[0], [np.empty((2, 0), int)]
    y = y / np.asarray(magnitude(np.nan_to_num(y), axis=0))
    at_once = min(_ROWS_AT_ONCE, math.ceil(_DISTANCES_AT_ONCE / m))
    some, *others = np.array_split(np.random.default_rng(0).permutation(m), math.ceil(m / at_once))
    # Replicates may differ most in scale and baseline, so their bands are compared too.
    for view in (x, _bands(x)) if x.shape[1] >= _LEAST_CHANNELS else (x,):
        view = view / magnitude(view)
        view = view - namespace(view).mean(view, axis=0)
        near, clustered = _neighbours(view, some), []
        for target in y.T:
            if not are_classes and _are_samples(target, near):
                found.append(_sharing(target.tolist()))
            elif (pairs := _clusters(target, near)).size:
                found.append(pairs)
                clustered.append(target)
        for rows in others if clustered else ():
            near = _neighbours(view, rows)
            found += [_clusters(target, near) for target in clustered]
    return np.concatenate(found, axis=1)


def _bands(x: Array) -> Array:
    """Without noise, baseline or scale."""
    lam = max(1.0, (x.shape[1] / 1000) ** 4)
    fine, broad = unstacked(eilers(x, lam=[lam, 1e3 * lam]).baseline)
    return snv(fine - broad)


class _Neighbours(NamedTuple):
    """Distances are squared."""

    rows: np.ndarray
    to_all: np.ndarray  # (rows, m), and infinite to the row itself and to its exact copies
    nearest: np.ndarray  # (rows, k), in order, like the next
    distances: np.ndarray


def _neighbours(x: Array, rows: np.ndarray) -> _Neighbours:
    """Copies are grouped anyway, and say nothing of the other rows."""
    xp, sizes, count = namespace(x), to_numpy(vecdot(x, x)), min(_MOST_NEIGHBOURS, x.shape[0] - 1)
    products = to_numpy(matmul(taken(x, rows, 0), x.T))
    to_all = sizes[rows, None] + sizes - 2 * products
    to_all[to_all <= 100 * float(xp.finfo(x.dtype).eps) * sizes.mean()] = np.inf
    to_all[np.arange(rows.size), rows] = np.inf
    nearest = np.argpartition(to_all, count - 1, axis=1)[:, :count]
    distances = np.take_along_axis(to_all, nearest, axis=1)
    nearest = np.take_along_axis(nearest, distances.argsort(axis=1), axis=1)
    return _Neighbours(rows, to_all, nearest, np.sort(distances, axis=1))


def _are_samples(y: np.ndarray, near: _Neighbours) -> bool:
    """Whether the rows that share a target are, as a rule, one another's neighbours."""
    values, ranks = np.unique(y, return_inverse=True)
    is_counted = np.isfinite(near.to_all) & ~np.isnan(y) & ~np.isnan(y[near.rows, None])
    apart = np.where(is_counted, np.abs(ranks - ranks[near.rows, None]), -1)
    mates, different = np.sum(apart == 0, axis=1), np.isfinite(values).sum()
    is_tied = mates > 0
    if different < _LEAST_SAMPLES or is_tied.sum() < 4:
        return False
    by_distance = np.take_along_axis(apart, near.nearest, axis=1)[is_tied]
    is_in_reach = np.arange(by_distance.shape[1]) < mates[is_tied, None]
    if np.mean(by_distance == 0, axis=1, where=is_in_reach).mean() >= 0.9:
        return True
    # If targets are only rounded, or set by design, a row with the next value is about as near.
    same, next_value = np.sum(by_distance[:, 0] == 0), np.sum(by_distance[:, 0] == 1) + 1
    beside = near.to_all[is_tied][apart[is_tied] == 1]
    if different < 2 * _LEAST_SAMPLES or same < 7 or beside.size == 0:
        return False
    is_likelier = same * beside.size >= _ODDS * next_value * mates.sum()
    is_nearer = np.median(near.to_all[apart == 0]) <= np.median(beside) / _JUMP_OF_MOST**2
    return bool(is_likelier and (is_nearer or same >= 0.9 * is_tied.sum()))


def _clusters(y: np.ndarray, near: _Neighbours) -> _Pairs:
    """Rows whose nearest few are far nearer than all others, and have their target."""
    inner, outer = near.distances[:, :-1], near.distances[:, 1:]
    apart = np.maximum.accumulate(np.abs(y[near.nearest] - y[near.rows, None]), axis=1)
    sizes, is_bounded = np.arange(2, inner.shape[1] + 2), np.isfinite(outer)
    # Where most rows lie in small clusters, each scan may also have a reference value of its own.
    ends = (outer > _JUMP_OF_MOST**2 * inner) & (apart[:, :-1] <= np.nanstd(y) / 2)
    ends &= is_bounded & (sizes <= y.size / _LEAST_SAMPLES)
    ends &= ends.any(axis=1).mean() >= 0.8
    # Two or three rows may share a common target by chance.
    tied = np.sum(y == y[near.rows, None], axis=1, keepdims=True)
    is_telling = (tied <= max(8, y.size / 50)) | (sizes > 3)
    strangers = np.where(apart > 0, near.distances, np.inf).min(axis=1)
    is_alone = np.minimum(outer, np.median(strangers)) > _JUMP_ALONE**2 * inner
    ends |= is_bounded & is_alone & is_telling & (apart[:, :-1] == 0)
    rows, places = np.nonzero(np.logical_or.accumulate(ends[:, ::-1], axis=1)[:, ::-1])
    return np.array([near.rows[rows], near.nearest[rows, places]])
