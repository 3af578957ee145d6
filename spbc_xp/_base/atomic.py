"""Writing a file or folder so that it appears whole or not at all."""

from __future__ import annotations

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a draft path of the same name, and move the draft to `path` on success."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: create the folder {target.parent} first")
    workshop = Path(tempfile.mkdtemp(prefix=f".{target.name}.partial-", dir=target.parent))
    try:
        draft = workshop / target.name
        yield draft
        if draft.is_dir() and target.is_dir():
            target.rename(workshop / f"{target.name}.old")
        draft.replace(target)
    finally:
        shutil.rmtree(workshop, ignore_errors=True)
