"""Fast baseline correction of spectra, supervised or not, on NumPy, PyTorch, JAX and CuPy."""

from __future__ import annotations

import importlib as _importlib
from typing import Any as _Any

from ._base.messages import BaselineWarning
from ._methods.eilers import eilers, which_engine
from ._methods.model import Model, load_model
from ._methods.result import Fit
from ._methods.reweighted import airpls, arpls, asls, iarpls, lsrpls, psalsa
from ._methods.spbci import spbci
from ._methods.spbcn import spbcn

__version__ = "0.1.0"

__all__ = [
    "BaselineWarning",
    "Fit",
    "Model",
    "airpls",
    "arpls",
    "asls",
    "eilers",
    "iarpls",
    "load_model",
    "lsrpls",
    "psalsa",
    "spbci",
    "spbcn",
    "which_engine",
]


def __getattr__(name: str) -> _Any:
    if name in ("dask", "datasets", "io", "nn", "plot", "sklearn"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
