"""How the weights of a settled reweighting respond to a small change.

At a fixed point the penalty balances the pull of the spectrum: lam C z = h e, where the rule makes
h of the residual e = x − z. These are the derivatives of that pull, for the rules that have such a
point. They are written in the weights themselves, so a channel at weight 0 drops out.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from .._base.arrays import namespace
from .._base.arrays.operations import vecdot
from .._base.protocols import Array, Value
from .problem import RuleName
from .rules import RULES


class Settled(NamedTuple):
    """`spectra` and `residuals` are 0 where a channel is excluded."""

    spectra: Array  # less any constant
    residuals: Array
    weights: Array
    included: Array | None  # as ones and zeros
    p: Value
    k: float


class Coupling(NamedTuple):
    """A statistic on which all weights of a spectrum depend."""

    effect: Array  # the derivative of the pull by the statistic
    cause: Array  # that of the statistic by each channel


class Response(NamedTuple):
    slope: Array  # e ∂h/∂e. With h, it makes the derivative of the pull by its own residual.
    of_residuals: tuple[Coupling, Coupling] | None = None
    of_spectra: Coupling | None = None


def _total(values: Array) -> Array:
    return namespace(values).sum(values, axis=-1, keepdims=True)


def _positive(values: Array) -> Array:
    """Where a statistic vanishes, so does all that it divides."""
    return namespace(values).where(values > 0, values, 1.0)


def _arpls(settled: Settled) -> Response:
    e, h = settled.residuals, settled.weights
    xp = namespace(e)
    is_below = xp.astype(e < 0, e.dtype)
    count = _total(is_below)
    by_mean = is_below * (1 / _positive(count))
    # In units that make the mean −1, so that no square overflows.
    e = e * (1 / _positive(-vecdot(e, by_mean)[..., None]))
    deviations, freedom = is_below * (e + 1), _positive(count - 1)
    std = xp.sqrt(vecdot(deviations, deviations)[..., None] / freedom)
    per_std = xp.where(std > 0, 1 / _positive(std), 0.0)
    slope = (h * (h - 1)) * (e * (2 * per_std))
    of_std = Coupling(slope * ((1 - e) * per_std), deviations * (per_std / freedom))
    return Response(slope, (Coupling(slope, by_mean), of_std))


def _psalsa(settled: Settled) -> Response:
    x, e, h, included, _, k = settled
    xp = namespace(e)
    twice_above = e + xp.abs(e)
    if k:
        return Response(h * twice_above * (-0.5 / k))
    count = x.shape[-1] if included is None else _total(included)
    centred = x - _total(x) / count
    centred = centred if included is None else centred * included
    unit = _positive(_total(xp.abs(centred)) / count)  # so that no square overflows
    centred = centred * (1 / unit)
    std = _positive(xp.sqrt(vecdot(centred, centred)[..., None] / count))
    steepness = twice_above * (-5 / (std * unit))
    slope = h * steepness
    return Response(slope, of_spectra=Coupling(slope * steepness, centred / (10 * count * std)))


#: AsLS is not here: its weights change only in steps, so holding them fixed is exact.
RESPONSES: dict[RuleName, Callable[[Settled], Response]] = {"arpls": _arpls, "psalsa": _psalsa}
#: These sharpen their weights with each pass, or wander, so their results jump as lam changes.
NO_FIXED_POINT: tuple[RuleName, ...] = ("airpls", "aspls", "iarpls", "lsrpls")


def pull_by_p(rule: RuleName, settled: Settled) -> Array:
    """For AsLS and psalsa, whose weight below the baseline is 1 − p."""
    e, h, p = settled.residuals, settled.weights, settled.p
    xp = namespace(e)
    # The weights tell which side the last solve took a point for, unless both sides have the same.
    is_below = xp.abs(h - (1 - p)) <= 2 * float(xp.finfo(e.dtype).eps)
    if RULES[rule].is_stepwise:
        is_below = is_below & ((e <= 0) | (xp.abs(h - p) > 4 * float(xp.finfo(e.dtype).eps)))
    return e * xp.where(is_below, -1.0, h / p)
