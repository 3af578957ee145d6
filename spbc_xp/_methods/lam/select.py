"""Choosing lam from one sweep: `select_lam`, and lam="auto"."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Unpack

import numpy as np

from ..._base.arrays import is_traced, to_numpy
from ..._base.arrays.devices import on_their_device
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

#: Baseline scores that are no further apart than this hardly tell two values of lam apart.
_ALIKE = 0.03


@dataclass(frozen=True, eq=False)
class LamSelection:
    """The outcome of `select_lam`.

    Attributes:
        lam: The value with the lowest score.
        grid: The values tried, in rising order, as a NumPy array.
        scores: The criterion at each of them, averaged over the spectra.
        criterion: "gcv", "reml" or "baseline".
        stiffness: Pass it with `lam` to give each spectrum its own choice. It is a NumPy array that
            broadcasts against X, and includes any `stiffness` that was given.
        rival: A distant value that scores about as well but gives other baselines, or None.
    """

    lam: float
    grid: np.ndarray
    scores: np.ndarray
    criterion: Criterion
    stiffness: np.ndarray | None = field(default=None, repr=False)
    rival: float | None = None


@on_their_device
def select_lam(
    X: ArrayLike,
    method: SmootherName | Callable[..., Fit] = "arpls",
    *,
    lam: Numbers | None = None,
    criterion: Criterion | None = None,
    **options: Unpack[Options],
) -> LamSelection:
    """Choose one lam for a batch of spectra, and in `.stiffness` one for each of them.

    It scores each lam of a grid, and takes the lowest. For `eilers`, with n channels and the
    smoothing matrix S that gives z = S x, generalised cross-validation is

        GCV = n ‖x − z‖² / (n − trace of S)²

    The other criterion for `eilers` is restricted maximum likelihood (REML). That for the
    reweighted methods is this library's own heuristic; the manual's mathematics page has its terms.

    It warns if the choice is at an end of the grid, or a close call between distant values; and
    for `eilers`, if the noise is correlated between channels, which misleads its criteria.

    Source: for GCV, Craven and Wahba, Numerische Mathematik 31 (1979) 377; for REML, Patterson and
    Thompson, Biometrika 58 (1971) 545.

    Args:
        X: Spectra, as for the method.
        method: `eilers` or a reweighted method, or its name. For the others use `evaluate`.
        lam: The grid. The default is every half decade from 10 to 1e10, or from 0.01 for `eilers`.
        criterion: For `eilers`, "gcv" (the default) or "reml"; both aim at removing noise. The
            reweighted methods have "baseline", which aims at the baseline.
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
    criterion = criterion or criteria_of(record)[0]
    checks.one_of("criterion", criterion, criteria_of(record))
    given: dict[str, Any] = {**record.defaults, **options, "lam": None, "rule": record.rule}
    penalty, channels = grouped(PenaltyArguments, given), grouped(ChannelArguments, given)
    loop = grouped(LoopArguments, given) if record.rule else None
    execution = checks.execution(given["engine"], given["workers"])
    inputs = checked_penalised(X, penalty, channels, execution, loop)
    one = smoother_of(inputs, *lam_values(1.0, inputs.batch.rows, positive=True))
    diagnosis.check_weights(inputs.fixed_weights(), one, alone=inputs.batch.rows.shape[0] == 1)
    task = loop.checked(inputs.batch.rows)[0] if loop else None
    return LamSearch(inputs, task, criterion, lam).choose()


def criteria_of(method: Method) -> tuple[Criterion, ...]:
    """The first is its default."""
    return ("baseline",) if method.rule else ("gcv", "reml")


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
    criterion: Criterion = "baseline"
    grid: Numbers | None = None

    def choose(self) -> LamSelection:
        batch, criterion = self.inputs.batch, self.criterion
        if is_traced(batch.rows):
            raise ValueError(
                "lam cannot be chosen under jit, grad, vmap or compile, where X has no values to "
                "read: call select_lam beforehand, and pass its lam"
            )
        usual = 10 ** np.arange(1 if self.loop else -2, 10.1, 0.5)
        grid = np.unique(lam_grid(usual if self.grid is None else self.grid))
        if grid.size < 2:
            raise ValueError("lam must hold at least two different values to choose from")
        scorer = GridScorer(self.inputs, self.loop, criterion)
        table = scorer.table(grid)
        usable = np.isfinite(table).all(axis=0)
        if not usable.any():
            raise ValueError(
                "X has no spectrum that can guide the choice of lam: all are constant or too short"
            )
        scores = table[:, usable].mean(axis=1)
        best = int(np.argmin(scores))
        if not self.loop and scorer.has_correlated_noise():
            warn(
                "the noise seems correlated between neighbouring channels, as after interpolation "
                f"or smoothing. {criterion} takes such noise for signal, so lam = "
                f"{grid[best]:.3g} may be far too small: choose on the raw spectra, or by eye"
            )
        if best in (0, grid.size - 1):
            remedy = Option("widen lam", "give a wider grid after --lam auto", "lam")
            problem = f"the best lam, {grid[best]:g}, is at an end of the grid: "
            warn(Message(problem, remedy, " to be sure of it"), LamChoiceWarning)
        rival = _rival(scorer, grid, scores, np.flatnonzero(usable)) if self.loop else None
        own = grid[np.where(usable, np.argmin(table, axis=0), best), None] / grid[best]
        own = own if self.inputs.stiffness is None else own * to_numpy(self.inputs.stiffness)
        stiffness = np.moveaxis(own.reshape(*batch.shape, -1), -1, batch.axis)
        return LamSelection(float(grid[best]), grid, scores, criterion, stiffness, rival)


def _rival(
    scorer: GridScorer, grid: np.ndarray, scores: np.ndarray, rows: np.ndarray
) -> float | None:
    """The best of the distant values that score alike. The slopes of the best dip do not count."""
    best, walled = int(np.argmin(scores)), np.r_[np.inf, scores, np.inf]
    is_dip = (scores <= walled[:-2]) & (scores <= walled[2:])
    is_distant = np.abs(np.log10(grid / grid[best])) > np.where(is_dip, 0.99, 1.99)
    (alike,) = np.nonzero(is_distant & (scores <= scores[best] + _ALIKE))
    if alike.size == 0:
        return None
    others = grid[alike[np.argsort(scores[alike])]]
    gaps = scorer.gaps(rows[spread_through(rows.size, 16)], grid[best], others)
    for other, gap in zip(others, gaps, strict=True):
        if gap > 1:
            warn(
                f"lam = {grid[best]:.3g} was chosen, but {other:.3g} scores about as well, and its "
                f"baselines differ by {gap:.3g} times the noise: plot both, and choose by eye",
                LamChoiceWarning,
            )
            return float(other)
    return None
