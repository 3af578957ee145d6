"""What the transformers of the baseline methods share."""

from __future__ import annotations

from typing import Any, Self, cast

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._base.arrays import namespace
from .._base.messages import warn
from .._base.protocols import Array, ArrayLike, ResultArray, TableLike
from .._inputs import checks
from .._inputs.arguments import Breaks, EngineChoice, NanPolicy
from .._methods.result import Fit
from ._estimators import Transformer, as_table, with_labels


class BaselineTransformer(Transformer):
    positions: ArrayLike | None = None
    breaks: Breaks | None = None
    exclude: ArrayLike | None = None
    nan_policy: NanPolicy = "raise"
    engine: EngineChoice = "auto"
    workers: int | None = None

    def _run(self, *arrays: object, **settled: object) -> Fit:
        options = {name: v for name, v in self.get_params(deep=False).items() if name != "analytes"}
        if (key := self._method.swept) and np.ndim(options[key]) != 0:
            raise ValueError(
                f"{key} must be one value in a transformer: sweep it with GridSearchCV"
            )
        return cast(Fit, self._method.function(*arrays, **options | settled))

    def _checks(self) -> dict[str, bool]:
        may_lack_values = self.nan_policy == "omit" or self.exclude is not None
        return {"ensure_all_finite": not may_lack_values}

    def _is_too_short(self, spectra: Array) -> bool:
        if hasattr(self, "poly_order"):
            order = max(1, *checks.whole_numbers("poly_order", self.poly_order, 0)[0])
        else:
            has_penalty = getattr(self, "lam", None) is not None
            order = checks.difference_order(getattr(self, "diff_order", 1)) if has_penalty else 1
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


class UnsupervisedTransformer(BaselineTransformer):
    def fit(self, X: TableLike, y: object = None) -> Self:
        """Check X and the parameters, by correcting one spectrum. With `lam="auto"`, choose `lam_`
        on all of X, for every later `transform`. Nothing else is learned.

        `n_iter_` is the number of passes that this spectrum took. With `return_weights=True` all
        of X is corrected, and `weights_` shows what was taken for baseline in it.
        """
        spectra = self._validated(X := as_table(X), reset=True)
        self.n_iter_ = 1
        if not self._is_too_short(spectra):
            shaped = (
                np.ndim(getattr(self, name, 0)) > 1 for name in ("weights", "exclude", "stiffness")
            )
            wants_weights = getattr(self, "return_weights", False)
            needs_all = wants_weights or self._chooses_lam or any(shaped)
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
        spectra = self._validated(X := as_table(X), reset=False)
        if self._is_too_short(spectra):
            return self._all_baseline(spectra)
        settled = {"lam": self.lam_} if self._chooses_lam else {}
        return self._run(self._as_in_fit(spectra, X), **settled).corrected

    @property
    def _chooses_lam(self) -> bool:
        return checks.is_auto(getattr(self, "lam", None))
