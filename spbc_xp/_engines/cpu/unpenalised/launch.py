"""The kernel of the methods without a penalty, and running it. It takes a piece at a time."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types

from ...._mathematics.problem import Outcome
from ...._mathematics.unpenalised import (
    LEAST_CHANNELS,
    FitOptions,
    Hull,
    Opening,
    OrderedSpectra,
    Polynomial,
    Snip,
    Task,
    keeps_weights,
)
from ...precision import stored_dtype
from ..jit import Kernel, array_type, compile_kernel, inlined, plain, record_type
from ..threads import share_out
from . import hull, polynomial, vectors, windows
from .rows import EXCLUDED, PLACES, VALUES, WEIGHTS, WIDTH, Piece, Status, fill, store

#: Spectra that are not contiguous are copied, this many values at a time.
_VALUES_AT_ONCE = 2**18


class _Method(NamedTuple):
    # Each takes its own kind of task.
    fit: Callable[[Piece, Any], Status]
    room: Callable[[Any, int], tuple[int, int, int]]


_METHODS: dict[type[Task], _Method] = {
    Polynomial: _Method(polynomial.fit, polynomial.room),
    Snip: _Method(windows.clip, windows.room),
    Opening: _Method(windows.opening, windows.room),
    Hull: _Method(hull.fit, hull.room),
}


class _Inputs(NamedTuple):
    """What is absent is empty."""

    x: np.ndarray
    places: np.ndarray
    excluded: np.ndarray
    weights: np.ndarray
    edges: np.ndarray
    segments: np.ndarray
    omits_missing: bool
    sign: float


class _Results(NamedTuple):
    baselines: np.ndarray
    corners: np.ndarray  # empty if they are not wanted
    passes: np.ndarray
    converged: np.ndarray


def fit(
    spectra: OrderedSpectra, tasks: Sequence[Task], options: FitOptions, workers: int
) -> Outcome:
    dtype, (m, n), g = stored_dtype(spectra.x), spectra.x.shape, len(tasks)
    baselines, has_corners = np.empty((g, m, n), dtype), keeps_weights(tasks[0])
    corners = np.empty((g, m * has_corners, n), dtype)
    passes, converged = np.ones((g, m), np.int32), np.ones((g, m), bool)
    for i, task in enumerate(tasks):
        results = _Results(baselines[i], corners[i], passes[i], converged[i])
        kernel = _kernel(type(task).__name__, dtype)
        run = functools.partial(_run, kernel, spectra, options, task, results)
        share_out(run, m, 2 * m * n, workers, most=m * n * _most_sweeps(task, n))
    return Outcome(baselines, passes, converged, corners if has_corners else None)


def _most_sweeps(task: Task, n: int) -> int:
    if isinstance(task, Polynomial):
        return (task.order + 1) * (task.max_iter + task.order + 1)
    passes = 1 if isinstance(task, Hull) else min(task.half_window or n, n)
    return passes if isinstance(task, Opening) else passes * (1 + task.smoothing)


def _run(
    kernel: Kernel,
    spectra: OrderedSpectra,
    options: FitOptions,
    task: Task,
    results: _Results,
    share: tuple[int, int],
    stop: np.ndarray,
) -> None:
    n = spectra.x.shape[1]
    count, before, after = _METHODS[type(task)].room(task, n)
    margin = -(-before // WIDTH) * WIDTH
    pitch = margin + (2 + (n + after) // WIDTH) * WIDTH
    memory = np.zeros(count * pitch + 8)
    skip = -memory.ctypes.data % 64 // 8  # to the start of a cache line
    rows = memory[skip : skip + count * pitch].reshape(count, pitch)
    step = max(1, _VALUES_AT_ONCE // n)
    for first in range(*share, step):
        some = slice(first, min(first + step, share[1]))
        inputs = _inputs(spectra.rows(some), options)
        kernel(stop, inputs, task, _Results(*(part[some] for part in results)), rows, margin)


def _inputs(spectra: OrderedSpectra, options: FitOptions) -> _Inputs:
    dtype, n = stored_dtype(spectra.x), spectra.x.shape[1]
    return _Inputs(
        plain(spectra.x, dtype, 2),
        plain(spectra.places, "float64", 1),
        plain(spectra.excluded, "bool", 2),
        plain(spectra.weights, dtype, 2),
        np.array([0, *options.breaks, n], np.intp),
        np.array([*options.segments, n], np.intp),
        options.omits_missing,
        options.sign,
    )


@inlined
def _admit(piece: Piece, inputs: _Inputs, row: int, first: int) -> tuple[int, int]:
    """Returns how many channels take part, or 0 if one is bad; and how many are not finite."""
    values, missing = piece.rows[VALUES, piece.start : piece.stop], 0
    x, n = inputs.x[row, first:], values.size
    for i in range(n):
        values[i] = inputs.sign * x[i]
        missing += not abs(x[i]) < math.inf
    fill(piece, WEIGHTS, piece.start, piece.stop, 1.0)
    if not (missing or inputs.excluded.size or inputs.weights.size):
        return n, missing
    weights, count = piece.rows[WEIGHTS, piece.start : piece.stop], 0
    for i in range(n):
        if inputs.weights.size:
            weights[i] = inputs.weights[min(row, inputs.weights.shape[0] - 1), first + i]
        is_missing = not abs(x[i]) < math.inf
        if (is_missing and (inputs.omits_missing or weights[i] == 0)) or (
            inputs.excluded.size and inputs.excluded[min(row, len(inputs.excluded) - 1), first + i]
        ):
            values[i], weights[i] = 0, EXCLUDED
        elif is_missing:
            return 0, missing
        else:
            count += 1
    return count, missing


@inlined
def _release(piece: Piece, row: int, factor: float, out: np.ndarray) -> bool:
    """Returns whether all values are finite."""
    values, bad = piece.rows[row, piece.start : piece.stop], 0
    for i in range(values.size):
        out[i] = factor * values[i]
        bad += not abs(out[i]) < math.inf
    return bad == 0


@functools.cache
def _kernel(name: str, dtype: str) -> Kernel:
    kind = next(kind for kind in _METHODS if kind.__name__ == name)
    method = _METHODS[kind].fit

    def unpenalised(
        stop: np.ndarray,
        inputs: _Inputs,
        task: Task,
        results: _Results,
        rows: np.ndarray,
        start: int,
    ) -> None:
        zero = vectors.zeros(rows, WIDTH)
        is_shared = len(inputs.excluded) <= 1 and len(inputs.weights) <= 1
        for k in range(inputs.edges.size - 1):
            first, n = inputs.edges[k], inputs.edges[k + 1] - inputs.edges[k]
            rest, was_usual = (zero, inputs.segments, start - first, stop), False
            blank = Piece(rows, start, start + n, False, False, *rest)
            for i in range(n + WIDTH):
                rows[PLACES, start + i] = inputs.places[first + min(i, n - 1)]
            store(blank, WEIGHTS, blank.stop, zero + EXCLUDED)
            for row in range(len(inputs.x)):
                if vectors.is_set(stop):
                    return
                count, missing = _admit(blank, inputs, row, first)
                is_usual = is_shared and not missing and count >= LEAST_CHANNELS
                piece = Piece(rows, start, blank.stop, count < n, was_usual and is_usual, *rest)
                status = method(piece, task) if count >= LEAST_CHANNELS else Status(0, False)
                out, was_usual = results.baselines[row, first:], is_usual
                if not (status.passes and _release(piece, VALUES, inputs.sign, out)):
                    status = Status(0, False)
                    _release(piece, VALUES, math.nan, out)
                if results.corners.size:
                    _release(piece, hull.CORNERS, 1.0, results.corners[row, first:])
                results.passes[row] = max(results.passes[row], status.passes)
                results.converged[row] &= status.converged

    values, out = array_type(dtype, 2, readonly=True), array_type(dtype, 2)
    arguments = (
        array_type("uint8"),
        record_type(
            _Inputs,
            values,
            array_type("float64", readonly=True),
            array_type("boolean", 2, readonly=True),
            values,
            array_type("intp"),
            array_type("intp"),
            types.boolean,
            types.float64,
        ),
        numba.typeof(kind()),
        record_type(_Results, out, out, array_type("int32"), array_type("boolean")),
        array_type("float64", 2),
        types.intp,
    )
    return compile_kernel(unpenalised, arguments, name, dtype)
