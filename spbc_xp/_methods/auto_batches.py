"""The way of a batch through the grid and the passes of `auto`."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple, Protocol, cast

import numpy as np

from .._base.arrays import (
    is_jax,
    is_numpy,
    is_traced,
    may_be_differentiated,
    namespace,
    quietly,
)
from .._base.arrays.devices import values_at_once
from .._base.frameworks.loops import compiled
from .._base.protocols import Array
from .._derivatives import solves
from .._engines.cpu.threads import share_out
from .._engines.portable.auto import passes
from .._mathematics.auto import weights
from .._mathematics.auto.formulas import POINTS
from .._mathematics.problem import Execution
from .._mathematics.unpenalised import Automatic, FitOptions

#: So many values at a time stay in a processor's cache.
_VALUES_AT_ONCE = 2**15


class _Writable(Array, Protocol):
    """Of any library but JAX."""

    def __setitem__(self, index: tuple[slice, slice], values: Array, /) -> None: ...


class AutoTask(NamedTuple):
    options: FitOptions
    execution: Execution
    version: int = weights.NEWEST


def baselines(x: Array, excluded: Array | None, steps: Array | None, task: AutoTask) -> Array:
    """Of spectra (m, n) whose channels are in order. A few at a time, to bound the memory."""
    if solves.has_automatic_kernel(x, kind := Automatic(task.version), task.execution):
        return compiled(solves.automatic_in_kernel, x, "task", "options")(
            x, excluded, steps, kind, task.options
        )
    xp, (m, n), run = namespace(x), x.shape, compiled(_of_some, x, "task")
    if is_traced(x) or may_be_differentiated(x):
        return run(x, excluded, steps, task)
    size = math.ceil(values_at_once(_VALUES_AT_ONCE, x) / max(POINTS, n / 4))
    chunks = [slice(first, min(first + size, m)) for first in range(0, m, size)]

    def of(rows: slice, task: AutoTask) -> Array:
        flags = excluded if excluded is None or excluded.shape[0] == 1 else excluded[rows, :]
        with quietly(x):
            return run(x[rows, :], flags, steps, task)

    if len(chunks) == 1 or is_jax(x):
        return xp.concat([of(rows, task) for rows in chunks])
    z = cast(_Writable, xp.empty_like(x))
    if not is_numpy(x):  # these libraries have their own threads
        for rows in chunks:
            z[rows, :] = of(rows, task)
        return z
    serial = task._replace(execution=task.execution._replace(workers=1))

    def fill(share: tuple[int, int], stop: np.ndarray) -> None:
        for rows in chunks[slice(*share)]:
            if not stop[0]:
                z[rows, :] = of(rows, serial)

    # A point takes about as long as this many visits of a kernel.
    share_out(fill, len(chunks), 200 * m * POINTS, task.execution.workers)
    return z


def _of_some(x: Array, excluded: Array | None, steps: Array | None, task: AutoTask) -> Array:
    solve = functools.partial(solves.solve, execution=task.execution)
    return passes.baselines(x, excluded, steps, task.version, task.options, solve)
