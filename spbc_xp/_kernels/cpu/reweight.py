"""The whole reweighting loop in one kernel. A finished spectrum gives its lane to the next."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
from numba import types

from ..contract import RULES, Pass, rounding_floor
from . import lanes
from .jit import array_type, compile_kernel, inlined, reassociated
from .recursion import eliminate, substitute

# Rows of the table that holds one number for each lane.
LAM, PASS, UNIT, OFFSET, SCALE, COUNT, SIZE, HEIGHT, VERDICT, TABLE_ROWS = range(10)
_GOES_ON, _CONVERGED, _FAILED = 0, 1, 2

_jitable_rule = functools.cache(inlined)


@reassociated
def _summarise(x: Any, start: Any) -> Any:
    """First value, count, Σ|x|, and the variance, over the channels that take part."""
    first = 0
    while first < start.size - 1 and start[first] < 0:
        first += 1
    offset = np.float64(x[first])
    count = size = total = squares = 0.0
    for i in range(x.size):
        included = start.size == 0 or start[i] >= 0
        value = np.float64(x[i])
        shifted = value - offset if included else 0.0
        count += 1.0 if included else 0.0
        size += abs(value) if included else 0.0
        total += shifted
        squares += shifted * shifted
    return offset, count, size, squares / count - (total / count) ** 2


@inlined
def _admit(x: Any, start: Any, k: float, lane: int, width: int, tiles: Any, table: Any) -> None:
    """Put a spectrum in a lane, shifted so that a constant is exactly 0, and scaled to about 1."""
    offset, count, size, variance = _summarise(x, start)
    scale = math.ldexp(1.0, -max(math.frexp(size / count)[1], -120 if x.itemsize == 4 else -1000))
    table[PASS, lane] = 1
    table[UNIT, lane] = start.size == 0
    table[OFFSET, lane], table[SCALE, lane] = offset, scale
    table[COUNT, lane], table[SIZE, lane] = count, size * scale
    table[HEIGHT, lane] = max((k or math.sqrt(max(variance, 0.0)) / 10) * scale, 1e-30)
    shift, factor = table[OFFSET, lane], table[SCALE, lane]
    spectra, weights = tiles[0][lane:], tiles[1][lane:]
    for i in range(x.size):
        spectra[np.uintp(i * width)] = (x[i] - shift) * factor
    for i in range(start.size):
        weights[i * width] = 0 if start[i] < 0 else start[i]
        if start[i] < 0:
            spectra[i * width] = np.nan  # no comparison counts it


@inlined
def _release(tile: Any, width: int, shift: Any, factor: Any, out: Any) -> None:
    for i in range(out.size):
        out[i] = tile[np.uintp(i * width)] * factor + shift


@inlined
def _replace_weight(tiles: Any, at: int, new: Any, unit: Any, keep: bool, norms: Any) -> Any:
    old = lanes.where(unit > 0, 1, lanes.load(tiles[1], at, new))
    if keep:
        lanes.store(tiles[2], at, old)
    lanes.store(tiles[1], at, new)
    return norms[0] + (new - old) * (new - old), norms[1] + old * old


@functools.cache
def reweight_kernel(dtype: str, work: str, width: int, order: int, name: str) -> Any:
    rule, uses_negatives, stops_on_residual = RULES[name]
    _jitable_rule(rule)
    floor = rounding_floor(float(np.finfo(work).eps)) ** 2

    def reweight(
        first: int, last: int, m: int, x: Any, starts: Any, lam: Any,
        max_iter: int, tol: float, p: float, k: float, return_weights: bool,
        out: Any, passes: Any, converged: Any, scratch: Any, table: Any, jobs: Any,
    ) -> None:  # fmt: skip
        zero = lanes.zeros(scratch, width)
        tiles = (scratch[0], scratch[1], scratch[2], scratch[3], scratch[4])
        size = x.shape[1] * width
        waiting, busy = first, 0
        while True:
            for lane in range(width):
                if jobs[lane] < 0 and waiting < last:
                    g, row = waiting // m, waiting % m
                    start = starts[g % starts.shape[0], row % starts.shape[1]]
                    _admit(x[waiting % x.shape[0]], start, k, lane, width, tiles, table)
                    table[LAM, lane] = lam[g]
                    jobs[lane] = waiting
                    waiting, busy = waiting + 1, busy + 1
            if busy == 0:
                return

            t, unit = lanes.load(table[PASS], 0, zero), lanes.load(table[UNIT], 0, zero)
            height = lanes.load(table[HEIGHT], 0, zero)
            z, s = eliminate(order, True, tiles, size, width, lanes.load(table[LAM], 0, zero), unit)
            # A bad value at weight 0 spares the solve, but not the sum of magnitudes.
            magnitude = lanes.load(table[SIZE], 0, zero)
            finite = (z - z) + (magnitude - magnitude) == 0
            known = Pass(t, zero, zero, zero, zero + p, height)
            count = total = squares = misfit = zero
            norms = (zero, zero)
            for at in range(size - width, -1, -width):
                e = lanes.load(tiles[0], at, zero) - z
                z, s = substitute(order, tiles, at, z, s)
                misfit = lanes.where(e == e, misfit + e * e, misfit)
                if uses_negatives:
                    count = lanes.where(e < 0, count + 1, count)
                    total = lanes.where(e < 0, total - e, total)
                    squares = lanes.where(e < 0, squares + e * e, squares)
                else:
                    new = lanes.where(e == e, rule(lanes, e, known), 0)
                    norms = _replace_weight(tiles, at, new, unit, return_weights, norms)
            if uses_negatives:
                mean = -total / count
                variance = (squares + total * mean) / (count - 1)
                std = lanes.sqrt(lanes.where(variance > floor * floor, variance, floor * floor))
                known = Pass(t, mean, std, total, zero + p, height)
                for at in range(0, size, width):
                    e = lanes.load(tiles[0], at, zero) - lanes.load(tiles[4], at, zero)
                    new = lanes.where(e == e, rule(lanes, e, known), 0)
                    norms = _replace_weight(tiles, at, new, unit, return_weights, norms)

            if stops_on_residual:
                settled = total < tol * magnitude
            else:
                settled = norms[0] < tol * tol * norms[1]
            verdict = lanes.where(settled, _CONVERGED, zero + _GOES_ON)
            if uses_negatives:
                verdict = lanes.where(count < 2, _CONVERGED, verdict)
            exact = misfit <= floor * lanes.load(table[COUNT], 0, zero)
            verdict = lanes.where(finite, lanes.where(exact, _CONVERGED, verdict), _FAILED)
            lanes.store(table[VERDICT], 0, verdict)
            lanes.store(table[PASS], 0, t + 1)
            lanes.store(table[UNIT], 0, zero)

            for lane in range(width):
                job, done = jobs[lane], int(table[PASS, lane]) - 1
                if job < 0 or (table[VERDICT, lane] == _GOES_ON and done <= max_iter):
                    continue
                passes[job], converged[job] = done, table[VERDICT, lane] == _CONVERGED
                if return_weights:
                    table[OFFSET, lane], table[SCALE, lane] = 0, 1
                failed = table[VERDICT, lane] == _FAILED
                table[SCALE, lane] = np.nan if failed else 1 / table[SCALE, lane]
                kept = tiles[2 if return_weights else 4][lane:]
                _release(kept, width, table[OFFSET, lane], table[SCALE, lane], out[job])
                jobs[lane] = -1
                busy -= 1

    inputs = [array_type(dtype, ndim, readonly=True) for ndim in (2, 3, 1)]
    settings = [types.intp, *[types.float64] * 3, types.boolean]
    outputs = [array_type(dtype, 2), array_type("int32"), array_type("boolean")]
    scratch = [array_type(work, 2), array_type(work, 2), array_type("intp")]
    arguments = (*[types.intp] * 3, *inputs, *settings, *outputs, *scratch)
    return compile_kernel(reweight, arguments, dtype, work, width, order, name, also=rule)
