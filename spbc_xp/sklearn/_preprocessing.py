"""A transformer for each function of `spbc_xp.preprocess`."""

from __future__ import annotations

import abc
from typing import Self, cast

from sklearn.utils.validation import check_is_fitted

from .._base.arrays import namespace
from .._base.arrays.operations import copied
from .._base.messages import warn
from .._base.protocols import Array, ArrayLike, ResultArray, TableLike
from .._inputs import checks
from .._inputs.arguments import Breaks
from .._inputs.batch import as_batch
from .._methods import scatter
from .._methods.savgol import Mode, savgol
from ._estimators import Transformer, as_table, described_by, with_labels


class _Step(Transformer, abc.ABC):
    @abc.abstractmethod
    def _run(self, spectra: ArrayLike) -> ResultArray: ...

    def _least_channels(self) -> int:
        return 1

    def _learn(self, spectra: ArrayLike) -> None:
        self._run(spectra)

    def fit(self, X: TableLike, y: object = None) -> Self:
        """Check X and the parameters. `MSC` and `EMSC` also settle their `reference_`."""
        spectra = self._validated(X := as_table(X), reset=True)
        if spectra.shape[1] >= self._least_channels():
            self._learn(with_labels(spectra, X))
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


@described_by(scatter.snv)
class SNV(_Step):
    """`spbc_xp.preprocess.snv` as a transformer."""

    def __init__(self, *, exclude: ArrayLike | None = None) -> None:
        self._keep(locals())

    def _least_channels(self) -> int:
        return 2

    def _run(self, spectra: ArrayLike) -> ResultArray:
        return scatter.snv(spectra, **self.get_params(deep=False))


@described_by(scatter.normalize)
class Normalize(_Step):
    """`spbc_xp.preprocess.normalize` as a transformer."""

    def __init__(self, norm: scatter.Norm = "l2", *, exclude: ArrayLike | None = None) -> None:
        self._keep(locals())

    def _run(self, spectra: ArrayLike) -> ResultArray:
        return scatter.normalize(spectra, **self.get_params(deep=False))


@described_by(savgol)
class SavGol(_Step):
    """`spbc_xp.preprocess.savgol` as a transformer."""

    def __init__(
        self,
        window_length: int = 15,
        polyorder: int = 2,
        deriv: int = 0,
        *,
        delta: float = 1.0,
        mode: Mode = "interp",
        breaks: Breaks | None = None,
    ) -> None:
        self._keep(locals())

    def _least_channels(self) -> int:
        return checks.whole_number("window_length", self.window_length, 1)

    def _run(self, spectra: ArrayLike) -> ResultArray:
        return savgol(spectra, **self.get_params(deep=False))


class _Scatter(_Step):
    reference_: ArrayLike

    def _least_channels(self) -> int:
        return 2 + checks.whole_number("poly_order", getattr(self, "poly_order", 0), 0)

    def _learn(self, spectra: ArrayLike) -> None:
        rows: Array = as_batch(spectra, -1, 1).rows
        mean = namespace(rows).mean(rows, axis=0)
        self.reference_ = mean if self.reference is None else self.reference
        self._run(spectra)

    def _run(self, spectra: ArrayLike) -> ResultArray:
        options = {"poly_order": 0, **self.get_params(deep=False), "reference": self.reference_}
        return scatter.emsc(spectra, **options)


@described_by(scatter.msc)
class MSC(_Scatter):
    """`spbc_xp.preprocess.msc` as a transformer.

    Args:
        reference: One spectrum. The default is the mean of those in `fit`.
    """

    def __init__(
        self, reference: ArrayLike | None = None, *, exclude: ArrayLike | None = None
    ) -> None:
        self._keep(locals())


@described_by(scatter.emsc)
class EMSC(_Scatter):
    """`spbc_xp.preprocess.emsc` as a transformer.

    Args:
        reference: One spectrum. The default is the mean of those in `fit`.
    """

    def __init__(
        self,
        reference: ArrayLike | None = None,
        *,
        poly_order: int = 2,
        interferents: ArrayLike | None = None,
        positions: ArrayLike | None = None,
        exclude: ArrayLike | None = None,
    ) -> None:
        self._keep(locals())
