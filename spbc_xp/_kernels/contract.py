"""What a kernel is asked to compute.

Every kernel takes three arrays. With g values of lam, m spectra and n channels:
`x` is (g or 1, m, n), `weights` is None or (g or 1, m or 1, n), and `lam` is (g,).
Baselines come back as (g, m, n).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from .._base.arrays import Array, Namespace

#: Longer spectra are solved in float64, because the recursion's rounding grows with their length.
FLOAT32_MAX_CHANNELS = 8192


def precisions(x: Array) -> tuple[str, str]:
    """The dtype that a kernel stores, and the one that it computes in."""
    dtype = "float32" if x.dtype.itemsize == 4 else "float64"
    return dtype, dtype if x.shape[-1] <= FLOAT32_MAX_CHANNELS else "float64"


class Solve(NamedTuple):
    """Solve (H + lam C) z = H x, or, when `weigh` is false, (H + lam C) z = x."""

    order: int
    weigh: bool = True
    workers: int = 0


class Reweight(NamedTuple):
    """Solve and reweigh until each spectrum stops.

    `weights` are starting values; a negative one excludes its channel from every pass.
    Returns (baselines, passes, converged). With `return_weights`, the weights of the last
    solve take the place of the baselines.
    """

    rule: str
    order: int
    max_iter: int
    tol: float
    p: float
    k: float  # 0 stands for a tenth of the spectrum's standard deviation
    return_weights: bool = False
    workers: int = 0


class Pass(NamedTuple):
    """What a weight rule may know of one spectrum after one solve."""

    t: Any  # the pass, counted from 1
    mean: Any  # of the negative residuals
    std: Any  # of the negative residuals, with ddof 1
    total: Any  # of the negative residuals' magnitudes
    p: Any
    k: Any


class Rule(NamedTuple):
    """A weight rule. Each backend compiles `weights` from its one Python definition.

    `weights(xp, residual, pass)` may use arithmetic, comparisons, and `where`, `exp`, `sqrt`
    and `abs` from `xp`.
    """

    weights: Callable[[Namespace, Array, Pass], Array]
    uses_negatives: bool
    stops_on_residual: bool


def rounding_floor(eps: float) -> float:
    """A residual with a smaller root mean square, relative to the spectrum, is only rounding."""
    return float(eps**0.85)


# The layers above register these, so that an operator which is opaque to a compiler can find
# them by name, and fall back when a device has no kernel.
RULES: dict[str, Rule] = {}
PORTABLE: dict[str, Callable[..., Any]] = {}
