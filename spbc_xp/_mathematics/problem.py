"""What an engine is asked to compute, and what it answers.

With g values of lam, m spectra and n channels, every array here has the three axes (g, m, n). An
axis has length 1 where the values are shared along it. Channels are in order of position.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Literal, NamedTuple, TypeAlias

from .._base.arrays import may_be_any, namespace
from .._base.arrays.operations import arange, matmul, reshaped, running_sum, zeros
from .._base.frameworks.pytrees import STATIC, register_with_jax
from .._base.protocols import Array, Value

RuleName: TypeAlias = Literal["asls", "airpls", "arpls", "aspls", "iarpls", "lsrpls", "psalsa"]


def pieces_between(breaks: tuple[int, ...], n: int) -> list[slice]:
    return [slice(first, last) for first, last in pairwise((0, *breaks, n))]


@dataclass(slots=True)
class Penalty:
    """lam Σ bendᵢ²/flexibilityᵢ, which is written lam zᵀC z.

    Bend i is the change of level (order 1) or of slope (order 2) on the way to channel i.

    Attributes:
        lam: (g, m or 1, 1).
        flexibility: None stands for ones.
        steps: From the channel before, over the median step. None stands for ones.
        breaks: The channels, in rising order, that the penalty does not tie to the one before.
    """

    order: int = field(metadata=STATIC)
    lam: Array
    flexibility: Array | None = None
    steps: Array | None = None
    breaks: tuple[int, ...] = field(default=(), metadata=STATIC)

    @property
    def is_uniform(self) -> bool:
        """Whether each piece has the plain differences of an even axis."""
        return self.flexibility is None and self.steps is None

    @property
    def is_plain(self) -> bool:
        return self.is_uniform and not self.breaks

    @property
    def null_rank(self) -> int:
        """How many baselines cost nothing: a constant on each piece, and at order 2 a line."""
        return self.order * (1 + len(self.breaks))

    def pieces(self, n: int) -> list[slice]:
        return pieces_between(self.breaks, n)


@dataclass(slots=True)
class System:
    """The matrix H + lam C. Without weights, H is the identity.

    With an explicit side some weights may be negative, as in the derivative of a fixed point. The
    matrix need not be definite then.
    """

    penalty: Penalty
    weights: Array | None = None

    @property
    def arrays(self) -> tuple[Array, Array | None, Array | None, Array | None]:
        return self.penalty.lam, self.penalty.flexibility, self.penalty.steps, self.weights

    @property
    def is_shared(self) -> bool:
        """Whether all spectra have one matrix for each lam."""
        return all(array is None or array.shape[1] == 1 for array in self.arrays)

    def map(self, change: Callable[[Array], Array]) -> System:
        """The same, with each array changed."""
        old = self.penalty
        flexibility, steps, weights = (None if a is None else change(a) for a in self.arrays[1:])
        return System(Penalty(old.order, change(old.lam), flexibility, steps, old.breaks), weights)

    def piece(self, channels: slice) -> System:
        """The system of one of the penalty's pieces."""
        part = self.map(lambda array: array if array.shape[2] == 1 else array[..., channels])
        return System(replace(part.penalty, breaks=()), part.weights)


@dataclass(slots=True)
class RightHandSide:
    """The right-hand side.

    Attributes:
        values: (g or 1, m, n).
        are_spectra: If so, the side is H times the values, and a value at weight 0 is ignored even
            if it is not finite. Otherwise it is the values themselves.
        low_rank: Scores (m, p) and loadings (p, n), whose product is first taken from the values.
        kinks: (g, m, n) bends that cost nothing: the penalty is on the departure from them.
            With kinks, the solution has moments. Derivatives by the penalty need both.
    """

    values: Array
    are_spectra: bool = field(default=False, metadata=STATIC)
    low_rank: tuple[Array, Array] | None = None
    kinks: Array | None = None

    def map(self, change: Callable[[Array], Array]) -> RightHandSide:
        """The same, with the values and kinks changed."""
        kinks = None if self.kinks is None else change(self.kinks)
        return RightHandSide(change(self.values), self.are_spectra, self.low_rank, kinks)

    def piece(self, channels: slice) -> RightHandSide:
        """Of one without a low-rank term."""
        return self.map(lambda array: array[..., channels])

    def explicit(self, weights: Array | None) -> RightHandSide:
        """With the side worked out."""
        values = self.values if self.low_rank is None else self.values - matmul(*self.low_rank)
        if self.are_spectra and weights is not None:
            xp = namespace(values)
            # Finite values stay at weight 0, because the derivative by that weight depends on them.
            values = weights * xp.where((weights != 0) | xp.isfinite(values), values, 0.0)
        return RightHandSide(values, kinks=self.kinks)


