"""A transformer for `eilers`, and for each reweighted method."""

from __future__ import annotations

from typing import Literal, TypeAlias

from .._base.protocols import ArrayLike
from .._inputs.arguments import Breaks, EngineChoice, NanPolicy, Numbers, Peaks
from .._methods.eilers import eilers
from .._methods.reweighted import airpls, arpls, asls, aspls, iarpls, lsrpls, psalsa
from ._baselines import UnsupervisedTransformer
from ._estimators import described_by

_OneLam: TypeAlias = float | Literal["auto"]


@described_by(eilers)
class Eilers(UnsupervisedTransformer):
    """`spbc_xp.eilers` as a transformer."""

    def __init__(
        self,
        *,
        lam: float = 1e4,
        diff_order: int = 2,
        positions: ArrayLike | None = None,
        stiffness: Numbers | None = None,
        breaks: Breaks | None = None,
        weights: ArrayLike | None = None,
        exclude: ArrayLike | None = None,
        nan_policy: NanPolicy = "raise",
        engine: EngineChoice = "auto",
        workers: int | None = None,
    ) -> None:
        self._keep(locals())


@described_by(asls)
class AsLS(UnsupervisedTransformer):
    """`spbc_xp.asls` as a transformer."""

    def __init__(
        self,
        *,
        lam: _OneLam = 1e6,
        p: float = 0.01,
        diff_order: int = 2,
        positions: ArrayLike | None = None,
        stiffness: Numbers | None = None,
        breaks: Breaks | None = None,
        max_iter: int = 50,
        tol: float = 1e-3,
        weights: ArrayLike | None = None,
        exclude: ArrayLike | None = None,
        nan_policy: NanPolicy = "raise",
        engine: EngineChoice = "auto",
        workers: int | None = None,
        return_weights: bool = False,
        peaks: Peaks = "auto",
    ) -> None:
        self._keep(locals())


@described_by(psalsa)
class Psalsa(UnsupervisedTransformer):
    """`spbc_xp.psalsa` as a transformer."""

    def __init__(
        self,
        *,
        lam: _OneLam = 1e5,
        p: float = 0.5,
        k: float | None = None,
        diff_order: int = 2,
        positions: ArrayLike | None = None,
        stiffness: Numbers | None = None,
        breaks: Breaks | None = None,
        max_iter: int = 50,
        tol: float = 1e-3,
        weights: ArrayLike | None = None,
        exclude: ArrayLike | None = None,
        nan_policy: NanPolicy = "raise",
        engine: EngineChoice = "auto",
        workers: int | None = None,
        return_weights: bool = False,
        peaks: Peaks = "auto",
    ) -> None:
        self._keep(locals())


@described_by(airpls)
class AirPLS(UnsupervisedTransformer):
    """`spbc_xp.airpls` as a transformer."""

    def __init__(
        self,
        *,
        lam: _OneLam = 1e6,
        diff_order: int = 2,
        positions: ArrayLike | None = None,
        stiffness: Numbers | None = None,
        breaks: Breaks | None = None,
        max_iter: int = 50,
        tol: float = 1e-3,
        weights: ArrayLike | None = None,
        exclude: ArrayLike | None = None,
        nan_policy: NanPolicy = "raise",
        engine: EngineChoice = "auto",
        workers: int | None = None,
        return_weights: bool = False,
        peaks: Peaks = "auto",
    ) -> None:
        self._keep(locals())


class _LikeArPLS(UnsupervisedTransformer):
    def __init__(
        self,
        *,
        lam: _OneLam = 1e5,
        diff_order: int = 2,
        positions: ArrayLike | None = None,
        stiffness: Numbers | None = None,
        breaks: Breaks | None = None,
        max_iter: int = 50,
        tol: float = 1e-3,
        weights: ArrayLike | None = None,
        exclude: ArrayLike | None = None,
        nan_policy: NanPolicy = "raise",
        engine: EngineChoice = "auto",
        workers: int | None = None,
        return_weights: bool = False,
        peaks: Peaks = "auto",
    ) -> None:
        self._keep(locals())


@described_by(arpls)
class ArPLS(_LikeArPLS):
    """`spbc_xp.arpls` as a transformer."""


@described_by(iarpls)
class IarPLS(_LikeArPLS):
    """`spbc_xp.iarpls` as a transformer."""


@described_by(lsrpls)
class LsrPLS(_LikeArPLS):
    """`spbc_xp.lsrpls` as a transformer."""


@described_by(aspls)
class AsPLS(UnsupervisedTransformer):
    """`spbc_xp.aspls` as a transformer."""

    def __init__(
        self,
        *,
        lam: _OneLam = 1e5,
        asymmetric_coef: float = 0.5,
        diff_order: int = 2,
        positions: ArrayLike | None = None,
        stiffness: Numbers | None = None,
        breaks: Breaks | None = None,
        max_iter: int = 100,
        tol: float = 1e-3,
        weights: ArrayLike | None = None,
        exclude: ArrayLike | None = None,
        nan_policy: NanPolicy = "raise",
        engine: EngineChoice = "auto",
        workers: int | None = None,
        return_weights: bool = False,
        peaks: Peaks = "auto",
    ) -> None:
        self._keep(locals())
