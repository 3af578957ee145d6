"""A calibration as a regressor."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_array, check_is_fitted

from .._base.protocols import ArrayLike, ResultArray, TableLike
from .._methods.arguments import Breaks, Numbers, Options, Peaks
from .._methods.labels import is_pandas
from .._study.calibration.calibrate import LEAST_ROWS, calibrate
from .._study.calibration.result import Calibration
from .._study.treatments.steps import TreatmentLike
from ._estimators import Columns, WithAnalytes, with_labels
from ._help import described_by


@described_by(calibrate)
class CalibrationRegressor(RegressorMixin, WithAnalytes):
    """`spbc_xp.calibrate` as a regressor.

    Args:
        analytes: The name or position of a column of X, or a list of them. They hold other
            measured quantities, which `predict` then needs too.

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

    calibration_: Calibration
    _use = "predict"

    def __init__(
        self,
        analytes: Columns | None = None,
        *,
        treatment: TreatmentLike | None = None,
        positions: ArrayLike | None = None,
        exclude: ArrayLike | None = None,
        breaks: Breaks | None = None,
        stiffness: Numbers | None = None,
        peaks: Peaks = "up",
        options: Mapping[str, Options] | None = None,
        max_components: int = 20,
        seed: int = 0,
    ) -> None:
        self._keep(locals())

    def fit(self, X: TableLike, y: TableLike, groups: TableLike | None = None) -> Self:
        """Calibrate. Rows with one label in `groups` are held out together."""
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
        settings = self.get_params(deep=False) | {"analytes": analytes, "progress": False}
        self.calibration_ = calibrate(spectra, target, groups=labels, **settings)
        return self

    def predict(self, X: TableLike) -> ResultArray:
        """A value for each row, or a row of values if y had columns."""
        check_is_fitted(self)
        return self.calibration_.predict(*self._parts(X, reset=False), progress=False)

    def _parts(self, X: Any, reset: bool) -> tuple[Any, TableLike | None]:
        X = X.reset_index(drop=True) if is_pandas(X) else X
        if self.analytes is None:
            return with_labels(self._validated(X, reset=reset), X), None
        return self._split(X, reset)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
