"""The baseline methods by name, for tests that run over a family."""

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
UNPENALISED = having(lambda method: not (method.is_penalised or method.solves_on))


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
