"""Kernels for one solve, on blocks of spectra turned channel-major so that they stay in cache."""

from __future__ import annotations

import functools
from typing import Any

from numba import types

from . import lanes
from .jit import array_type, compile_kernel, inlined
from .lanes import TILE
from .recursion import advance_matrix, advance_side, eliminate, last_state, retreat, substitute

#: Values kept per channel when the weights are shared: a step and two gains.
FACTORS = 7


@inlined
def _tiled_channels(rows: int, n: int, width: int) -> int:
    return n - n % TILE if rows == width and width >= TILE else 0


@inlined
def _gather(source: Any, start: int, rows: int, n: int, tile: Any, width: int) -> None:
    tiled = _tiled_channels(rows, n, width)
    for lane in range(0, width, TILE):
        for i in range(0, tiled, TILE):
            lanes.transpose_tile(source, start + lane * n + i, n, tile, i * width + lane, width)
    for lane in range(rows):
        for i in range(tiled, n):
            tile[i * width + lane] = source[start + lane * n + i]


@inlined
def _scatter(tile: Any, width: int, target: Any, start: int, rows: int, n: int) -> None:
    tiled = _tiled_channels(rows, n, width)
    for lane in range(0, width, TILE):
        for i in range(0, tiled, TILE):
            lanes.transpose_tile(tile, i * width + lane, width, target, start + lane * n + i, n)
    for lane in range(rows):
        for i in range(tiled, n):
            target[start + lane * n + i] = tile[i * width + lane]


@inlined
def _factor(order: int, weights: Any, start: int, n: int, lam: float, factors: Any) -> float:
    matrix = (0.0, 0.0, 0.0, 0.0)
    for i in range(n):
        h = 1.0 * weights[start + i] if weights.size else 1.0
        matrix, step, gains = advance_matrix(order, matrix, h, lam)
        for j in range(5):
            factors[i, j] = step[j]
        factors[i, 5], factors[i, 6] = gains
    return matrix[3]


@functools.cache
def shared_weights_kernel(dtype: str, work: str, width: int, order: int) -> Any:
    """Factor once for each lam, in float64, and substitute for every spectrum."""

    def solve_shared(
        first: int, last: int, m: int, n: int, x: Any, weights: Any, lam: Any, weigh: bool,
        scores: Any, loadings: Any, out: Any, tile: Any, factors: Any,
    ) -> None:  # fmt: skip
        zero = lanes.zeros(tile, width)
        blocks = (m + width - 1) // width
        line = 64 // x.itemsize
        d = 0.0
        for job in range(first, last):
            g, row = job // blocks, job % blocks * width
            if job == first or row == 0:
                d = _factor(order, weights, g * n % max(weights.size, 1), n, 1.0 * lam[g], factors)
            rows, target = min(width, m - row), (g * m + row) * n
            source = target % x.size
            _gather(x, source, rows, n, tile, width)
            for j in range(loadings.shape[0]):
                for lane in range(rows):
                    tile[n * width + lane] = scores[row + lane, j]
                score = lanes.load(tile, n * width, zero)
                for i in range(n):
                    value = lanes.load(tile, i * width, zero) - score * loadings[j, i]
                    lanes.store(tile, i * width, value)
            side = (zero, zero, zero, zero)
            for i in range(n):
                # The sweeps leave the memory bus idle, so fetch what comes next.
                for ahead in range(0, width, line):
                    lanes.prefetch(x, source + (n + i) * width + ahead)
                f = factors[i]
                b = lanes.load(tile, i * width, zero)
                if weigh:
                    b = b * f[4] if f[4] > 0 else zero
                side, offset = advance_side(order, side, (f[0], f[1], f[2], f[3], f[4]), b)
                lanes.store(tile, i * width, offset)
            z, s = last_state(side, zero + d)
            for i in range(n - 1, -1, -1):
                for ahead in range(0, width, line):
                    lanes.prefetch(out, target + (n - 1 - i) * width + ahead)
                offset = lanes.load(tile, i * width, zero)
                lanes.store(tile, i * width, z)
                z, s = retreat(order, z, s, factors[i, 5], factors[i, 6], offset)
            _scatter(tile, width, out, target, rows, n)

    matrix = array_type(dtype, 2, readonly=True)
    rest = (matrix, matrix, array_type(dtype), array_type(work), array_type(work, 2))
    return compile_kernel(solve_shared, _arguments(dtype) + rest, dtype, work, width, order)


@functools.cache
def own_weights_kernel(dtype: str, work: str, width: int, order: int) -> Any:
    def solve_each(
        first: int, last: int, m: int, n: int, x: Any, weights: Any, lam: Any, weigh: bool,
        out: Any, scratch: Any,
    ) -> None:  # fmt: skip
        zero = lanes.zeros(scratch, width)
        tiles = (scratch[0], scratch[1], scratch[2], scratch[3], scratch[4])
        blocks = (m + width - 1) // width
        for job in range(first, last):
            g, row = job // blocks, job % blocks * width
            rows, target = min(width, m - row), (g * m + row) * n
            _gather(x, target % x.size, rows, n, tiles[0], width)
            _gather(weights, target % weights.size, rows, n, tiles[1], width)
            z, s = eliminate(order, weigh, tiles, n * width, width, zero + lam[g], zero)
            for at in range((n - 1) * width, -1, -width):
                z, s = substitute(order, tiles, at, z, s)
            _scatter(tiles[4], width, out, target, rows, n)

    rest = (array_type(dtype), array_type(work, 2))
    return compile_kernel(solve_each, _arguments(dtype) + rest, dtype, work, width, order)


def _arguments(dtype: str) -> tuple[Any, ...]:
    return (*[types.intp] * 4, *[array_type(dtype, readonly=True)] * 3, types.boolean)
