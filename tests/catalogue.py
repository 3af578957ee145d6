"""The baseline methods by name, for tests that run over a family."""

import numpy as np
import pytest

from spbc_xp._methods.catalogue import BASELINES
from tests.optional import SLOW

_QUICK_IN_FLOAT32 = "eilers", "asls", "spbcn", "spbci"


def having(trait):
    return {name: method.function for name, method in BASELINES.items() if trait(method)}


METHODS = having(lambda method: True)
SUPERVISED = having(lambda method: method.uses_analytes)
UNSUPERVISED = having(lambda method: not method.uses_analytes)
SMOOTHERS = having(lambda method: method.chooses_lam)
UNPENALISED = having(lambda method: not (method.is_penalised or method.name == "auto"))
#: For spectra of 90 channels.
UNPENALISED_OPTIONS = [
    ("poly", {"poly_order": 0}),
    ("poly", {"poly_order": 9, "weights": np.arange(90.0) % 4}),
    ("modpoly", {"poly_order": 1, "tol": 1e-2, "mask_initial_peaks": True}),
    ("modpoly", {"poly_order": 5, "use_original": True, "weights": np.arange(90.0) % 4}),
    ("imodpoly", {"poly_order": 0}),
    ("imodpoly", {"poly_order": 6, "num_std": 0.4, "mask_initial_peaks": False}),
    ("imodpoly", {"use_original": True, "weights": np.linspace(0, 2, 90)}),
    ("snip", {"decreasing": True}),
    ("snip", {"max_half_window": 1}),
    ("snip", {"max_half_window": 500, "filter_order": 4}),
    ("snip", {"max_half_window": 11, "filter_order": 6}),
    ("snip", {"max_half_window": 14, "filter_order": 8, "decreasing": True}),
    ("snip", {"max_half_window": 12, "decreasing": True, "smooth_half_window": 2}),
    ("mor", {"half_window": 1}),
    ("mor", {"half_window": 60}),
    ("rubberband", {"segments": 4, "smooth_half_window": 3}),
    ("rubberband", {"segments": [20, 55], "lam": 30.0, "diff_order": 1}),
    ("rubberband", {"lam": 5.0, "smooth_half_window": 1}),
]


def defaults(name):
    return BASELINES[name].defaults


def swept(name):
    return BASELINES[name].swept


def in_float32(names):
    """Each method compiles its own kernels for it, so the core keeps the paper's and asls."""
    return [pytest.param(name, marks=[SLOW] * (name not in _QUICK_IN_FLOAT32)) for name in names]


def in_both_dtypes(names):
    cases = [pytest.param(*case.values, "float32", marks=case.marks) for case in in_float32(names)]
    return pytest.mark.parametrize(("name", "dtype"), [*((n, "float64") for n in names), *cases])
