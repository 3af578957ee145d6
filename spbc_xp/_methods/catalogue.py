"""The methods by name, for whatever chooses among them."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from .._mathematics.rules import RULES
from . import reweighted
from .eilers import eilers
from .polynomials import imodpoly, modpoly, poly
from .result import Fit
from .rubberband import rubberband
from .supervised.spbci import spbci
from .supervised.spbcn import spbcn
from .windows import mor, snip

#: The unsupervised methods that are penalised solves.
SMOOTHERS: dict[str, Callable[..., Fit]] = {"eilers": eilers} | {
    name: getattr(reweighted, name) for name in RULES
}
UNPENALISED: dict[str, Callable[..., Fit]] = {
    method.__name__: method for method in (poly, modpoly, imodpoly, snip, rubberband, mor)
}
UNSUPERVISED = SMOOTHERS | UNPENALISED
SUPERVISED: dict[str, Callable[..., Fit]] = {"spbcn": spbcn, "spbci": spbci}
METHODS = UNSUPERVISED | SUPERVISED
SWEPT = ("lam", "poly_order", "max_half_window", "half_window")


@functools.cache
def defaults(method: str) -> dict[str, Any]:
    """The keyword arguments of a method."""
    parameters = inspect.signature(METHODS[method]).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}


def swept(method: str) -> str:
    """The argument for which a list gives a sweep."""
    return next(name for name in SWEPT if name in defaults(method))


def has_windows(method: str) -> bool:
    return swept(method).endswith("half_window")


def check_options(method: str, options: Mapping[str, object]) -> None:
    """For callers that run the method later, so that a misspelt option fails now."""
    unknown = sorted(options.keys() - defaults(method).keys())
    if unknown:
        raise TypeError(f"{method} has no option {unknown[0]!r}: it takes {list(defaults(method))}")
