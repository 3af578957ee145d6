"""Checking, before any work, that the outputs can be written and harm nothing."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from .._base.messages import require
from ..io._read import companions
from ..io._write import check_replaceable


def check_paths(args: Namespace, outputs: list[Path]) -> None:
    """Nothing that is read may be written, and nothing twice."""
    sources = [path for file in args.files for path in companions(file)]
    sources += [path for path in (args.analytes_file, vars(args).get("model")) if path]
    for i, output in enumerate(outputs):
        for other in (*sources, *outputs[:i]):
            ours, theirs = output.resolve(), other.resolve()
            same = output.exists() and other.exists() and output.samefile(other)
            if same or ours.is_relative_to(theirs) or theirs.is_relative_to(ours):
                role = "the input" if other in sources else "another output,"
                raise ValueError(
                    f"writing {output} would overwrite {role} {other}: choose another name"
                )
        check_replaceable(output)


def check_figure(option: str, path: Path | None) -> None:
    if path is not None:
        require("matplotlib", "plot").use("agg")
        if path.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise ValueError(f"{option} {path}: end its name in .png, .pdf or .svg")
