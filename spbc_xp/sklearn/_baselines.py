"""A transformer for each baseline method."""

from __future__ import annotations

from typing import Any, Literal, Self, TypeAlias, cast

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._base.arrays import namespace
from .._base.messages import warn
from .._base.protocols import Array, ArrayLike, ResultArray, TableLike
from .._methods import checks
from .._methods.arguments import (
    Breaks,
    EngineChoice,
    NanPolicy,
    Numbers,
    Peaks,
    Solver,
    WholeNumbers,
)
from .._methods.catalogue import METHODS, swept
from .._methods.model import Model
from .._methods.result import Fit
from ._estimators import Columns, Transformer, WithAnalytes, with_labels

_OneLam: TypeAlias = float | Literal["auto"]


class _Transformer(Transformer):
    """The method is the class's name in lower case."""

    # For transformers that were pickled before they had these parameters.
    positions: ArrayLike | None = None
    stiffness: Numbers | None = None
    breaks: Breaks | None = None
    return_weights = False
    peaks: Peaks = "up"

    @property
    def _method(self) -> str:
        names = (cls.__name__.lower() for cls in type(self).__mro__)
        return next(name for name in names if name in METHODS)

    def _run(self, *arrays: object, **settled: object) -> Fit:
        options = {name: v for name, v in self.get_params(deep=False).items() if name != "analytes"}
        if np.ndim(getattr(self, key := swept(self._method))) != 0:
            raise ValueError(
                f"{key} must be one value in a transformer: sweep it with GridSearchCV"
            )
        return METHODS[self._method](*arrays, **options | settled)

    def _checks(self) -> dict[str, bool]:
        may_lack_values = self.nan_policy == "omit" or self.exclude is not None
        return {"ensure_all_finite": not may_lack_values}

    def _is_too_short(self, spectra: Array) -> bool:
        if hasattr(self, "poly_order"):
            order = max(1, *checks.whole_numbers("poly_order", self.poly_order, 0)[0])
        else:
            has_penalty = getattr(self, "lam", None) is not None
            order = checks.difference_order(self.diff_order) if has_penalty else 1
        return bool(spectra.shape[1] <= order)

    def _all_baseline(self, spectra: Array) -> ResultArray:
        warn(
            f"X has only {spectra.shape[1]} channel(s), so with these settings each "
            "spectrum is its own baseline and the result is zero: pass spectra in rows"
        )
        return cast(ResultArray, checks.as_array("X", spectra) * 0.0)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.nan_policy == "omit"
        return tags


class _Unsupervised(_Transformer):
    def fit(self, X: TableLike, y: object = None) -> Self:
        """Check X and the parameters, by correcting one spectrum. With `lam="auto"`, choose `lam_`
        on all of X, for every later `transform`. Nothing else is learned.

        `n_iter_` is the number of passes that this spectrum took. With `return_weights=True` all
        of X is corrected, and `weights_` shows what was taken for baseline in it.
        """
        spectra = self._validated(X, reset=True)
        self.n_iter_ = 1
        if not self._is_too_short(spectra):
            shaped = (
                np.ndim(getattr(self, name, 0)) > 1 for name in ("weights", "exclude", "stiffness")
            )
            needs_all = self.return_weights or self._chooses_lam or any(shaped)
            fit = self._run(with_labels(spectra if needs_all else spectra[:1, :], X))
            if self._chooses_lam:
                self.lam_ = fit.lam
            self.n_iter_ = int(namespace(fit.n_iter).reshape(fit.n_iter, (-1,))[0])
            if fit.weights is not None:
                self.weights_ = fit.weights
        return self

    def transform(self, X: TableLike) -> ResultArray:
        """The corrected spectra."""
        check_is_fitted(self)
        spectra = self._validated(X, reset=False)
        if self._is_too_short(spectra):
            return self._all_baseline(spectra)
        settled = {"lam": self.lam_} if self._chooses_lam else {}
        return self._run(with_labels(spectra, X), **settled).corrected

    @property
    def _chooses_lam(self) -> bool:
        return checks.is_auto(getattr(self, "lam", None))


class Eilers(_Unsupervised):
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


class AsLS(_Unsupervised):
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
        peaks: Peaks = "up",
    ) -> None:
        self._keep(locals())


class Psalsa(_Unsupervised):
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
        peaks: Peaks = "up",
    ) -> None:
        self._keep(locals())


class AirPLS(_Unsupervised):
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
        peaks: Peaks = "up",
    ) -> None:
        self._keep(locals())


class _LikeArPLS(_Unsupervised):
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
        peaks: Peaks = "up",
    ) -> None:
        self._keep(locals())


class ArPLS(_LikeArPLS):
    """`spbc_xp.arpls` as a transformer."""


class IarPLS(_LikeArPLS):
    """`spbc_xp.iarpls` as a transformer."""


class LsrPLS(_LikeArPLS):
    """`spbc_xp.lsrpls` as a transformer."""


