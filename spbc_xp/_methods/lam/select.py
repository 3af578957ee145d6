"""Choosing lam from one sweep: `select_lam`, and lam="auto"."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Unpack

import numpy as np

from ..._base.arrays import is_traced, to_numpy
from ..._base.arrays.devices import device_of, on_their_device
from ..._base.messages import LamChoiceWarning, Message, Option, warn
from ..._base.protocols import ArrayLike
from ..._inputs import checks
from ..._inputs.arguments import (
    ChannelArguments,
    Numbers,
    Options,
    PenaltyArguments,
    SmootherName,
    grouped,
)
from ..._inputs.lams import lam_grid, lam_values
from ..._inputs.penalised import LoopArguments, PenalisedInputs, checked_penalised
from ..._mathematics.problem import Reweighting
from ..._mathematics.rules import RULES
from .. import diagnosis
from ..catalogue import BASELINES, Arguments, Learned, Method, baselines_with
from ..result import Fit
from ..smoother import smoother_of
from ..stage import Stage, TrainingRows
from .grid_scorer import Criterion, GridScorer, spread_through

#: Baselines that are no more than this many times as far from those of `auto` are about as near.
_ALIKE = 1.03
#: How many spectra choose the lam of a reweighted method.
_SAMPLE = 16


@dataclass(frozen=True, eq=False)
class LamSelection:
    """The outcome of `select_lam`.

    Attributes:
        lam: The value with the lowest score. For "baseline", the stiffest within 3% of that.
        grid: The values tried, in rising order, as a NumPy array.
        scores: The criterion at each of them, averaged over the spectra. For "baseline" it is the
            RMS distance from the baselines of `auto`, as a share of the spectra's range.
        criterion: "gcv", "reml", "cp" or "baseline".
        rival: For "baseline", a value in another dip of the scores that is about as deep, or None.
    """

    lam: float
    grid: np.ndarray
    scores: np.ndarray
    criterion: Criterion
    _find_stiffness: Callable[[], np.ndarray] = field(repr=False)
    rival: float | None = None

    @functools.cached_property
    def stiffness(self) -> np.ndarray:
        """Pass it with `lam` to give each spectrum its own choice.

        It is a NumPy array that broadcasts against X, and includes any `stiffness` that was given.
        For a reweighted method it is computed when first asked for. Until then, leave X as it is.
        """
        return self._find_stiffness()

    def __getstate__(self) -> dict[str, object]:
        """With the stiffness, and so without X."""
        public = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        return public | {"stiffness": self.stiffness}


@on_their_device
def select_lam(
    X: ArrayLike,
    method: SmootherName | Callable[..., Fit] = "arpls",
    *,
    lam: Numbers | None = None,
    criterion: Literal["gcv", "reml", "baseline"] | None = None,
    **options: Unpack[Options],
) -> LamSelection:
    """Choose one lam for a batch of spectra, and in `.stiffness` one for each of them.

    It scores each lam of a grid. For a reweighted method, the score is how far the baselines lie
    from those of `auto`, on 16 spectra that stand for the batch.

    For `eilers` the aim is to remove noise. With n channels and the smoothing matrix S that gives
    z = S x, generalised cross-validation is

        GCV = n ‖x − z‖² / (n − trace of S)²

    That needs independent noise. If the calm stretches show a covariance V between channels, as
    after smoothing or interpolation, the score is Mallows' Cp = (‖x − z‖² + 2 trace of S V)/n.

    It warns if a better value may lie beyond the grid.

    Source: for GCV, Craven and Wahba, Numerische Mathematik 31 (1979) 377; for Cp, Mallows,
    Technometrics 15 (1973) 661; for REML, Patterson and Thompson, Biometrika 58 (1971) 545.

    Args:
        X: Spectra, as for the method.
        method: `eilers` or a reweighted method, or its name. For the others use `evaluate`.
        lam: The grid. The default is every half decade from 10, or from 0.01 for `eilers`, to 1e10.
            For a reweighted method on long spectra it goes further.
        criterion: For `eilers`, "gcv" or "reml" (restricted maximum likelihood) take the noise for
            independent. The default looks at the noise. The reweighted methods have "baseline".
        **options: Further arguments of the method, such as `positions`. With `stiffness`, the
            choice is of the lam that it multiplies.

    Returns:
        A `LamSelection`, with the chosen `lam` and all `scores`.

    Examples:
        >>> import spbc_xp as sx
        >>> X = sx.datasets.simulate(20).spectra
        >>> choice = sx.select_lam(X, "arpls")
        >>> sx.arpls(X, lam=choice.lam).corrected.shape
        (20, 700)
    """
    name, known = getattr(method, "__name__", method), baselines_with(lambda m: m.chooses_lam)
    if name not in known:
        raise ValueError(
            f"method must be one of {', '.join(known)}; got {name!r}. "
            "For another method, let evaluate choose by how well it predicts"
        )
    record = BASELINES[str(name)]
    record.check_options(options)
    if criterion is not None:
        checks.one_of("criterion", criterion, ("baseline",) if record.rule else ("gcv", "reml"))
    given: dict[str, Any] = {**record.defaults, **options, "lam": None, "rule": record.rule}
    penalty, channels = grouped(PenaltyArguments, given), grouped(ChannelArguments, given)
    loop = grouped(LoopArguments, given) if record.rule else None
    execution = checks.execution(given["engine"], given["workers"])
    inputs = checked_penalised(X, penalty, channels, execution, loop)
    one = smoother_of(inputs, *lam_values(1.0, inputs.batch.rows, positive=True))
    diagnosis.check_weights(inputs.fixed_weights(), one, alone=inputs.batch.rows.shape[0] == 1)
    task = loop.checked(inputs.batch.rows)[0] if loop else None
    return LamSearch(inputs, task, criterion, lam).choose()


def smoother_record(function: Callable[..., Fit], title: str) -> Method:
    """That of `eilers`, or of the function of a weight rule. As a step, it can choose its lam."""

    def learn(stage: Stage, arguments: Arguments, training: TrainingRows) -> Learned:
        given, others = arguments["lam"], {k: v for k, v in arguments.items() if k != "lam"}
        grid = [] if checks.is_auto(given) else [v for v in given if not checks.is_auto(v)]
        return {"lam": np.array(select_lam(stage.x, function, lam=grid or None, **others).lam)}

    rule = next((name for name in RULES if name == function.__name__), None)
    return Method(
        function, title, is_baseline=True, swept="lam", learn=learn, settles="lam", rule=rule
    )


class LamSearch(NamedTuple):
    inputs: PenalisedInputs
    loop: Reweighting | None  # None for eilers
    criterion: Criterion | None = None
    grid: Numbers | None = None

    def choose(self) -> LamSelection:
        if is_traced(self.inputs.batch.rows):
            raise ValueError(
                "lam cannot be chosen under jit, grad, vmap or compile, where X has no values to "
                "read: call select_lam beforehand, and pass its lam"
            )
        grid = np.unique(lam_grid(self._usual_grid() if self.grid is None else self.grid))
        if grid.size < 2:
            raise ValueError("lam must hold at least two different values to choose from")
        scorer = GridScorer(self.inputs, self.loop, self.criterion)
        choice = (self._for_baselines if self.loop else self._for_smoothing)(scorer, grid)
        # Nothing better lies beyond scores that have levelled off, or beyond a straight line.
        is_level = choice.scores[-2] <= _ALIKE * choice.scores[-1]
        is_done = self.loop and (is_level or grid[-1] >= self._usual_grid()[-1])
        if choice.lam == grid[0] or (choice.lam == grid[-1] and not is_done):
            remedy = Option("widen lam", "give a wider grid after --lam auto", "lam")
            problem = f"the best lam, {choice.lam:g}, is at an end of the grid: "
            warn(Message(problem, remedy, " to be sure of it"), LamChoiceWarning)
        return choice

    def _usual_grid(self) -> np.ndarray:
        """For baselines, it goes on until they are all but straight."""
        straight = 2 * self.inputs.order * np.log10(self.inputs.batch.rows.shape[1] / 2)
        low, high = (1, max(10, straight)) if self.loop else (-2, 10)
        return 10 ** np.arange(low, high + 0.1, 0.5)

    def _for_smoothing(self, scorer: GridScorer, grid: np.ndarray) -> LamSelection:
        table = scorer.table(grid, np.arange(self.inputs.batch.rows.shape[0]))
        usable = np.isfinite(table).all(axis=0)
        scores = _mean_scores(table, usable)
        best = int(np.argmin(scores))
        if scorer.noise is not None and scorer.criterion != "cp":
            warn(
                "the noise seems correlated between neighbouring channels, as after interpolation "
                f"or smoothing. {scorer.criterion} takes such noise for signal, so lam = "
                f"{grid[best]:.3g} may be far too small: leave criterion out"
            )
        each = grid[np.where(usable, np.argmin(table, axis=0), best)]
        own = self._as_stiffness(each / grid[best])
        return LamSelection(float(grid[best]), grid, scores, scorer.criterion, lambda: own)

    def _for_baselines(self, scorer: GridScorer, grid: np.ndarray) -> LamSelection:
        m = self.inputs.batch.rows.shape[0]
        sizes = scorer.sizes(looked_at := spread_through(m))
        if not sizes.any():  # a map may be blank but for a small part
            sizes = scorer.sizes(looked_at := np.arange(m))
        shares = _sample(sizes**2)
        (picks,) = np.nonzero(shares)
        table = (scorer.table(grid, looked_at[picks]) / sizes[picks]) ** 2
        scores = np.sqrt(_mean_scores(table, shares[picks] * np.isfinite(table).all(axis=0)))
        lam = float(grid[_stiffest_of_the_nearest(scores)])

        def stiffness() -> np.ndarray:
            if not np.array_equal(scorer.sizes(looked_at), sizes):
                raise ValueError("X has changed since select_lam: take .stiffness before that")
            with device_of(scorer.like):
                each = scorer.table(grid, np.arange(m))
            own = np.where(each.max(axis=0) > 0, grid[_stiffest_of_the_nearest(each)], lam)
            return self._as_stiffness(own / lam)

        return LamSelection(lam, grid, scores, "baseline", stiffness, _rival(grid, scores, lam))

    def _as_stiffness(self, factors: np.ndarray) -> np.ndarray:
        batch, given = self.inputs.batch, self.inputs.stiffness
        own = factors[:, None] * (1 if given is None else to_numpy(given))
        return np.asarray(np.moveaxis(own.reshape(*batch.shape, -1), -1, batch.axis))


def _sample(sizes: np.ndarray) -> np.ndarray:
    """Each spectrum's weight. The draw goes by size, to find the bright few in an empty map."""
    if sizes.size <= _SAMPLE or not sizes.any():
        return sizes
    order = np.argsort(sizes, kind="stable")
    totals = np.cumsum(sizes[order])
    drawn = np.searchsorted(totals, totals[-1] * (np.arange(_SAMPLE) + 0.5) / _SAMPLE)
    return np.bincount(order[drawn], minlength=sizes.size)


def _mean_scores(table: np.ndarray, weights: np.ndarray) -> np.ndarray:
    if not weights.any():
        raise ValueError(
            "X has no spectrum that can guide the choice of lam: all are constant or too short"
        )
    return np.asarray(np.average(table[:, weights > 0], axis=1, weights=weights[weights > 0]))


def _stiffest_of_the_nearest(distances: np.ndarray) -> np.ndarray:
    """Its place in the grid, which is the first axis."""
    is_near = distances <= _ALIKE * distances.min(axis=0)
    return np.asarray(len(distances) - 1 - np.argmax(is_near[::-1], axis=0))


def _rival(grid: np.ndarray, distances: np.ndarray, lam: float) -> float | None:
    walled = np.r_[np.inf, distances, np.inf]
    is_dip = distances * _ALIKE < np.minimum(walled[:-2], walled[2:])
    is_near = distances <= _ALIKE * distances.min()
    rivals = grid[is_dip & is_near & (grid < lam / 9)]
    return float(rivals[-1]) if rivals.size else None
