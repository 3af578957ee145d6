"""From the arguments of a reweighted method to its `Fit`."""

from __future__ import annotations

from typing import NamedTuple, cast, get_args

import numpy as np

from .._base.arrays import any_if_readable, is_numpy, is_readable, namespace, stop_gradient
from .._base.arrays.devices import on_their_device
from .._base.protocols import Array, ArrayLike
from .._inputs import checks
from .._inputs.arguments import ChannelArguments, Gradient, Numbers, PenaltyArguments
from .._inputs.batch import as_batch, either
from .._mathematics.problem import Execution, Reweighting, RuleName
from . import diagnosis, learning
from .lam import choosing
from .lam.grid_scorer import LamSearch
from .result import Fit, as_fit
from .smoother import checked_smoother


class LoopArguments(NamedTuple):
    rule: RuleName
    max_iter: int
    tol: float
    gradient: Gradient
    return_weights: bool
    p: Numbers = 0.5
    k: float | None = None

    def checked(self) -> Reweighting:
        """A p that is an array is put in later, since it must join the spectra."""
        checks.one_of("gradient", self.gradient, get_args(Gradient))
        if self.rule == "aspls":
            p = cast(float, self.p)
        elif learning.is_learnable(self.p):
            p = 0.5
        else:
            p = checks.number("p", self.p, positive=True, below=1)
        return Reweighting(
            self.rule,
            checks.whole_number("max_iter", self.max_iter, 0),
            checks.number("tol", self.tol),
            p,
            0.0 if self.k is None else checks.number("k", self.k, positive=True),
            checks.flag("return_weights", self.return_weights),
        )


@on_their_device
def fit_reweighted(
    X: ArrayLike,
    loop: LoopArguments,
    penalty: PenaltyArguments,
    channels: ChannelArguments,
    execution: Execution,
) -> Fit:
    order, task = checks.difference_order(penalty.diff_order), loop.checked()
    derivative = learning.derivative(loop.rule, loop.gradient)
    if checks.is_auto(penalty.lam):
        plain = loop._replace(gradient="fixed", return_weights=False, p=stop_gradient(loop.p))
        search = LamSearch(
            loop.rule,
            lambda x, tried, own: fit_reweighted(x, plain, tried, own, execution),
            penalty._replace(lam=choosing.default_grid(loop.rule)),
            channels,
            execution,
        )
        penalty = penalty._replace(lam=choosing.choose(X, search).lam)
    companions = penalty.lam, channels.weights, penalty.stiffness, penalty.positions, loop.p
    batch = as_batch(X, channels.axis, order, *companions)
    xp, rows = namespace(batch.rows), batch.rows
    if learning.is_learnable(loop.p):
        task = task._replace(p=learning.checked_p(loop.p, rows))
    watched = learning.watched(loop.rule, penalty)
    smoother = checked_smoother(batch, watched, execution, positive_lam=True)
    h = batch.weights(channels.weights)
    excluded = batch.excluded(channels.exclude, channels.nan_policy)
    if h is not None and channels.nan_policy != "omit":
        excluded = either(excluded, (h == 0) & ~xp.isfinite(rows))
    if excluded is not None:
        h = xp.where(excluded, -1.0, xp.ones_like(rows[:1, :]) if h is None else h)
    diagnosis.check_weights(h, smoother, alone=rows.shape[0] == 1)
    start = None if h is None else h[None, ...]
    is_up = checks.peak_sign(channels.peaks, X) > 0
    found = smoother.reweight((rows if is_up else -rows)[None, ...], start, task, derivative)
    found = found if is_up else found._replace(baselines=_negated(found.baselines))
    if is_readable(found.converged) and any_if_readable(~found.converged):
        finite = diagnosis.solved(batch, smoother.layout, found.baselines, excluded)
        if not diagnosis.is_published_stop(loop.rule, task.max_iter, task.tol):
            diagnosis.warn_unconverged(loop.rule, finite & ~found.converged, task.max_iter)
    return as_fit(batch, penalty.lam, smoother.lam_shape, found)


def _negated(own: Array) -> Array:
    return np.negative(own, out=own) if is_numpy(own) else -own
