"""Libraries that a machine may lack. A test that uses a missing one skips, but never in CI.

The core tests run without torch and JAX, so a test that uses either is marked FRAMEWORK.
"""

import importlib
import importlib.util
import os

import pytest


def is_missing(name):
    return os.environ.get("CI") != "true" and not importlib.util.find_spec(name.partition(".")[0])


class _Library:
    def __init__(self, name):
        self._name = name

    def __getattr__(self, attribute):
        if attribute.startswith("_"):  # pytest looks at these in whatever a test module holds
            raise AttributeError(attribute)
        return getattr(need(self._name), attribute)


def need(name):
    if is_missing(name):
        pytest.skip(f"needs {name}")
    return importlib.import_module(name)


strict, pybaselines, mpmath = map(_Library, ("array_api_strict", "pybaselines", "mpmath"))
torch, jax = _Library("torch"), _Library("jax")

FRAMEWORK = pytest.mark.framework
SLOW = pytest.mark.slow


def framework(*values):
    """A case of a parametrised test that needs torch, JAX or CuPy."""
    return pytest.param(*values, marks=FRAMEWORK)


def slow(*names):
    """Cases that the core goes without, such as the real sets that have simulated twins."""
    return [pytest.param(name, marks=SLOW) for name in names]


def tensor(values, **options):
    """torch.tensor, for lists of cases: they are built where torch may be missing."""
    return torch.tensor(values, **options)
