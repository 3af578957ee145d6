"""Fast baseline correction of spectra, supervised or not, on NumPy, PyTorch, JAX and CuPy."""

from __future__ import annotations

import importlib as _importlib
import typing as _typing

from . import preprocess as preprocess
from ._base import __version__ as __version__
from ._base.messages import BaselineWarning
from ._methods.automatic import auto
from ._methods.bands import band_areas
from ._methods.eilers import eilers
from ._methods.lam.select import LamSelection, select_lam
from ._methods.polynomials import imodpoly, modpoly, poly
from ._methods.result import Fit
from ._methods.reweighted import airpls, arpls, asls, aspls, iarpls, lsrpls, psalsa
from ._methods.rubberband import rubberband
from ._methods.supervised.model import Model, load_model
from ._methods.supervised.spbci import spbci
from ._methods.supervised.spbcn import spbcn
from ._methods.which_engine import which_engine
from ._methods.windows import mor, snip
from ._pickles import publish as _publish
from ._steps.treatment import Treatment, load_treatment
from ._study.calibration.calibrate import calibrate
from ._study.calibration.predicting import Prediction
from ._study.calibration.result import Calibration, load_calibration
from ._study.calibration.validation import Validation
from ._study.estimate import estimate_analytes
from ._study.evaluate import Study, evaluate

__all__ = [
    "BaselineWarning",
    "Calibration",
    "Fit",
    "LamSelection",
    "Model",
    "Prediction",
    "Study",
    "Treatment",
    "Validation",
    "airpls",
    "arpls",
    "asls",
    "aspls",
    "auto",
    "band_areas",
    "calibrate",
    "eilers",
    "estimate_analytes",
    "evaluate",
    "iarpls",
    "imodpoly",
    "load_calibration",
    "load_model",
    "load_treatment",
    "lsrpls",
    "modpoly",
    "mor",
    "poly",
    "psalsa",
    "rubberband",
    "select_lam",
    "snip",
    "spbci",
    "spbcn",
    "which_engine",
]
_publish(__name__)


# A type checker sees the submodules, and no __getattr__ that would let any name through.
if _typing.TYPE_CHECKING:
    from . import dask as dask
    from . import datasets as datasets
    from . import io as io
    from . import nn as nn
    from . import plot as plot
    from . import sklearn as sklearn
else:

    def __getattr__(name: str) -> object:
        if name in ("dask", "datasets", "io", "nn", "plot", "sklearn"):
            return _importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
