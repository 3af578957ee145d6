"""Each argument is described once, and shown in the help of every function that takes it."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

Documented = TypeVar("Documented", bound=Callable[..., object])

_SECTION = re.compile(r"^(?=(?:Args|Attributes|Returns|Examples):$)", re.MULTILINE)
_ENTRY = re.compile(r"^    \**(\w+): .*(?:\n {8}.*)*", re.MULTILINE)


class Docstring(NamedTuple):
    """One in Google's style. `arguments` has the lines of each entry under "Args:", by name."""

    text: str
    arguments: dict[str, str]
    later_sections: str

    @classmethod
    def parse(cls, written: str | None) -> Docstring:
        text, *sections = _SECTION.split(inspect.cleandoc(written or ""))
        listed = sections.pop(0) if sections and sections[0].startswith("Args:") else ""
        arguments = {entry[1]: entry[0] for entry in _ENTRY.finditer(listed)}
        return cls(text.strip(), arguments, "".join(sections))

    def listing(self, names: Iterable[str], sources: Iterable[Docstring]) -> Docstring:
        """With an entry for each name: its own, or else that of the first source that has one."""
        known: dict[str, str] = {}
        for each in (self, *sources):
            known = each.arguments | known
        return self._replace(arguments={name: known[name] for name in names if name in known})

    def __str__(self) -> str:
        listed = "\n".join(["Args:", *self.arguments.values()]) if self.arguments else ""
        return "\n\n".join(part for part in (self.text, listed, self.later_sections) if part)


def parameters_of(function: Callable[..., object]) -> list[str]:
    return list(inspect.signature(function).parameters)


def arguments_from(*sources: Callable[..., object]) -> Callable[[Documented], Documented]:
    """Complete a docstring's "Args:" from those of other functions.

    One with the same return type lends its "Returns:" too.
    """

    def complete(function: Documented) -> Documented:
        own = Docstring.parse(function.__doc__)
        others = [Docstring.parse(source.__doc__) for source in sources]
        kinds = {inspect.get_annotations(f).get("return") for f in (function, sources[0])}
        if len(kinds) == 1 and not own.later_sections.startswith("Returns:"):
            returns = others[0].later_sections.partition("Examples:")[0]
            own = own._replace(later_sections=returns + own.later_sections)
        whole = str(own.listing(parameters_of(function), others))
        function.__doc__ = inspect.unwrap(function).__doc__ = whole  # the manual reads the second
        return function

    return complete
