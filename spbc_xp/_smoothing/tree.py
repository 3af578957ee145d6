"""The weighted solve in O(log n) array operations.

Every second channel is a node, whose state is a level and, for order 2, a slope. Between two
nodes lies a segment, whose best cost is a quadratic in the states at its ends. Neighbouring
segments merge by eliminating the node between them, level by level, and the way back down
interpolates the eliminated nodes.

A segment's matrix is lam K + Δ. K, the penalty alone, is known in closed form and never added to
Δ, the part due to the data, so a large lam cannot swallow the weights.

Small matrices lie along the first two axes, before the axes (lam, spectrum, segment).
"""

from __future__ import annotations

from .._base.arrays import Array, is_traced, move_to, namespace, widened, zeros
from .._base.constants import constant
from .._kernels.loops import compiled

#: The tree holds about 30 times its input, so eager calls take this many values at a time.
_VALUES_AT_ONCE = 2**22


def solve(rhs: Array, weights: Array, lam: Array, order: int) -> Array:
    """Solve (H + lam C) z = rhs. A spectrum with too few positive weights gives NaN."""
    xp = namespace(rhs)
    _, m, n = rhs.shape
    if is_traced(rhs):
        return _solve_rows(rhs, weights, lam, order)
    step = max(1, _VALUES_AT_ONCE // (lam.shape[0] * n))
    blocks = []
    for first in range(0, m, step):
        rows = slice(first, min(first + step, m))
        own = weights if weights.shape[1] == 1 else weights[:, rows, :]
        blocks.append(_solve_rows(rhs[:, rows, :], own, lam, order))
    return xp.concat(blocks, axis=1)


def log_determinant(weights: Array, lam: Array, order: int) -> Array:
    """log det(H + lam C) − (n − order) log lam, up to a constant, as (g, m or 1)."""
    return compiled(_log_determinant, widened(weights), widened(lam), order=order)


def _log_determinant(weights: Array, lam: Array, order: int) -> Array:
    xp = namespace(weights)
    pivots = _merge_all(*_leaves(weights, weights, order), lam)[2]
    scaled = [pivot / lam[:, None, None] for pivot in pivots[:-1]]
    return sum(xp.sum(_log_det(pivot), axis=-1) for pivot in (*scaled, pivots[-1]))


def _solve_rows(rhs: Array, weights: Array, lam: Array, order: int) -> Array:
    xp, dtype = namespace(rhs), rhs.dtype
    # Across long runs of zero weights the tree loses digits, so it uses float64 where it can.
    rhs, weights, lam = widened(rhs), widened(weights), widened(lam)
    positive = xp.astype(weights > 0, weights.dtype)
    solvable = xp.sum(positive, axis=-1, keepdims=True) >= order
    ends, levels, _ = _merge_all(*_leaves(rhs, xp.where(solvable, weights, 1.0), order), lam)
    for interpolation, offset in reversed(levels):
        ends = ends[..., : offset.shape[-1]]
        middle = _product(interpolation, ends) + offset
        halves = xp.concat([ends[:order, ...], middle]), xp.concat([middle, ends[order:, ...]])
        ends = _interleave(*halves)
    z = ends[0, 0, ...]
    if order == 2:
        z = _interleave(z - ends[1, 0, ...] / 2, z + ends[1, 0, ...] / 2)
    return xp.astype(xp.where(solvable, z[..., : rhs.shape[-1]], xp.nan), dtype, copy=False)


def _leaves(rhs: Array, weights: Array, order: int) -> tuple[Array, Array]:
    """The shortest segments. Each holds the data of the node at its left end."""
    xp = namespace(rhs)
    if order == 1:
        node, load = weights[None, None, ...], rhs[None, None, ...]
    else:
        (h0, h1), (b0, b1) = _pairs(weights), _pairs(rhs)
        total, tilt = h0 + h1, (h1 - h0) / 2
        node = xp.stack([xp.stack([total, tilt]), xp.stack([tilt, total / 4])])
        load = xp.stack([b0 + b1, (b1 - b0) / 2])[:, None, ...]
    return _diagonal(node, xp.zeros_like(node)), xp.concat([load, xp.zeros_like(load)])


def _merge_all(data: Array, load: Array, lam: Array) -> tuple[Array, list[Array], list[Array]]:
    """The states at the two far ends, the interpolation at each level, and the pivots."""
    xp, d = namespace(data), data.shape[0] // 2
    start, end = slice(0, d), slice(d, 2 * d)
    lam = lam[:, None, None]
    depth = (int(data.shape[-1]) - 1).bit_length()
    tables = constant(_penalty_tables, lam, d, depth)[..., None, None, None]
    levels, pivots = [], []
    for level in range(depth):
        (left, right), (left_load, right_load) = _pairs(data), _pairs(load)
        coupling = xp.concat([left[end, start, ...], right[start, end, ...]], axis=1)
        node = left[end, end, ...] + right[start, start, ...]
        pivot, interpolation, data = _eliminate(node, coupling, tables[level, ...], lam)
        data = data + _diagonal(left[start, start, ...], right[end, end, ...])
        node_load = left_load[end, ...] + right_load[start, ...]
        load = xp.concat([left_load[start, ...], right_load[end, ...]])
        load = load + _product(_transpose(interpolation), node_load)
        levels.append((interpolation, _divide(pivot, node_load)))
        pivots.append(pivot)
    table = tables[depth, :, : 2 * d, ...]
    pivot, interpolation, root = _eliminate(data[end, end, ...], data[end, start, ...], table, lam)
    root = root + data[start, start, ...]
    first = _divide(root, load[start, ...] + _product(_transpose(interpolation), load[end, ...]))
    last = _product(interpolation, first) + _divide(pivot, load[end, ...])
    return xp.concat([first, last]), levels, [*pivots, pivot, root]


def _eliminate(node: Array, coupling: Array, table: Array, lam: Array) -> tuple[Array, ...]:
    """Remove a node. Returns its matrix, its state from its neighbours', and what Δ gains."""
    d = node.shape[0]
    stiffness, free = lam * table[:, :d, ...], table[:, d:, ...]
    pull = _product(stiffness, free)
    pivot = stiffness + node
    interpolation = _divide(pivot, pull - coupling)
    # This is free − interpolation, but without the subtraction.
    deflection = _divide(pivot, _product(node, free) + coupling)
    gain = _product(_transpose(coupling), interpolation) + _product(_transpose(pull), deflection)
    return pivot, interpolation, gain


def _penalty_tables(like: Array, order: int, depth: int) -> Array:
    """For each level, a node's stiffness and its state from its neighbours', if it had no data."""
    rows = []
    for level in range(depth + 1):
        g = float(order * 2**level)  # channels in a segment
        c = g * g - 1
        if order == 1:
            rows.append([[2 / g, 0.5, 0.5] if level < depth else [1 / g, 1.0, 0.0]])
        elif level < depth:
            tilt, turn = 3 * g / (4 * g * g - 1), -(g * g + 0.5) / (4 * g * g - 1)
            level_row = [24 / (g * c), 0.0, 0.5, g / 4, 0.5, -g / 4]
            rows.append([level_row, [0.0, (8 * g * g - 2) / (g * c), -tilt, turn, tilt, turn]])
        else:  # the last node has a neighbour on one side only
            level_row = [12 / (g * c), -6 / c, 1.0, g, 0.0, 0.0]
            rows.append([level_row, [-6 / c, (4 * g * g - 1) / (g * c), 0.0, 1.0, 0.0, 0.0]])
    return move_to(rows, like)


def _pairs(array: Array) -> tuple[Array, Array]:
    """Even and odd entries of the last axis. An empty segment past the end changes nothing."""
    if array.shape[-1] % 2:
        array = namespace(array).concat([array, zeros((*array.shape[:-1], 1), array)], axis=-1)
    return array[..., 0::2], array[..., 1::2]


def _interleave(even: Array, odd: Array) -> Array:
    xp = namespace(even)
    return xp.reshape(xp.stack([even, odd], axis=-1), (*even.shape[:-1], -1))


def _diagonal(upper: Array, lower: Array) -> Array:
    xp = namespace(upper)
    zero = xp.zeros_like(upper)
    return xp.concat([xp.concat([upper, zero], axis=1), xp.concat([zero, lower], axis=1)])


def _transpose(a: Array) -> Array:
    return namespace(a).permute_dims(a, (1, 0, 2, 3, 4))


def _product(a: Array, b: Array) -> Array:
    total = a[:, :1, ...] * b[:1, ...]
    for k in range(1, b.shape[0]):
        total = total + a[:, k : k + 1, ...] * b[k : k + 1, ...]
    return total


def _divide(a: Array, b: Array) -> Array:
    """a⁻¹ b for a symmetric matrix of size 1 or 2."""
    if a.shape[0] == 1:
        return b / a
    ratio = a[0, 1, ...] / a[0, 0, ...]
    second = (b[1, ...] - ratio * b[0, ...]) / (a[1, 1, ...] - ratio * a[0, 1, ...])
    return namespace(a).stack([b[0, ...] / a[0, 0, ...] - ratio * second, second])


def _log_det(a: Array) -> Array:
    xp = namespace(a)
    first = xp.log(a[0, 0, ...])
    if a.shape[0] == 1:
        return first
    return first + xp.log(a[1, 1, ...] - a[0, 1, ...] / a[0, 0, ...] * a[1, 0, ...])
