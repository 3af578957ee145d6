"""The level-and-slope recursion, one channel at a time, on scalars or lanes.

The best cost up to a channel, for level z and slope s there, is
p z² + 2 q z s + r s² − 2 (u z + v s). The recursion also carries d = p r − q², and
zd = r u − q v and sd = p v − q u, which are d times the best level and slope. With them no
update of the matrix subtracts like signs, which keeps float32 right across runs of zero weights.
It starts from zeros, as if unweighted channels came before the first.
"""

from __future__ import annotations

from typing import Any

from . import lanes
from .jit import inlined


@inlined
def advance_matrix(order: int, matrix: Any, h: Any, lam: Any) -> Any:
    """Take in a weight. Returns the matrix, what `advance_side` needs, and the gains."""
    p, q, r, d = matrix
    if order == 1:
        g = 1 / (lam + p)
        a = lam * g
        p_next = a * p + h
        return (p_next, q, r, p_next), (a, g, q, r, h), (p * g, q)
    g = 1 / (lam + r)
    a = lam * g
    level = a * p + g * d
    r_next = g * (lam * (r + (p - 2 * q)) + d)
    q_next = a * q - level
    matrix = (level + h, q_next, r_next, a * d + h * r_next)
    return matrix, (a, g, q_next, r_next, h), (q * g, r * g)


@inlined
def advance_side(order: int, side: Any, step: Any, b: Any) -> Any:
    """Take in a value of the right-hand side. Returns the side, and the offset to keep."""
    u, v, zd, sd = side
    a, g, q, r, h = step
    if order == 1:
        u_next = a * u + b
        return (u_next, v, u_next, sd), u * g
    level = a * u + g * zd
    v_next = a * v - level
    return (level + b, v_next, a * (zd + sd) + r * b, (a * sd - q * b) + h * v_next), v * g


@inlined
def last_state(side: Any, d: Any) -> Any:
    """Level and slope at the last channel. With too few positive weights d is exactly 0."""
    inverse = lanes.where(d > 0, 1 / d, 0 * (1 / d))
    return side[2] * inverse, side[3] * inverse


@inlined
def retreat(order: int, z: Any, s: Any, k0: Any, k1: Any, offset: Any) -> Any:
    """Level and slope at the channel before."""
    if order == 1:
        return z - (k0 * z - offset), s
    return z - s, s - ((k0 * z - offset) + (k1 - k0) * s)


@inlined
def eliminate(
    order: int, weigh: bool, tiles: Any, size: int, width: int, lam: Any, unit: Any
) -> Any:
    """The forward sweep with weights per lane. Lanes where `unit` is positive have weight 1."""
    x, weights, k0, k1, k2 = tiles
    zero = lam - lam
    matrix = side = (zero, zero, zero, zero)
    for at in range(0, size, width):
        h = lanes.where(unit > 0, 1, lanes.load(weights, at, zero))
        b = lanes.load(x, at, zero)
        if weigh:
            b = lanes.where(h > 0, h * b, 0)
        matrix, step, gains = advance_matrix(order, matrix, h, lam)
        side, offset = advance_side(order, side, step, b)
        lanes.store(k0, at, gains[0])
        if order == 2:
            lanes.store(k1, at, gains[1])
        lanes.store(k2, at, offset)
    return last_state(side, matrix[3])


@inlined
def substitute(order: int, tiles: Any, at: int, z: Any, s: Any) -> Any:
    """One channel of the backward sweep. The baseline takes the place of the kept offset."""
    _, _, k0, k1, k2 = tiles
    kept = lanes.load(k0, at, z), lanes.load(k1, at, z), lanes.load(k2, at, z)
    lanes.store(k2, at, z)
    return retreat(order, z, s, kept[0], kept[1], kept[2])
