"""Seeded partitions of the rows that keep groups together. They are drawn on the host."""

from __future__ import annotations

import numpy as np

from .._base.arrays import to_numpy
from .._inputs import checks

CALIBRATION, TUNING, VALIDATION = range(3)


def group_codes(groups: object, m: int, needed: np.ndarray | bool = True) -> np.ndarray:
    if groups is None:
        return np.arange(m)
    labels = to_numpy(checks.as_array("groups", groups))
    if labels.shape not in ((m,), (m, 1)):
        raise ValueError(f"groups has shape {labels.shape}: give a label for each of {m} spectra")
    labels = labels.ravel()
    lacking = np.flatnonzero(np.array([checks.is_missing(label) for label in labels]) & needed)
    if lacking.size:
        raise ValueError(
            f"groups is missing for {lacking.size} spectra, first in row {lacking[0]}: "
            "give each a label, which may be its own"
        )
    codes: dict[object, int] = {}
    return np.array([codes.setdefault(label, len(codes)) for label in labels.tolist()])


def partition(
    groups: np.ndarray, fractions: tuple[float, ...], count: int, rng: np.random.Generator
) -> np.ndarray:
    """(count, m) part numbers. Each part gets at least one group."""
    _, codes, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    order = np.argsort(rng.random((count, sizes.size)), axis=1)
    middles = (sizes[order].cumsum(axis=1) - sizes[order] / 2) / groups.size
    shuffled_parts, cut = np.zeros_like(order), np.zeros((count, 1), int)
    for i, edge in enumerate(np.cumsum(fractions)[:-1]):
        room = sizes.size - (len(fractions) - 1 - i)
        cut = np.clip((middles < edge).sum(axis=1, keepdims=True), cut + 1, room)
        shuffled_parts += np.arange(sizes.size) >= cut
    return np.take_along_axis(shuffled_parts, np.argsort(order, axis=1), axis=1)[:, codes]


def stratified(
    groups: np.ndarray, classes: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Part numbers. Largest first, each group goes where its classes are scarcest."""
    codes = np.unique(groups, return_inverse=True)[1]
    table = np.zeros((codes.max() + 1, classes.max() + 1))
    np.add.at(table, (codes, classes), 1 / np.bincount(classes)[classes])
    sizes, order = np.bincount(codes), rng.permutation(len(table))
    parts, shares, rows = 0 * sizes, np.zeros((count, table.shape[1])), np.zeros(count)
    for group in order[np.argsort(-sizes[order], kind="stable")]:
        parts[group] = part = np.lexsort([rows, (shares @ table[group]).round(12)])[0]
        shares[part] += table[group]
        rows[part] += sizes[group]
    return np.asarray(parts[codes])
