"""Matplotlib figures. Each function draws on the axes given, or new ones, and returns them."""

from .._pickles import publish as _publish
from ._calibration import predictions, sensitivity, weights
from ._choices import filter_factors, scores, selection
from ._compare import compare
from ._fits import fits, spectra, sweep
from ._maps import band_map

__all__ = [
    "band_map",
    "compare",
    "filter_factors",
    "fits",
    "predictions",
    "scores",
    "selection",
    "sensitivity",
    "spectra",
    "sweep",
    "weights",
]
_publish(__name__)
