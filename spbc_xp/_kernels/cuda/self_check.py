"""Trying a kernel against the portable path before it is trusted on a device."""

from __future__ import annotations

from collections.abc import Hashable

from ..._base.arrays import Array, arange, matmul, namespace
from ..._base.messages import warn
from ..contract import PORTABLE, Reweight, Solve
from . import driver, launch

_verdicts: dict[Hashable, bool] = {}


def passes(x: Array, task: Solve | Reweight) -> bool:
    """Whether the kernel for `task` can serve `x`. Only the first call waits for the device."""
    if not driver.is_available(x):
        return False
    xp = namespace(x)
    dtype = xp.float64 if x.dtype == xp.float64 else xp.float32
    key = (xp.__name__, str(x.device), str(dtype), task.order, getattr(task, "rule", None))
    if key not in _verdicts:
        try:
            _compare(xp.empty(0, dtype=dtype, device=x.device), task)
            _verdicts[key] = True
        # Compilers and drivers fail in many ways, and none of them should stop the work.
        except Exception as error:
            _verdicts[key] = False
            warn(
                f"a CUDA kernel failed its check on {x.device}, so the slower portable path runs "
                f"instead: {type(error).__name__}: {error}"
            )
    return _verdicts[key]


def _compare(like: Array, task: Solve | Reweight) -> None:
    xp = namespace(like)
    # More than a warp each way, so that whole and partial tiles both run.
    grid = xp.reshape(arange(35 * 41, like), (1, 35, 41))
    x, weights = xp.sin(grid) + xp.sin(0.37 * grid) ** 8, 1.5 + xp.cos(grid)
    lam = 30 + 900 * arange(2, like)
    if isinstance(task, Reweight):
        task = Reweight(task.rule, task.order, max_iter=1, tol=0.0, p=0.3, k=0.0)
        runs = launch.reweight, PORTABLE["reweight"]
        pairs = [tuple(run(x, weights, lam, task)[0] for run in runs)]
    else:
        task = Solve(task.order)
        low_rank = weights[0, :, :2], weights[0, :2, :]
        deflated = PORTABLE["solve"](x - matmul(*low_rank), None, lam, task)
        pairs = [
            (launch.solve(x, weights, lam, task), PORTABLE["solve"](x, weights, lam, task)),
            (launch.solve(x, None, lam, task, low_rank), deflated),
        ]
    for fused, portable in pairs:
        # Room for TF32 in the portable product, and for a residual that rounds across 0.
        difference = float(xp.max(xp.abs(fused - portable)))
        if not difference < 2e-2:
            raise ArithmeticError(f"it differs from the portable path by {difference:.2g}")
