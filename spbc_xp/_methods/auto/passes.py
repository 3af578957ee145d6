"""The passes of `auto`: the network looks at the residual, and sets up the next penalised fit.

Curves are (m, POINTS). The trained weights depend on every number here.
"""

from __future__ import annotations

from typing import NamedTuple

from ..._base.arrays import namespace
from ..._base.arrays.operations import clipped, reshaped
from ..._base.arrays.transfer import move_to
from ..._base.protocols import Array, DType
from ..._derivatives import solves
from ..._mathematics.problem import Execution, Penalty, RightHandSide, System, flexibility
from .grid import POINTS, Gridded
from .network import Layers, rectified, u_net

COUNT = 3
CELLS = 128
_BY_CELL = -1, CELLS, POINTS // CELLS
#: Of the plain smoothers that show the network a spectrum's noise, its peaks and its outline.
_FIRST_LAMS = 1e1, 1e4, 1e8
#: A residual below this share of the spectrum's range is rounding.
_ROUNDING = 1e-6


class Progress(NamedTuple):
    baseline: Array
    state: Array  # of the network


def start(spectra: Gridded, layers: Layers, dtype: DType, execution: Execution) -> Progress:
    y, seen, channels = spectra
    xp = namespace(y)
    one = xp.ones_like(y)
    weights = seen * one
    fits = _fitted(y, weights, one, move_to(_FIRST_LAMS, y), execution)
    inputs = [reshaped(xp.astype(weights, dtype), _BY_CELL)]
    for i in range(len(_FIRST_LAMS)):
        inputs += _Residual.of(y - fits[i, ...], seen, dtype).inputs
    density = xp.astype(xp.log(clipped(channels / POINTS, 0.02, 16.0)), dtype)
    column = xp.ones_like(inputs[0][..., :1])
    inputs += [column, column * density[..., None] / 2]
    return Progress(fits[-1, ...], layers["start"](xp.concat(inputs, axis=2)))


def next_pass(spectra: Gridded, old: Progress, layers: Layers, execution: Execution) -> Progress:
    y, seen, _ = spectra
    xp = namespace(y)
    residual = _Residual.of(y - old.baseline, seen, old.state.dtype)
    state = u_net(old.state + layers["in"](xp.concat(residual.inputs, axis=2)), layers)
    said = layers["out"](rectified(state))
    trust, strictness, centre, stiffness, band = (said[..., i : i + 1] for i in range(5))
    # A point counts as far as its residual is what the network expects of baseline in its cell.
    surprise = residual.inputs[0] * (1.5 + strictness) - 2 * centre
    weights = xp.exp(clipped(2 * trust - surprise * surprise, -20.0, 4.0))
    stiffness = xp.exp(clipped(14 + 4 * stiffness, -2.0, 28.0))
    # Where bands overlap no point is on the baseline, so the lowest are taken less their height.
    band = residual.typical * xp.exp(clipped(2 * band - 3, -12.0, 8.0))

    def by_point(values: Array) -> Array:
        spread = xp.broadcast_to(xp.astype(values, y.dtype), tuple(weights.shape))
        return reshaped(spread, (-1, POINTS))

    one = xp.ones_like(y[0, :1])
    z = _fitted(y - by_point(band), seen * by_point(weights), by_point(stiffness), one, execution)
    return Progress(z[0, ...], state)


class _Residual(NamedTuple):
    inputs: list[Array]  # of the network, each (m, CELLS, any)
    typical: Array  # (m, 1, 1): the noise, once the baseline fits and unless bands crowd

    @classmethod
    def of(cls, residual: Array, seen: Array, dtype: DType) -> _Residual:
        xp = namespace(residual)
        e = reshaped(xp.astype(residual * seen, dtype), _BY_CELL)
        seen = xp.mean(reshaped(xp.astype(seen, dtype), _BY_CELL), axis=2, keepdims=True)
        power = xp.mean(e * e, axis=2, keepdims=True) + _ROUNDING**2
        share, level = seen / xp.sum(seen, axis=1, keepdims=True), xp.log(power) / 2
        usual = xp.sum(share * level, axis=1, keepdims=True)
        typical, rms = xp.exp(usual), xp.sqrt(xp.mean(power, axis=1, keepdims=True))
        size = xp.broadcast_to(usual / 3 + 2, tuple(level.shape))
        magnitude = xp.abs(e)
        compressed = xp.copysign(xp.log(1 + magnitude * (3 / typical)), e) / 2
        return cls([compressed, 2 * e / (rms + magnitude), (level - usual) / 2, size], typical)


def _fitted(y: Array, weights: Array, stiffness: Array, lam: Array, execution: Execution) -> Array:
    penalty = Penalty(2, lam[:, None, None], flexibility(2, None, stiffness[None, ...]))
    system = System(penalty, weights[None, ...])
    return solves.solve(system, RightHandSide(y[None, ...], True), execution).baselines
