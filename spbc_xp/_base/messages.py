"""Warnings, and the error for a missing optional library."""

from __future__ import annotations

import importlib
import inspect
import sys
import warnings
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

_given: set[str] = set()


class BaselineWarning(UserWarning):
    """A result was computed, but may not be what was intended."""


def warn(message: str) -> None:
    """Warn at the first caller outside this package."""
    torch = sys.modules.get("torch")
    if torch is not None and torch.compiler.is_compiling():  # a warning would break the graph
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("spbc_xp."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, BaselineWarning, stacklevel=level)


def warn_once(message: str) -> None:
    """Once in the life of the process, whatever the filters say."""
    if message not in _given:
        _given.add(message)
        warn(message)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional library, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{module.partition('.')[0]} is needed for this. Install spbc_xp[{extra}]: "
            f"in the checkout, run pip install '.[{extra}]'"
        ) from error


def progress_bar(total: int, label: str, show: bool = True) -> tqdm:
    """A bar that appears only once the work has proved to be long."""
    from tqdm import tqdm

    interval = 0.2 if sys.stderr is not None and sys.stderr.isatty() else 5.0
    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    return tqdm(
        total=total, desc=label, disable=not show, delay=2, mininterval=interval, bar_format=layout
    )