class AsPLS(_Unsupervised):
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
        peaks: Peaks = "up",
    ) -> None:
        self._keep(locals())


class Poly(_Unsupervised):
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


class ModPoly(_Unsupervised):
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
        peaks: Peaks = "up",
        positions: ArrayLike | None = None,
        breaks: Breaks | None = None,
        exclude: ArrayLike | None = None,
        nan_policy: NanPolicy = "raise",
        engine: EngineChoice = "auto",
        workers: int | None = None,
    ) -> None:
        self._keep(locals())


class IModPoly(_Unsupervised):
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
        peaks: Peaks = "up",
        positions: ArrayLike | None = None,
        breaks: Breaks | None = None,
        exclude: ArrayLike | None = None,
        nan_policy: NanPolicy = "raise",
        engine: EngineChoice = "auto",
        workers: int | None = None,
    ) -> None:
        self._keep(locals())


class SNIP(_Unsupervised):
    """`spbc_xp.snip` as a transformer."""

    def __init__(
        self,
        *,
        max_half_window: int | None = None,
        decreasing: bool = False,
        smooth_half_window: int | None = None,
        filter_order: int = 2,
        peaks: Peaks = "up",
        positions: ArrayLike | None = None,
        breaks: Breaks | None = None,
        exclude: ArrayLike | None = None,
        nan_policy: NanPolicy = "raise",
        engine: EngineChoice = "auto",
        workers: int | None = None,
    ) -> None:
        self._keep(locals())


class RubberBand(_Unsupervised):
    """`spbc_xp.rubberband` as a transformer."""

    def __init__(
        self,
        *,
        segments: WholeNumbers = 1,
        lam: float | None = None,
        diff_order: int = 2,
        smooth_half_window: int | None = None,
        peaks: Peaks = "up",
        positions: ArrayLike | None = None,
        breaks: Breaks | None = None,
        exclude: ArrayLike | None = None,
        nan_policy: NanPolicy = "raise",
        engine: EngineChoice = "auto",
        workers: int | None = None,
    ) -> None:
        self._keep(locals())


class Mor(_Unsupervised):
    """`spbc_xp.mor` as a transformer."""

    def __init__(
        self,
        *,
        half_window: int | None = None,
        peaks: Peaks = "up",
        positions: ArrayLike | None = None,
        breaks: Breaks | None = None,
        exclude: ArrayLike | None = None,
        nan_policy: NanPolicy = "raise",
        engine: EngineChoice = "auto",
        workers: int | None = None,
    ) -> None:
        self._keep(locals())


class _Supervised(WithAnalytes, _Transformer):
    model_: Model | None

    def fit(self, X: TableLike, y: object = None) -> Self:
        """Fit on these rows alone. `y` is never looked at."""
        spectra, analytes = self._split(X, reset=True)
        fit = None if self._is_too_short(spectra) else self._run(spectra, analytes)
        self.model_, self.n_iter_ = (None, 1) if fit is None else (fit.model, int(fit.n_iter))
        return self

    def transform(self, X: TableLike) -> ResultArray:
        """The corrected spectra, without the analytes' columns."""
        check_is_fitted(self)
        spectra, analytes = self._split(X, reset=False)
        if self.model_ is None:
            return self._all_baseline(spectra)
        options = {name: getattr(self, name) for name in ("nan_policy", "engine", "workers")}
        return self.model_.apply(spectra, analytes, **options).corrected

    def get_feature_names_out(self, input_features: TableLike | None = None) -> np.ndarray:
        """The names of the spectral columns."""
        return np.delete(super().get_feature_names_out(input_features), self._analyte_columns())


class SPBCN(_Supervised):
    """`spbc_xp.spbcn` as a transformer.

    Args:
        analytes: The name or position of a column of X, or a list of them. They are needed in
            `transform` too, and are not part of its output.
    """

    def __init__(
        self,
        analytes: Columns,
        *,
        lam: float = 1e4,
        diff_order: int = 1,
        positions: ArrayLike | None = None,
        stiffness: Numbers | None = None,
        breaks: Breaks | None = None,
        solver: Solver = "auto",
        exclude: ArrayLike | None = None,
        nan_policy: NanPolicy = "raise",
        engine: EngineChoice = "auto",
        workers: int | None = None,
    ) -> None:
        self._keep(locals())


class SPBCI(_Supervised):
    """`spbc_xp.spbci` as a transformer. `analytes` is as for `SPBCN`."""

    def __init__(
        self,
        analytes: Columns,
        *,
        lam: float = 1e4,
        diff_order: int = 1,
        positions: ArrayLike | None = None,
        stiffness: Numbers | None = None,
        breaks: Breaks | None = None,
        ridge: float = 1e-3,
        shrink: float = 0.0,
        max_iter: int | None = None,
        tol: float = 1e-6,
        exclude: ArrayLike | None = None,
        nan_policy: NanPolicy = "raise",
        engine: EngineChoice = "auto",
        workers: int | None = None,
    ) -> None:
        self._keep(locals())
