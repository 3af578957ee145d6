"""Messages that carry their options, which Python and the shell spell in their own ways."""

from __future__ import annotations

from collections.abc import Container
from typing import NamedTuple, Self


class Option(NamedTuple):
    """Words that differ between the two. `name` is the setting that they speak of, if any."""

    in_python: str
    in_shell: str
    name: str | None = None


def flag_of(name: str) -> str:
    return "--" + {"breaks": "break", "n_splits": "splits"}.get(name, name.replace("_", "-"))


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
