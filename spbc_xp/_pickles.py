"""Pickles name public paths, so modules may move. Those of 0.2.0 named private ones."""

from __future__ import annotations

import importlib.abc
import importlib.machinery
import sys
from types import ModuleType

#: The modules of 0.2.0 that its pickles name and that are gone, and where their contents are now.
_MOVED = {
    "_methods.choosing": "",
    "_methods.model": "",
    "_methods.spbci": "",
    "_methods.spbcn": "",
    "_study.calibration.contents": "._study.calibration.state",
    "_study.select": "",
    "_study.treatments": "._steps",
    "_study.treatments.applying": "._methods.stage",
    "_study.treatments.steps": "._steps.step",
    "nn._axis": ".nn._positions",
    "sklearn._penalised": ".sklearn",
    "sklearn._regressor": ".sklearn",
    "sklearn._unpenalised": ".sklearn",
}
#: Classes of those modules, with the names that they had.
_RENAMED = {"CalibrationState": "Contents", "UserStep": "Own"}
_RENAMED |= {"FittedAxis": "Axis", "LayerPositions": "Axis"}


def publish(module: str) -> None:
    """Let all that a public module exports say that it comes from there."""
    for name in sys.modules[module].__all__:
        getattr(sys.modules[module], name).__module__ = module


class _MovedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(
        self, name: str, *where: object, **target: object
    ) -> importlib.machinery.ModuleSpec | None:
        is_moved = name.startswith("spbc_xp.") and name.removeprefix("spbc_xp.") in _MOVED
        return importlib.machinery.ModuleSpec(name, self, is_package=True) if is_moved else None

    def exec_module(self, module: ModuleType) -> None:
        home = importlib.import_module("spbc_xp" + _MOVED[module.__name__.removeprefix("spbc_xp.")])
        for name in (name for name in vars(home) if not name.startswith("_")):
            setattr(module, _RENAMED.get(name, name), getattr(home, name))


sys.meta_path.append(_MovedModules())
