"""Noticing replicates, which validate one another unless they are grouped."""

from __future__ import annotations

import numpy as np

from .._base.arrays import namespace, to_numpy
from .._base.messages import warn
from .._base.products import matmul, vecdot
from .._base.protocols import Array
from .._base.transfer import as_indices
from .._methods.linalg import magnitude
from .._methods.scatter import snv

_MOST_ROWS_ASKED = 200
_MOST_REPLICATES = 12
_LEAST_SAMPLES = 5
#: How much further than its replicates a spectrum's next neighbour is, where targets cannot tell.
_JUMP = 4.0


def remarks_on_replicates(x: Array, y: np.ndarray) -> list[str]:
    """Warns too. `y` is (m, t), and may hold NaN."""
    m = x.shape[0]
    if m < 2 * _LEAST_SAMPLES:
        return []
    asked = np.sort(np.random.default_rng(0).permutation(m)[:_MOST_ROWS_ASKED])
    # Replicates may differ most in scale and baseline, so their shapes are compared too.
    views = [x] if x.shape[1] < 4 else [x, snv(namespace(x).diff(x, axis=1))]
    for view in views:
        distances = _squared_distances(view, asked)
        nearest = distances.argmin(axis=1)
        if any(_share_targets(column, asked, nearest) for column in y.T) or _cluster(distances):
            remark = (
                "Many rows look like replicates of one sample. They will validate one another, "
                "and flatter the error: pass groups, with a label for each sample"
            )
            warn(remark)
            return [f"{remark}."]
    return []


def _squared_distances(x: Array, asked: np.ndarray) -> np.ndarray:
    xp, x = namespace(x), x / magnitude(x)
    x = x - xp.mean(x, axis=0)
    sizes = to_numpy(vecdot(x, x))
    products = to_numpy(matmul(xp.take(x, as_indices(asked, x), axis=0), x.T))
    rounding = 100 * float(xp.finfo(x.dtype).eps) * sizes.mean()
    distances: np.ndarray = np.maximum(sizes[asked, None] + sizes - 2 * products, rounding)
    distances[np.arange(asked.size), asked] = np.inf
    return distances


def _share_targets(y: np.ndarray, asked: np.ndarray, nearest: np.ndarray) -> bool:
    """Whether the nearest spectrum often has the very same target.

    If targets are only rounded, it has the next value about as often. Classes are too few.
    """
    values, ranks = np.unique(y, return_inverse=True)
    known = ~np.isnan(y[asked] + y[nearest])
    if np.isfinite(values).sum() < _LEAST_SAMPLES or not known.any():
        return False
    apart = np.abs(ranks[asked] - ranks[nearest])[known]
    same, next_value = np.mean(apart == 0), np.mean(apart == 1)
    is_few_each = np.isfinite(y).sum() <= 4 * _MOST_REPLICATES * values.size
    return bool(is_few_each and same >= max(1 / 3, 3 * next_value))


def _cluster(distances: np.ndarray) -> bool:
    """Whether most spectra have a few neighbours that are far nearer than all the others."""
    count = min(_MOST_REPLICATES, distances.shape[1] // _LEAST_SAMPLES)
    nearest = np.sort(distances, axis=1)[:, :count]
    jumps = nearest[:, 1:] > _JUMP**2 * nearest[:, :-1]
    return bool(jumps.mean(axis=0).max() >= 0.8)


def identical_rows_joined(x: Array, groups: np.ndarray) -> np.ndarray:
    """Codes of groups under which copies of one spectrum stay together."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    first: dict[int, int] = {}
    originals = [first.setdefault(hash(row.tobytes()), i) for i, row in enumerate(to_numpy(x))]
    codes = np.unique(groups, return_inverse=True)[1]
    links = coo_array((np.ones(codes.size), (codes, codes[originals])), (codes.max() + 1,) * 2)
    return np.asarray(connected_components(links, directed=False)[1][codes])
