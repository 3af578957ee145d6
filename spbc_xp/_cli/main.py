"""Running a command, and turning what goes wrong into a line or two."""

from __future__ import annotations

import contextlib
import functools
import importlib
import io
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence

from .._base.messages import diverted
from .arguments import parser


def _as_option(match: re.Match[str]) -> str:
    return "--" + match[0].replace("_", "-")


# Messages of the library name its arguments. Here they should name the options.
_AS_OPTIONS = {
    r", or pass a pandas Categorical if these are classes": ", or with words if these are classes",
    r'Pass nan_policy="omit"': "Pass --omit-missing",
    r"pass groups, with a label": "pass --groups, with a column that has a label",
    r"^(treatment|interval)\b": _as_option,
    r"cover them with exclude": "cover them with --exclude",
    r"\b(diff_order|max_iter|filter_order|num_std|asymmetric_coef)\b": _as_option,
    r"\b(poly_order|(max_|smooth_)?half_window)(?==| must)": _as_option,
    r"\bbreaks (?=leaves|makes)": "--break ",
    r"^positions (?=has|must)": "the axis ",
    r" or tol\b": " or --tol",
    r"; see \.converged": "",
    r"widen lam to": "give a wider grid after --lam auto to",
}


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal cannot show is no error
        sys.stdout.reconfigure(errors="backslashreplace")
    args = parser().parse_args(argv)
    command = importlib.import_module(f"{__package__}.{args.command}")
    in_main_thread = threading.current_thread() is threading.main_thread()
    # A termination then unwinds like Ctrl-C, and drafts are removed.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler) if in_main_thread else None
    try:
        with _warnings_as_lines():
            command.run(args)
    except KeyboardInterrupt:
        _say("error", "interrupted; nothing was written")
        return 130
    except Exception as error:
        if os.environ.get("SPBC_XP_DEBUG"):
            raise
        expected = isinstance(error, ValueError | TypeError | OSError | ImportError | MemoryError)
        _say("error", error if expected else f"{error!r} (set SPBC_XP_DEBUG=1 for a traceback)")
        return 1
    finally:
        if previous is not None:
            signal.signal(signal.SIGTERM, previous)
    return 0


@contextlib.contextmanager
def _warnings_as_lines() -> Iterator[None]:
    """Ours and the libraries', each once."""
    say, usual = functools.cache(functools.partial(_say, "warning")), warnings.showwarning

    def show(message: object, category: object, filename: str, *_: object, **__: object) -> None:
        is_about_styles = "openpyxl" in filename and not str(message).startswith("Cell ")
        if not is_about_styles:
            say(str(message))

    warnings.showwarning = show
    try:
        with diverted(say):
            yield
    finally:
        warnings.showwarning = usual


def _say(kind: str, message: object) -> None:
    text = " ".join(str(message).split())
    for pattern, replacement in _AS_OPTIONS.items():
        text = re.sub(pattern, replacement, text)  # type: ignore[call-overload]
    print(f"spbc-xp: {kind}: {text}", file=sys.stderr)
