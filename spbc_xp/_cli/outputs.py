"""Checking, before any work, that the outputs can be written and harm nothing."""

from __future__ import annotations

import contextlib
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

from .._base.files import holds_data
from .._base.messages import require
from ..io._marks import marked_contents
from ..io._read import companions
from ..io._source import Source
from ..io._write import refuse_folder, refuse_overlap

#: Whether an existing file is an earlier output of the same kind.
IsEarlier: TypeAlias = Callable[[Path], bool]


def are_results(path: Path) -> bool:
    return marked_contents(path) == "results"


def saying(words: bytes) -> IsEarlier:
    """For a file that our words, or Matplotlib's name, mark well enough."""

    def says(path: Path) -> bool:
        with contextlib.suppress(OSError):
            return words in Source(path).start(2**26)
        return False

    return says


is_figure = saying(b"matplotlib.org")


def check_paths(args: Namespace, *outputs: tuple[Path | None, IsEarlier]) -> list[Path]:
    """Nothing that is read may be written, nothing twice, and nothing over somebody's data.

    Returns the paths that were given.
    """
    sources = [path for file in args.files for path in companions(file)]
    sources += [path for path in (args.analytes_file, vars(args).get("model")) if path]
    paths: list[Path] = []
    for path, is_earlier in outputs:
        if path is None:
            continue
        refuse_overlap(path, sources, "the input")
        refuse_overlap(path, paths, "another output,")
        refuse_folder(path)
        if holds_data(path) and not (args.overwrite or is_earlier(path)):
            raise FileExistsError(
                f"{path} exists, and is no earlier output of this kind, so nothing was written: "
                "give the output a name of its own, or pass --overwrite to replace it"
            )
        paths.append(path)
    return paths


def check_figure(option: str, path: Path | None) -> None:
    if path is not None:
        require("matplotlib", "plot").use("agg")
        if path.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise ValueError(f"{option} {path}: end its name in .png, .pdf or .svg")
