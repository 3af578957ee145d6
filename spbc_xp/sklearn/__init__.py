"""scikit-learn transformers that return treated spectra, a regressor and a classifier.

Their parameters are those of the functions of the same name, with a single `lam`, order or window.
With analytes, `positions`, `stiffness`, `exclude` and `breaks` count the spectral columns alone.
"""

from .._base.messages import require as _require
from .._pickles import publish as _publish

_require("sklearn", "sklearn")

from ._calibration import CalibrationClassifier, CalibrationRegressor  # noqa: E402
from ._preprocessing import EMSC, MSC, SNV, Absorbance, Despike, Normalize, Resample, SavGol  # noqa: E402
from ._supervised import SPBCI, SPBCN  # noqa: E402
from ._unsupervised import (  # noqa: E402
    SNIP,
    AirPLS,
    ArPLS,
    AsLS,
    AsPLS,
    Auto,
    Eilers,
    IarPLS,
    IModPoly,
    LsrPLS,
    ModPoly,
    Mor,
    Poly,
    Psalsa,
    RubberBand,
)

__all__ = [
    "EMSC",
    "MSC",
    "SNIP",
    "SNV",
    "SPBCI",
    "SPBCN",
    "Absorbance",
    "AirPLS",
    "ArPLS",
    "AsLS",
    "AsPLS",
    "Auto",
    "CalibrationClassifier",
    "CalibrationRegressor",
    "Despike",
    "Eilers",
    "IModPoly",
    "IarPLS",
    "LsrPLS",
    "ModPoly",
    "Mor",
    "Normalize",
    "Poly",
    "Psalsa",
    "Resample",
    "RubberBand",
    "SavGol",
]
_publish(__name__)
