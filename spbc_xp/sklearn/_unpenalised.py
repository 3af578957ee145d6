"""A transformer for each polynomial and window method, and for the rubber band."""

from __future__ import annotations

from .._base.protocols import ArrayLike
from .._inputs.arguments import Breaks, EngineChoice, NanPolicy, Peaks, WholeNumbers
from .._methods.polynomials import imodpoly, modpoly, poly
from .._methods.rubberband import rubberband
from .._methods.windows import mor, snip
from ._baselines import UnsupervisedTransformer
from ._estimators import described_by


@described_by(poly)
class Poly(UnsupervisedTransformer):
    """`spbc_xp.poly` as a transformer."""

    def __init__(
        self,
        *,
        poly_order: int = 2,
        weights: ArrayLike | None = None,
        positions: ArrayLike | None = None,
        breaks: Breaks | None = None,
        exclude: ArrayLike | None = None,
        nan_policy: NanPolicy = "raise",
        engine: EngineChoice = "auto",
        workers: int | None = None,
    ) -> None:
        self._keep(locals())


@described_by(modpoly)
class ModPoly(UnsupervisedTransformer):
    """`spbc_xp.modpoly` as a transformer."""

    def __init__(
        self,
        *,
        poly_order: int = 2,
        tol: float = 1e-3,
        max_iter: int = 250,
        weights: ArrayLike | None = None,
        use_original: bool = False,
        mask_initial_peaks: bool = False,
        peaks: Peaks = "auto",
        positions: ArrayLike | None = None,
        breaks: Breaks | None = None,
        exclude: ArrayLike | None = None,
        nan_policy: NanPolicy = "raise",
        engine: EngineChoice = "auto",
        workers: int | None = None,
    ) -> None:
        self._keep(locals())


@described_by(imodpoly)
class IModPoly(UnsupervisedTransformer):
    """`spbc_xp.imodpoly` as a transformer."""

    def __init__(
        self,
        *,
        poly_order: int = 2,
        tol: float = 1e-3,
        max_iter: int = 250,
        weights: ArrayLike | None = None,
        use_original: bool = False,
        mask_initial_peaks: bool = True,
        num_std: float = 1.0,
        peaks: Peaks = "auto",
        positions: ArrayLike | None = None,
        breaks: Breaks | None = None,
        exclude: ArrayLike | None = None,
        nan_policy: NanPolicy = "raise",
        engine: EngineChoice = "auto",
        workers: int | None = None,
    ) -> None:
        self._keep(locals())


@described_by(snip)
class SNIP(UnsupervisedTransformer):
    """`spbc_xp.snip` as a transformer."""

    def __init__(
        self,
        *,
        max_half_window: int | None = None,
        decreasing: bool = False,
        smooth_half_window: int | None = None,
        filter_order: int = 2,
        peaks: Peaks = "auto",
        positions: ArrayLike | None = None,
        breaks: Breaks | None = None,
        exclude: ArrayLike | None = None,
        nan_policy: NanPolicy = "raise",
        engine: EngineChoice = "auto",
        workers: int | None = None,
    ) -> None:
        self._keep(locals())


@described_by(rubberband)
class RubberBand(UnsupervisedTransformer):
    """`spbc_xp.rubberband` as a transformer."""

    def __init__(
        self,
        *,
        segments: WholeNumbers = 1,
        lam: float | None = None,
        diff_order: int = 2,
        smooth_half_window: int | None = None,
        peaks: Peaks = "auto",
        positions: ArrayLike | None = None,
        breaks: Breaks | None = None,
        exclude: ArrayLike | None = None,
        nan_policy: NanPolicy = "raise",
        engine: EngineChoice = "auto",
        workers: int | None = None,
    ) -> None:
        self._keep(locals())


@described_by(mor)
class Mor(UnsupervisedTransformer):
    """`spbc_xp.mor` as a transformer."""

    def __init__(
        self,
        *,
        half_window: int | None = None,
        peaks: Peaks = "auto",
        positions: ArrayLike | None = None,
        breaks: Breaks | None = None,
        exclude: ArrayLike | None = None,
        nan_policy: NanPolicy = "raise",
        engine: EngineChoice = "auto",
        workers: int | None = None,
    ) -> None:
        self._keep(locals())
