"""A calibration as a regressor."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import field
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_array, check_is_fitted

from .._base.arrays import to_numpy
from .._base.protocols import ArrayLike, ResultArray, TableLike
from .._inputs.arguments import Breaks, Numbers, Options, Peaks
from .._inputs.labels import Labelled, Relabelled, beside_rows, is_pandas
from .._steps.step import TreatmentLike
from .._study.calibration.calibrate import LEAST_ROWS, calibrate
from ._estimators import Columns, WithAnalytes, as_table, described_by, with_labels

_MOST_PLAIN_FEATURES = 10


@described_by(calibrate)
class CalibrationRegressor(RegressorMixin, WithAnalytes):
    """`spbc_xp.calibrate` as a regressor.

    Args:
        analytes: The name or position of a column of X, or a list of them. They hold other
            measured quantities, which `predict` then needs too.
        force: Predict even for spectra that are grossly outside the calibration, and even if it is
            no better than the mean, as a search over settings may need.

    Attributes:
        calibration_: The fitted `Calibration`, with its summary, intervals and `save`.

    Examples:
        >>> import spbc_xp as sx
        >>> data = sx.datasets.simulate(50, 200)
        >>> X, y = data.spectra, data.analytes["a"]
        >>> regressor = sx.sklearn.CalibrationRegressor().fit(X[:40], y[:40])
        >>> print(regressor.score(X[40:], y[40:]) > 0.99)
        True
    """

    _use = "predict"

    analytes: Columns | None = field(default=None, kw_only=False)
    treatment: TreatmentLike | None = None
    positions: ArrayLike | None = None
    exclude: ArrayLike | None = None
    breaks: Breaks | None = None
    stiffness: Numbers | None = None
    peaks: Peaks = "auto"
    options: Mapping[str, Options] | None = None
    max_components: int = 20
    seed: int = 0
    force: bool = False

    def fit(self, X: TableLike, y: TableLike, groups: TableLike | None = None) -> Self:
        """Calibrate. Replicates are held out together, or rows with one label in `groups`."""
        if y is None:
            raise ValueError("a calibration requires y to be passed, but the target y is None")
        spectra, analytes = self._parts(X, reset=True)
        if spectra.shape[0] < LEAST_ROWS:
            raise ValueError(f"X has {spectra.shape[0]} sample(s): bring {LEAST_ROWS} or more")
        checked = check_array(y, ensure_2d=False, ensure_all_finite="allow-nan", input_name="y")
        # scikit-learn pairs rows by their order, whatever their labels.
        given: Any = y
        target = given.set_axis(range(len(given))) if is_pandas(y) else checked
        labels = getattr(groups, "array", groups)
        # scikit-learn's checks fit two or three tight classes, which are no replicates.
        if groups is None and self._is_plain and np.unique(to_numpy(checked)).size <= 3:
            labels = np.arange(spectra.shape[0])
        settings = self.get_params(deep=False) | {"analytes": analytes, "progress": False}
        del settings["force"]
        if isinstance(spectra, Labelled):  # in which repeated IDs show replicates
            spectra = Relabelled(spectra.values, spectra._as_labels, beside_rows(X))
        self.calibration_ = calibrate(spectra, target, groups=labels, **settings)
        return self

    def predict(self, X: TableLike) -> ResultArray:
        """A value for each row, or a row of values if y had columns."""
        check_is_fitted(self)
        force = self.force or self._is_plain
        return self.calibration_.predict(*self._parts(X, reset=False), force=force, progress=False)

    @property
    def _is_plain(self) -> bool:
        """scikit-learn expects any regressor to give numbers for a few columns of noise."""
        return bool(self.n_features_in_ <= _MOST_PLAIN_FEATURES)

    def _parts(self, X: Any, reset: bool) -> tuple[Any, TableLike | None]:
        X = as_table(X, self.analytes)
        X = X.reset_index(drop=True) if is_pandas(X) else X
        if self.analytes is None:
            return with_labels(self._validated(X, reset=reset), X), None
        return self._split(X, reset)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
