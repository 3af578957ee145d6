"""A transformer for each function of `spbc_xp.preprocess`."""

from __future__ import annotations

from dataclasses import field
from typing import Self, cast

from sklearn.utils.validation import check_is_fitted

from .._base.arrays.operations import copied
from .._base.messages import warn
from .._base.protocols import ArrayLike, ResultArray, TableLike
from .._inputs import checks
from .._inputs.arguments import Breaks
from .._inputs.batch import as_batch
from .._methods import scatter
from .._methods.savgol import Mode, savgol
from .._methods.stage import Channels, Stage, TrainingRows
from ._estimators import Transformer, as_table, described_by, with_labels


class _Step(Transformer):
    def fit(self, X: TableLike, y: object = None) -> Self:
        """Check X and the parameters. `MSC` and `EMSC` also settle their `reference_`."""
        spectra, method = self._validated(X := as_table(X), reset=True), self._method
        if spectra.shape[1] >= self._least_channels():
            if method.learn and (key := method.settles):
                stage, found = Stage(as_batch(spectra, -1, 1).rows, Channels()), getattr(self, key)
                if found is None:
                    rows = TrainingRows.all_of(spectra.shape[0])
                    found = method.learn(stage, self.get_params(deep=False), rows)[key]
                setattr(self, f"{key}_", found)
            self._run(with_labels(spectra, X))
        return self

    def transform(self, X: TableLike) -> ResultArray:
        """The treated spectra."""
        check_is_fitted(self)
        spectra = self._validated(X := as_table(X), reset=False)
        if spectra.shape[1] >= self._least_channels():
            return self._run(self._as_in_fit(spectra, X))
        # scikit-learn expects a transformer to accept any number of columns.
        warn(
            f"X has only {spectra.shape[1]} channel(s), and {type(self).__name__} needs "
            f"{self._least_channels()}, so it is left as it is: pass spectra in rows"
        )
        return cast(ResultArray, copied(checks.as_array("X", spectra)))

    def _least_channels(self) -> int:
        least = self._method.least_channels
        return least(self.get_params(deep=False)) if least else 1

    def _run(self, spectra: ArrayLike) -> ResultArray:
        key = self._method.settles
        options = self.get_params(deep=False) | ({key: getattr(self, f"{key}_")} if key else {})
        return cast(ResultArray, self._method.function(spectra, **options))


@described_by(scatter.snv)
class SNV(_Step):
    """`spbc_xp.preprocess.snv` as a transformer."""

    exclude: ArrayLike | None = None


@described_by(scatter.normalize)
class Normalize(_Step):
    """`spbc_xp.preprocess.normalize` as a transformer."""

    norm: scatter.Norm = field(default="l2", kw_only=False)
    exclude: ArrayLike | None = None


@described_by(savgol)
class SavGol(_Step):
    """`spbc_xp.preprocess.savgol` as a transformer."""

    window_length: int = field(default=15, kw_only=False)
    polyorder: int = field(default=2, kw_only=False)
    deriv: int = field(default=0, kw_only=False)
    delta: float = 1.0
    mode: Mode = "interp"
    breaks: Breaks | None = None


@described_by(scatter.msc)
class MSC(_Step):
    """`spbc_xp.preprocess.msc` as a transformer.

    Args:
        reference: One spectrum. The default is the mean of those in `fit`.
    """

    reference: ArrayLike | None = field(default=None, kw_only=False)
    exclude: ArrayLike | None = None


@described_by(scatter.emsc)
class EMSC(_Step):
    """`spbc_xp.preprocess.emsc` as a transformer.

    Args:
        reference: One spectrum. The default is the mean of those in `fit`.
    """

    reference: ArrayLike | None = field(default=None, kw_only=False)
    poly_order: int = 2
    interferents: ArrayLike | None = None
    positions: ArrayLike | None = None
    exclude: ArrayLike | None = None
