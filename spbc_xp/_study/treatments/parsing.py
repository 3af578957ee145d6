"""From what a user passes to a checked treatment. Text is parsed, and never run."""

from __future__ import annotations

import ast
import functools
import re
from collections.abc import Mapping

from ..._base.options import Message, OptionError
from ..._base.options import argument as named_option
from ..._inputs import checks
from ..._methods.catalogue import METHODS, check_options
from ..._methods.savgol import savgol
from ..._methods.scatter import emsc, msc, normalize, snv
from .steps import MOST_STEPS, NAMES, Step, Steps, TransformerLike, UserStep

_EXAMPLE = '"snv + arpls(lam=1e5)"'
#: Our own functions stand for steps, which can learn a reference, and be saved.
_FUNCTIONS = [
    *((function, Step(function.__name__)) for function in (snv, normalize, msc, emsc)),
    *((function, Step(name)) for name, function in METHODS.items()),
    (savgol, Step("savgol", {"deriv": 0})),
]


def treatment_of(given: object, argument: str, source: str) -> Steps:
    """`argument` names it in errors, and `source` is the expression that gave it."""
    steps: list[Step] = []
    if isinstance(given, (tuple, list)):
        for i, part in enumerate(given):
            steps += treatment_of(part, argument, f"{source}[{i}]")
    elif isinstance(given, str):
        steps += _parsed(given, argument)
    elif isinstance(given, type):
        raise TypeError(f"{argument} has the class {given.__name__}: pass {given.__name__}()")
    elif ours := [step for function, step in _FUNCTIONS if function is given]:
        steps += ours
    elif isinstance(given, TransformerLike) or callable(given):
        named = given.func if isinstance(given, functools.partial) else given
        name = str(getattr(named, "__name__", type(named).__name__)).strip("<>")
        steps.append(Step(name, own=UserStep(given, source)))
    else:
        raise TypeError(
            f"{argument} must be text such as {_EXAMPLE}, a function, a transformer, or a tuple "
            f"of those; got {given!r:.60}"
        )
    if len(steps) > MOST_STEPS:
        raise OptionError(
            named_option(argument), f" has {len(steps)} steps: give at most {MOST_STEPS}"
        )
    if any(step.name == "covariate" and step.own is None for step in steps[:-1]):
        raise OptionError(named_option(argument), " has a step after covariate: put covariate last")
    return tuple(steps)


def checked_options(options: object) -> dict[str, dict[str, object]]:
    """Further arguments by method."""
    options = {} if options is None else options
    if not isinstance(options, Mapping) or not all(
        isinstance(v, Mapping) for v in options.values()
    ):
        raise TypeError(
            "options must give each method a dict of its arguments, "
            'such as {"spbci": {"shrink": 1.0}}'
        )
    for name, extra in options.items():
        checks.one_of("a key of options", name, METHODS)
        check_options(name, extra)
        if extra.get("axis", -1) not in (-1, 1):
            raise ValueError(f"options gives {name} an axis: put the channels of X last instead")
    return {name: dict(extra) for name, extra in options.items()}


def shared_options(X: object, stiffness: object, peaks: str) -> dict[str, object]:
    """What goes to every method that takes it. The defaults need no mention."""
    shared = {} if stiffness is None else {"stiffness": stiffness}
    return shared if checks.peak_sign(peaks, X) > 0 else shared | {"peaks": "down"}


def _parsed(text: str, argument: str) -> list[Step]:
    try:
        tree = ast.parse(re.sub(r"-(?=full|partial)", "_", text.strip()), mode="eval").body
        calls = [_call(node) for node in _terms(tree)]
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        raise OptionError(
            named_option(argument),
            f" must be one of {', '.join(map(repr, NAMES))}, or a chain such as "
            f"{_EXAMPLE}; got {text!r:.100}",
        ) from None
    for name, options in calls:
        checks.one_of(argument, name, NAMES)
        known = [] if name == "none" else [key for key in Step(name).allowed if key != "axis"]
        for key in sorted(options.keys() - known):
            problem = f": {name} has no option {key!r}: it takes {known or 'none'}"
            raise TypeError(Message(named_option(argument), problem))
    return [Step(name, options).single() for name, options in calls if name != "none"]


def _terms(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        return [*_terms(node.left), *_terms(node.right)]
    return [node]


def _call(node: ast.expr) -> tuple[str, dict[str, object]]:
    keywords: list[ast.keyword] = []
    if isinstance(node, ast.Call) and not node.args:
        keywords, node = node.keywords, node.func
    if not isinstance(node, ast.Name):
        raise ValueError("not a step")
    return node.id.replace("_", "-"), {str(k.arg): ast.literal_eval(k.value) for k in keywords}
