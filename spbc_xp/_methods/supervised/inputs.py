"""The checked inputs of a supervised method."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

from ..._base.arrays import any_if_readable, is_readable, namespace, needs_derivative_rules, quietly
from ..._base.arrays.operations import copied
from ..._base.messages import warn
from ..._base.protocols import Array, ArrayLike, ResultArray, TableLike
from ..._engines.cuda import engine as cuda
from ..._inputs import checks
from ..._inputs.analyte_units import precise_enough, with_room_for_coefficients
from ..._inputs.analytes import Encoding, encode, finite_beside
from ..._inputs.arguments import ChannelArguments, PenaltyArguments, SupervisedName
from ..._inputs.batch import Batch, as_batch, either
from ..._inputs.lams import checked_sweep
from ..._inputs.layout import layout_of
from ..._mathematics.linalg import Projection, projection
from ..._mathematics.problem import Execution
from .. import diagnosis
from ..result import Fit
from ..smoother import Smoother, penalty_of
from .model import Model, as_weights, correct, with_labels, with_penalty


@dataclass(frozen=True)
class SupervisedInputs:
    batch: Batch
    analytes: Array
    encoding: Encoding
    excluded: Array | None  # (n,), like the next
    stiffness: Array | None
    smoother: Smoother
    seen: Screened | None  # None where `projected` will leave that to a GPU's kernels
    has_positions: bool

    @property
    def x(self) -> Array:
        assert self.seen is not None
        return self.seen.x

    @property
    def a(self) -> Array:
        assert self.seen is not None
        return self.seen.a

    @property
    def lam(self) -> Array:
        """(g, 1, 1)."""
        return self.smoother.penalty.lam

    def with_analytes(self, a: Array) -> SupervisedInputs:
        assert self.seen is not None
        return replace(self, analytes=a, seen=self.seen._replace(a=a))

    def projected(self) -> tuple[SupervisedInputs, Projection]:
        """Of the spectra on the analytes. A GPU finds the bad rows only now, and marks them."""
        if self.seen is not None:
            return self, projection(self.a, self.x)
        x = self.batch.rows
        weights = None if self.excluded is None else as_weights(self.excluded, x)
        marked, found = cuda.project(x, self.analytes, weights)
        return replace(self, analytes=marked), found

    def as_result(
        self,
        method: SupervisedName,
        coefficients: Array,
        gains: Array | None,
        status: tuple[Array, Array] | None = None,
    ) -> Fit:
        """Wrap up W and G as a model, and correct the calibration spectra with it."""
        penalty, layout, lam_shape, _ = self.smoother
        lam = cast(ResultArray, copied(namespace(self.lam).reshape(self.lam, lam_shape)))
        w = cast(ResultArray, coefficients)
        model = Model(method, penalty.order, lam, w, gains, self.excluded, self.encoding)
        model = with_penalty(model, layout, self.stiffness)
        model = with_labels(model, self.batch.labels, self.has_positions)
        return correct(model, self.batch, self.analytes, self.smoother, status)


def checked_supervised(
    X: ArrayLike,
    analytes: TableLike,
    penalty: PenaltyArguments,
    channels: ChannelArguments,
    execution: Execution,
    *,
    positive_lam: bool,
    only_projects: bool = False,
) -> SupervisedInputs:
    order = checks.difference_order(penalty.diff_order)
    companions = penalty.lam, analytes, penalty.stiffness, penalty.positions
    batch = as_batch(X, channels.axis, order, *companions)
    table, encoding = encode(analytes, batch)
    asked = _shared_exclusion(batch, channels.exclude)
    batch = with_room_for_coefficients(precise_enough(batch, table), table)
    lacking = batch.excluded(None, channels.nan_policy)
    batch = batch.without_dead(lacking, asked, order)
    xp, x = namespace(batch.rows), batch.rows
    if batch.dead is not None and any_if_readable(xp.all(batch.dead)):
        raise ValueError("every spectrum of X is missing or masked in nearly all channels: mend X")
    values = finite_beside(table, x, batch.dead)
    excluded = _with_missing_channels(asked, lacking, batch.dead)
    lam, lam_shape = checked_sweep(penalty.lam, batch, positive_lam or excluded is not None)
    layout = layout_of(x, order, batch.labels.positions(penalty.positions), penalty.breaks)
    stiffness = shared_stiffness(batch, penalty.stiffness)
    by_channel = None if stiffness is None else stiffness[None, :]
    smoother = Smoother(penalty_of(order, lam, layout, by_channel), layout, lam_shape, execution)
    if excluded is not None:
        diagnosis.check_weights(as_weights(excluded, x)[0, ...], smoother)
    may_use_kernels = only_projects and execution.tuned and not needs_derivative_rules(x, values)
    seen = (
        None if may_use_kernels and cuda.can_project(x, values) else screened(x, values, excluded)
    )
    if seen is not None and not is_readable(seen.usable):
        values = xp.where(seen.usable, values, math.nan)
    elif seen is not None and any_if_readable(~seen.usable):
        batch.refuse_non_finite(excluded)
    has_positions = penalty.positions is not None
    return SupervisedInputs(
        batch, values, encoding, excluded, stiffness, smoother, seen, has_positions
    )


def shared_stiffness(batch: Batch, given: object) -> Array | None:
    """As (n,), in an array of its own."""
    stiffness, n = batch.stiffness(given), batch.rows.shape[1]
    if stiffness is None:
        return None
    if stiffness.shape[0] > 1:
        raise ValueError(
            "stiffness has values for each spectrum, but the supervised methods take one "
            f"stiffness for all: pass {n} values, one for each channel"
        )
    return stiffness[0, :] * namespace(stiffness).ones_like(batch.rows[0, :])


def _shared_exclusion(batch: Batch, exclude: object) -> Array | None:
    if exclude is None:
        return None
    flags = batch.flags(exclude)
    if flags.shape[0] == 1:
        return copied(flags[0, :])
    asked = namespace(flags).any(flags, axis=0)
    differs = namespace(flags).any(flags != asked)
    if any_if_readable(differs):
        raise ValueError(
            "exclude differs between spectra, but the supervised methods take one exclude "
            f"for all: pass {batch.rows.shape[1]} booleans, one for each channel"
        )
    return asked | differs  # which leaves no channel, and so gives NaN


def _with_missing_channels(
    asked: Array | None, lacking: Array | None, dead: Array | None
) -> Array | None:
    if lacking is None:
        return asked
    xp = namespace(lacking)
    dropped = xp.any(lacking if dead is None else lacking & ~dead, axis=0)
    if is_readable(dropped) and dead is not None and not any_if_readable(dropped):
        return asked
    news = dropped if asked is None else dropped & ~asked
    if any_if_readable(news):
        warn(
            f"{int(xp.count_nonzero(news))} channel(s) are missing or masked in some spectra, and "
            "were dropped from the fit for all. To keep them, remove those spectra instead"
        )
    return either(asked, dropped)


class Screened(NamedTuple):
    """What a fit sees: zeros in excluded channels, and in bad rows that could not be refused."""

    x: Array
    a: Array
    usable: Array  # (m, 1)


def screened(x: Array, a: Array, excluded: Array | None) -> Screened:
    """Rows that can be read are left as they are, for the caller to refuse."""
    xp = namespace(x)
    x = x if excluded is None else xp.where(excluded, 0.0, x)
    with quietly(x):
        usable = xp.isfinite(xp.sum(x, axis=1) + xp.sum(a, axis=1))[:, None]
    if is_readable(usable):
        return Screened(x, a, usable)
    return Screened(xp.where(usable, x, 0.0), xp.where(usable, a, 0.0), usable)
