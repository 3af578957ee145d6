"""The paper's full and partial schemes, and the covariate control, as steps."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from .._base.arrays import namespace, widened
from .._base.arrays.transfer import move_to
from .._base.protocols import Array, ArrayLike
from .._inputs.batch import as_batch
from .._mathematics.linalg import magnitude
from .._methods.catalogue import Arguments, Learned, Method, register
from .._methods.stage import Channels, Stage, TrainingRows
from .._methods.supervised.spbci import SPBCI
from .._methods.supervised.spbcn import SPBCN
from . import pls
from .estimate import filled


def covariate(X: Array, analytes: Array, *, scale: ArrayLike) -> Array:
    """The analytes as more columns."""
    return namespace(X).concat([X, move_to(analytes, X) * move_to(scale, X)], axis=-1)


def _with_columns(stage: Stage, arguments: Arguments) -> Stage:
    x = covariate(stage.features, cast(Array, stage.analytes), **arguments)
    return stage._replace(x=x, channels=Channels())


def _scale(stage: Stage, arguments: Arguments, training: TrainingRows) -> Learned:
    """What makes each analyte vary as much as all of the spectra."""
    x, a = stage.features, move_to(stage.analytes, stage.x)
    xp, x_unit, a_unit = namespace(x), magnitude(x)[0, :], magnitude(a, axis=0)[0, :]
    x, a = x / x_unit, a / a_unit
    total, own = (xp.mean((v - xp.mean(v, axis=0)) ** 2, axis=0) for v in (x, a))
    varies = own > float(xp.finfo(x.dtype).eps) ** 1.5 * xp.mean(a**2, axis=0)
    scale = xp.where(varies, xp.sqrt(xp.sum(total) / xp.where(varies, own, 1.0)), 0.0)
    return {"scale": scale * (x_unit / a_unit)}


def _partial(full: Method) -> Method:
    """It keeps its training rows, and estimates the analytes of new spectra from them."""

    def learn(stage: Stage, arguments: Arguments, training: TrainingRows) -> Learned:
        assert full.learn is not None
        kept = {"spectra": stage.features, "analytes": stage.analytes, "groups": training.groups}
        settings = {"seed": training.seed, "max_components": training.max_components}
        return {**full.learn(stage, arguments, training), **kept, **settings}

    def apply(stage: Stage, arguments: Arguments) -> Stage:
        assert full.apply is not None
        new, groups = widened(stage.features), arguments["groups"]
        as_batch(new, -1, 1).refuse_non_finite(None, "An estimate needs whole spectra.")
        xp, count = namespace(new), groups.size
        x = pls.compressed(xp.concat([move_to(arguments["spectra"], new), new]))
        known, extra = np.arange(x.shape[0]) < count, (0, new.shape[0])
        rng = np.random.default_rng(arguments["seed"])
        settings = known, np.pad(groups, extra), arguments["max_components"], rng
        columns = [
            filled(x, move_to(np.pad(column, extra), x), *settings)[count:]
            for column in arguments["analytes"].T
        ]
        return full.apply(stage._replace(analytes=xp.stack(columns, axis=1)), arguments)

    name = f"{full.function.__name__}-partial"
    return replace(full, name=name, learn=learn, apply=apply, estimates_analytes=True)


_FULL = [replace(each, name=f"{each.name}-full", is_scheme=True) for each in (SPBCN, SPBCI)]
SCHEMES = [register(scheme) for full in _FULL for scheme in (full, _partial(full))]
COVARIATE = register(
    Method(
        covariate,
        "analytes as columns",
        learn=_scale,
        settles="scale",
        apply=_with_columns,
        uses_analytes=True,
        place="last",
    )
)
