"""Trying a kernel against the portable path before it is trusted on a device."""

from __future__ import annotations

from collections.abc import Hashable

from ..._base.arrays import arange, namespace
from ..._base.messages import warn
from ..._base.protocols import Array
from ..._mathematics.problem import Load, Penalty, Reweighting, RuleName, System
from ..portable import engine as portable
from . import launch

_verdicts: dict[Hashable, bool] = {}


def passes(x: Array, order: int, rule: RuleName | None) -> bool:
    """Whether a rule's kernel, or the solve's, can serve `x`. Only the first call waits for it."""
    xp = namespace(x)
    dtype = xp.float64 if x.dtype == xp.float64 else xp.float32
    key = (xp.__name__, str(x.device), str(dtype), order, rule)
    if key not in _verdicts:
        try:
            _compare(xp.empty(0, dtype=dtype, device=x.device), order, rule)
            _verdicts[key] = True
        # Compilers and drivers fail in many ways, and none of them should stop the work.
        except Exception as error:
            _verdicts[key] = False
            warn(
                f"a CUDA kernel failed its check on {x.device}, so the slower portable path runs "
                f"instead: {type(error).__name__}: {error}"
            )
    return _verdicts[key]


def _compare(like: Array, order: int, rule: RuleName | None) -> None:
    xp = namespace(like)
    # More than a warp each way, so that whole and partial tiles both run.
    grid = xp.reshape(arange(35 * 41, like), (1, 35, 41))
    x, weights = xp.sin(grid) + xp.sin(0.37 * grid) ** 8, 1.5 + xp.sin(1.1 * grid)
    penalty = Penalty(order, 30 + 900 * arange(2, like)[:, None, None])
    weighted = System(penalty, weights)
    if rule is not None:
        loop = Reweighting(rule, max_iter=1, tol=0.0, p=0.3)
        pairs = [(launch.reweight(weighted, x, loop)[0], portable.reweight(weighted, x, loop)[0])]
    else:
        low_rank = weights[0, :, :2], weights[0, :2, :]
        tasks = (weighted, Load(x, True)), (System(penalty), Load(x, True, low_rank))
        pairs = [(launch.solve(*task)[0], portable.solve(*task)[0]) for task in tasks]
    for fused, expected in pairs:
        # Room for TF32 in the portable product, and for a residual that rounds across 0.
        difference = float(xp.max(xp.abs(fused - expected)))
        if not difference < 2e-2:
            raise ArithmeticError(f"it differs from the portable path by {difference:.2g}")
