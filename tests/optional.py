"""Libraries that a GPU machine may lack. A test that uses a missing one skips, but never in CI."""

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

FRAMEWORK = pytest.mark.framework