def register_for_jax() -> None:
    """Let these values be arguments of JAX's transforms."""
    for cls in (Penalty, System, RightHandSide):
        register_with_jax(cls)


class Solution(NamedTuple):
    """A piece with too few positive weights is NaN. A moment is lam (bend − kink)/flexibility."""

    baselines: Array
    moments: Array | None = None


Solve: TypeAlias = Callable[[System, RightHandSide], Solution]


class Reweighting(NamedTuple):
    """Solve and replace the weights until each spectrum stops.

    The system's weights are the starting values. A negative one excludes its channel for good.
    """

    rule: RuleName
    max_iter: int
    tol: float
    p: Value = 0.5  # for aspls, its asymmetric coefficient. A CPU kernel gets only a float.
    k: float = 0.0  # 0 stands for a tenth of the spectrum's standard deviation
    keeps_weights: bool = False

    @property
    def varying_p(self) -> Array | None:
        """p, if it is an array without axes and may have a derivative."""
        return None if isinstance(self.p, float | int) else self.p


class Outcome(NamedTuple):
    baselines: Array
    passes: Array  # (g, m), or (g,) if a method treats all spectra alike; like the next
    converged: Array
    weights: Array | None = None  # of the last solve

    def present(self) -> tuple[Array, ...]:
        return tuple(array for array in self if array is not None)


class Execution(NamedTuple):
    tuned: bool = True  # whether a kernel may run
    workers: int = 0  # 0 leaves the number of threads to the kernel


PORTABLE = Execution(tuned=False)


def flexibility(order: int, steps: Array | None, stiffness: Array | None) -> Array | None:
    """For each bend, the length of axis that it stands for, over the stiffness there.

    This makes the penalty an integral of the squared slope or curvature along the axis.
    """
    lengths = steps if order == 1 or steps is None else (_previous(steps) + steps) / 2
    if stiffness is None:
        return lengths
    at_bend = _previous(stiffness) if order == 2 else _previous(stiffness) / 2 + stiffness / 2
    return 1 / at_bend if lengths is None else lengths / at_bend


def _previous(values: Array) -> Array:
    """The first channel has no bend, so what it gets does not matter."""
    return namespace(values).concat([values[..., :1], values[..., :-1]], axis=-1)


def places(steps: Array | None, n: int, like: Array) -> Array:
    """Where the n channels lie, in median steps from any origin."""
    return arange(n, like) if steps is None else running_sum(reshaped(steps, (n,)))


def flexibility_over_lam(penalty: Penalty) -> Array:
    return (1 if penalty.flexibility is None else penalty.flexibility) / penalty.lam


def plain_penalty_times(system: System, z: Array, side: Array) -> Array:
    """C z, where z solves the system for `side`, and the penalty is plain."""
    xp, order, lam = namespace(z), system.penalty.order, system.penalty.lam
    # At large lam the differences of z are mostly rounding, but the equation itself gives C z.
    residual = side - (z if system.weights is None else system.weights * z)
    from_equation = residual / xp.where(lam > 1, lam, 1.0)
    if not may_be_any(lam <= 1):
        return from_equation
    edge = zeros((*z.shape[:-1], order), z)
    differences = xp.concat([edge, xp.diff(z, n=order, axis=-1), edge], axis=-1)
    return xp.where(lam > 1, from_equation, (-1) ** order * xp.diff(differences, n=order, axis=-1))
