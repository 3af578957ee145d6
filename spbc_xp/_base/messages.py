"""What users are told: warnings, progress, missing extras, and options in their own spelling."""

from __future__ import annotations

import contextlib
import functools
import importlib
import inspect
import sys
import warnings
from collections.abc import Callable, Container, Iterable, Iterator
from contextvars import ContextVar
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, Self, TypeAlias

if TYPE_CHECKING:
    from tqdm import tqdm


class BaselineWarning(UserWarning):
    """A result was computed, but may not be what was intended."""


class NotConvergedWarning(BaselineWarning):
    """Some fits ran out of passes."""


class NanBaselineWarning(BaselineWarning):
    """Some spectra got no baseline."""


class LamChoiceWarning(BaselineWarning):
    """The scores do not single out the lam that was chosen."""


class LamShapeWarning(BaselineWarning):
    """An array of lam seems to be meant for each spectrum, but is a sweep."""


class NoPredictionWarning(BaselineWarning):
    """Some spectra are too far outside a calibration."""


_Listener: TypeAlias = Callable[[BaselineWarning], object]
_given: set[str] = set()
# The filters of `warnings` belong to every thread, so we never touch them.
_listener: ContextVar[_Listener] = ContextVar("spbc_xp_listener")


def warn(message: str, category: type[BaselineWarning] = BaselineWarning) -> None:
    """Warn at the first caller outside this package, unless warnings are `diverted`."""
    if not _is_compiling():
        announce(category(message))


def announce(warning: BaselineWarning) -> None:
    """`warn`, for code that torch's compiler runs instead of tracing."""
    _listener.get(_issue)(warning)


def warn_once(message: str) -> None:
    """Once in the life of the process, whatever the filters say. It is never diverted."""
    if message not in _given:
        _given.add(message)
        if not _is_compiling():
            _issue(BaselineWarning(message))


def _is_compiling() -> bool:
    """A warning would break torch's graph."""
    torch = sys.modules.get("torch")
    return torch is not None and bool(torch.compiler.is_compiling())


_compilation_listeners: list[Callable[[], None]] = []


@contextlib.contextmanager
def hearing_of_compilation(listener: Callable[[], None]) -> Iterator[None]:
    """From any thread, ahead of each kernel that is compiled for the cache."""
    _compilation_listeners.append(listener)
    try:
        yield
    finally:
        _compilation_listeners.remove(listener)


def announce_compilation() -> None:
    for listener in _compilation_listeners:
        listener()


def _issue(warning: BaselineWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("spbc_xp."):
        frame, level = frame.f_back, level + 1
    warnings.warn(str(warning), type(warning), stacklevel=level)


@contextlib.contextmanager
def diverted(listener: _Listener) -> Iterator[None]:
    """Hand the warnings that we give in this thread to `listener` instead."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def ignoring(*categories: type[BaselineWarning]) -> contextlib.AbstractContextManager[None]:
    """Drop those of our warnings in this thread that are of these categories."""
    outer = _listener.get(_issue)
    return diverted(lambda warning: isinstance(warning, categories) or outer(warning))


def warning_as_here() -> Callable[[], object]:
    """A function that makes another thread treat our warnings as this one now does."""
    return functools.partial(_listener.set, _listener.get(_issue))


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


class Option(NamedTuple):
    """Words that differ between the two. `name` is the setting that they speak of, if any."""

    in_python: str
    in_shell: str
    name: str | None = None


_FLAGS = {"breaks": "break", "regions": "region", "n_splits": "splits"}


def flag_of(name: str) -> str:
    return "--" + _FLAGS.get(name, name.replace("_", "-"))


def argument(name: str, value: object = None) -> Option:
    if value is None:
        return Option(name, flag_of(name), name)
    return Option(f"{name}={value}", f"{flag_of(name)}={value}", name)


def reading_option(name: str, *values: str) -> Option:
    """One of `io.read`, which gives both spellings: a file's remedy is passed on between users."""
    flags = " or ".join(f"{flag_of(name)} {value}".strip() for value in values or [""])
    return Option(f"{flags} (in Python, {name}=)", flags, name)


POSITIONS = Option("positions", "the axis")
OMIT_MISSING = Option('nan_policy="omit"', "--omit-missing", "omit_missing")


class Message(str):
    """As a string, it is what a Python user reads."""

    parts: tuple[str | Option, ...]

    def __new__(cls, *parts: str | Option) -> Self:
        flat = [p for part in parts for p in (part.parts if isinstance(part, Message) else [part])]
        message = super().__new__(cls, "".join(_spelt(part, None) for part in flat))
        message.parts = tuple(flat)
        return message


class OptionError(ValueError):
    """An error that an option caused, or can settle."""

    def __init__(self, *parts: str | Option) -> None:
        super().__init__(Message(*parts))

    @property
    def option(self) -> str | None:
        """The name of the first."""
        return next((p.name for p in self.args[0].parts if isinstance(p, Option) and p.name), None)


def listing(items: Iterable[object], most: int = 8) -> str:
    texts = [str(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def text_of(error: BaseException) -> str:
    """Unlike `str`, it keeps the options."""
    first = error.args[0] if error.args else None
    return first if isinstance(first, Message) else str(error)


def for_shell(text: str, settings: Container[str]) -> str:
    """`settings` are those that the command has options for. Others keep their Python names."""
    if not isinstance(text, Message):
        return text
    return "".join(_spelt(part, settings) for part in text.parts)


def _spelt(part: str | Option, settings: Container[str] | None) -> str:
    if isinstance(part, str):
        return part
    has_flag = settings is not None and (part.name is None or part.name in settings)
    return part.in_shell if has_flag else part.in_python
