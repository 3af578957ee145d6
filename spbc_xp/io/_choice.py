"""The options that steer the reading, and choosing among a file's signals by name."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from .._base.messages import OptionError, listing, reading_option
from .._inputs import checks
from .._inputs.labels import places_of


@dataclass(frozen=True)
class ReadOptions:
    layout: str | None = None
    header: bool | None = None
    channels: tuple[int, int] | None = None
    signal: Sequence[str] | None = None
    axis_column: int | str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int = 0
    sheet: str | None = None
    variable: str | None = None
    channel_axis: int | str | None = None

    def __post_init__(self) -> None:
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise ValueError(f"delimiter must be one character; got {self.delimiter!r}")
        if self.channels is not None and not 1 <= self.channels[0] < self.channels[1]:
            raise ValueError(f"channels must be (first, last), counted from 1; got {self.channels}")
        if isinstance(self.axis_column, int):
            checks.whole_number("axis_column", self.axis_column, 1)
        checks.whole_number("skip_rows", self.skip_rows, 0)


def refusal(problem: str, *options: str) -> OptionError:
    """Each option that settles it is a name and any values, as in "header yes no"."""
    remedies = [part for option in options for part in (" or ", reading_option(*option.split()))]
    return OptionError(problem, *[": settle it with "] * bool(options), *remedies[1:])


def words_of(name: str) -> list[str]:
    """Raw_Data, rawData and "raw data" are alike."""
    return re.findall(r"[^\W\d_]+|\d+|%", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def named(wanted: Sequence[str], names: Sequence[str], option: str = "signal") -> list[int]:
    """The places of these names, or failing that of the names that have their words."""
    places: set[int] = set()
    for name in wanted:
        words = set(words_of(name))
        alike = (j for j, other in enumerate(names) if words and words <= {*words_of(other)})
        found = places_of(name, names) or list(range(len(names)) if name == "all" else alike)
        if not found:
            problem = f"it has nothing called {name!r}: choose from {listing(names, 20)} with "
            raise OptionError(problem, reading_option(option))
        places.update(found)
    return sorted(places)


def refuse_signal(options: ReadOptions, subject: str) -> None:
    if options.signal not in (None, ["all"]):
        problem = f"{subject} has no signals to choose from: leave out "
        raise OptionError(problem, reading_option("signal"))


def passed_over(names: Iterable[str]) -> str:
    """For the description."""
    text = listing(names, 16)
    return f"; passed over: {text}" * bool(text.strip())


def different_axes(first: str, second: str) -> OptionError:
    return refusal(f"the spectra lie on different axes, as {first!r} and {second!r} do", "signal")
