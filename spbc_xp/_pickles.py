"""Pickles name public paths, so modules may move. Those of 0.2.0 named private ones."""

from __future__ import annotations

import importlib.abc
import importlib.machinery
import sys
from types import ModuleType

#: The modules of 0.2.0 that its pickles name and that are gone, and where their names are now.
_MOVED = {
    "_methods.choosing": {"LamSelection": ".:LamSelection"},
    "_methods.model": {"Model": ".:Model", "load_model": ".:load_model"},
    "_methods.spbci": {"spbci": ".:spbci"},
    "_methods.spbcn": {"spbcn": ".:spbcn"},
    "_study.select": {"select_lam": ".:select_lam"},
    "_study.calibration.contents": {
        "Axis": "._inputs.fitted_axis:FittedAxis",
        "Contents": "._study.calibration.state:CalibrationState",
    },
    "_study.treatments": {},
    "_study.treatments.applying": {"Channels": "._methods.stage:Channels"},
    "_study.treatments.steps": {"Own": "._steps.step:UserStep", "Step": "._steps.step:Step"},
    "nn._axis": {"Axis": ".nn._positions:LayerPositions"},
}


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
        for old, place in _MOVED[module.__name__.removeprefix("spbc_xp.")].items():
            home, new = place.split(":")
            setattr(module, old, getattr(importlib.import_module(home, "spbc_xp"), new))


sys.meta_path.append(_MovedModules())
