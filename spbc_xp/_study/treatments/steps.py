"""A treatment as a value, and as the text that users read and write."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np

from ..._base.arrays import to_numpy
from ..._base.protocols import ArrayLike
from ..._inputs import checks
from ..._methods.catalogue import (
    METHODS,
    SMOOTHERS,
    SUPERVISED,
    SWEPT,
    UNSUPERVISED,
    defaults,
    swept,
)
from ..._methods.supervised.model import Model

MOST_STEPS = 100
SCHEMES = ("spbcn-full", "spbcn-partial", "spbci-full", "spbci-partial")
#: The steps that are no baseline methods, with their options.
PLAIN_STEPS: dict[str, dict[str, object]] = {
    "snv": {},
    "normalize": {"norm": "l2"},
    "savgol": {"window_length": 15, "polyorder": 2, "deriv": 1},
    "msc": {},
    "emsc": {"poly_order": 2},
    "covariate": {},
}
NAMES = ("none", *PLAIN_STEPS, "smooth", *UNSUPERVISED, *SUPERVISED, *SCHEMES)


@runtime_checkable
class TransformerLike(Protocol):
    def fit(self, X: np.ndarray, y: np.ndarray, /) -> object: ...
    def transform(self, X: np.ndarray, /) -> ArrayLike: ...


# A user's function may be written for any one array library.
Function: TypeAlias = Callable[[Any], object]
StepLike: TypeAlias = "str | Function | TransformerLike"
TreatmentLike: TypeAlias = "StepLike | tuple[StepLike, ...] | list[StepLike]"


class UserStep(NamedTuple):
    """A user's function or transformer, and the expression by which the user can name it."""

    code: Function | TransformerLike
    source: str


@dataclass(frozen=True, eq=False)
class Step:
    name: str
    options: Mapping[str, object] = field(default_factory=dict)
    own: UserStep | None = None
    # What it has learned, on the host.
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)
    model: Model | None = None

    @property
    def method(self) -> str | None:
        """The baseline method that it calls, if any."""
        name = "eilers" if self.name == "smooth" else self.name.partition("-")[0]
        return name if self.own is None and name in METHODS else None

    @property
    def is_penalised(self) -> bool:
        return self.method in SMOOTHERS or self.method in SUPERVISED

    @property
    def uses_analytes(self) -> bool:
        return self.method in SUPERVISED or (self.name == "covariate" and self.own is None)

    @property
    def estimates_analytes(self) -> bool:
        return self.method in SUPERVISED and self.name.endswith("-partial")

    @property
    def learns(self) -> bool:
        if self.own is not None:
            return isinstance(self.own.code, TransformerLike)
        is_auto = checks.is_auto(self.options.get("lam"))
        return is_auto or self.uses_analytes or self.name in ("msc", "emsc")

    @property
    def open_setting(self) -> str | None:
        """The argument that a study may sweep, unless it is settled."""
        key = None if self.method is None else swept(self.method)
        return None if key in self.options else key

    @property
    def allowed(self) -> Mapping[str, object]:
        """Its options, with their defaults."""
        return PLAIN_STEPS[self.name] if self.method is None else defaults(self.method)

    def given(self, options: Mapping[str, object]) -> Step:
        """Its own options come first."""
        others = {key: value for key, value in options.items() if key not in self.options}
        return replace(self, options={**self.options, **others})

    def single(self) -> Step:
        """Itself, unless it would be a sweep."""
        for key in SWEPT:
            if to_numpy(self.options.get(key, 0)).ndim:
                raise ValueError(f"{self.name} is given a list for {key}: give one value")
        return self

    def __str__(self) -> str:
        """Without the options that are arrays."""
        written = [
            f"{key}={text}"
            for key, value in self.options.items()
            if (text := literal(value)) is not None
        ]
        return f"{self.name}({', '.join(written)})" if written else self.name


#: The steps in order. None at all leaves the spectra as they are.
Steps: TypeAlias = tuple[Step, ...]


def text_of(treatment: Steps) -> str:
    return " + ".join(map(str, treatment)) or "none"


def uses_analytes(treatment: Steps) -> bool:
    return any(step.uses_analytes for step in treatment)


def needs_new_analytes(treatment: Steps) -> bool:
    return any(step.uses_analytes and not step.estimates_analytes for step in treatment)


def learns(treatment: Steps) -> bool:
    return any(step.learns for step in treatment)


def literal(value: object) -> str | None:
    """Text that reads back as exactly this value, or None for an array."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        short = f"{value:.0e}".replace("e+0", "e") if value >= 1e3 else f"{value:g}"
        return short if float(short) == value else repr(value)
    return repr(value) if value is None or isinstance(value, (int, str)) else None
