"""The portable engine: the cosine basis where it applies, and otherwise the scan."""

from __future__ import annotations

from collections.abc import Sequence

from ..._base.arrays import is_traced, namespace, quietly
from ..._base.frameworks import onnx_export
from ..._base.protocols import Array
from ..._mathematics import cosine
from ..._mathematics.problem import Outcome, Reweighting, RightHandSide, Solution, System
from . import scan
from .reweight import loop_on

#: The scan holds about 30 times its input, so eager calls take this many values at a time.
_VALUES_AT_ONCE = 2**22


def name(system: System, x: Array, task: RightHandSide | Reweighting) -> str:
    return "portable"


def solve(system: System, rhs: RightHandSide, workers: int = 0) -> Solution:
    rhs, parts = rhs.explicit(system.weights), []
    if not system.penalty.breaks:
        return _solve_piece(system, rhs)
    for channels in system.penalty.pieces(rhs.values.shape[2]):
        parts.append(_solve_piece(system.piece(channels), rhs.piece(channels)))
    return _joined(parts, axis=2)


def reweight(system: System, x: Array, loop: Reweighting, workers: int = 0) -> Outcome:
    with quietly(x):
        return loop_on(solve, system, x, loop, differentiable=False)


def _solve_piece(system: System, rhs: RightHandSide) -> Solution:
    penalty, (_, m, n) = system.penalty, rhs.values.shape
    is_even = system.weights is None and penalty.is_uniform and system.is_shared
    # ONNX has no complex numbers.
    if is_even and rhs.kinks is None and not onnx_export.is_exporting(rhs.values):
        return Solution(cosine.smooth(rhs.values, penalty.lam[:, 0, 0], penalty.order))
    if is_traced(rhs.values):
        return scan.solve(system, rhs)
    parts, count = [], -(-m * penalty.lam.shape[0] * n // _VALUES_AT_ONCE)
    step = -(-m // count)
    for first in range(0, m, step):

        def rows(array: Array, first: int = first) -> Array:
            return array if array.shape[1] == 1 else array[:, first : min(first + step, m), :]

        parts.append(scan.solve(system.map(rows), rhs.map(rows)))
    return _joined(parts, axis=1)


def _joined(parts: Sequence[Solution], axis: int) -> Solution:
    if len(parts) == 1:
        return parts[0]
    xp, moments = namespace(parts[0].baselines), [p.moments for p in parts if p.moments is not None]
    baselines = xp.concat([part.baselines for part in parts], axis=axis)
    return Solution(baselines, xp.concat(moments, axis=axis) if moments else None)
