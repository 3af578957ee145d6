"""Putting whole spectra between 0 and 1."""

from __future__ import annotations

import math

from ..._base.arrays import namespace, stop_gradient
from ..._base.protocols import Array
from ..._mathematics import reweighting
from ..precision import stored_dtype


def scaled(x: Array, included: Array | None) -> tuple[reweighting.Scaling, Array]:
    """With the scaled spectra, which are 0 where they are not included."""
    xp = namespace(x)

    def kept(values: Array, otherwise: float) -> Array:
        return values if included is None else xp.where(included, values, otherwise)

    # No result depends on the scaling, so neither does its derivative.
    lowest = xp.min(kept(stop_gradient(x), math.inf), axis=-1, keepdims=True)
    highest = xp.max(kept(stop_gradient(x), -math.inf), axis=-1, keepdims=True)
    is_finite = xp.isfinite(lowest) & xp.isfinite(highest)
    lowest, highest = (xp.where(is_finite, extreme, 0.0) for extreme in (lowest, highest))
    precision = reweighting.precision(stored_dtype(x), stored_dtype(x))
    scaling = reweighting.scaling(xp, lowest, highest, precision)
    return scaling, kept(reweighting.scaled(x, scaling), 0.0)
