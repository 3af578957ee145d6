"""A checksum for Numba's cache. Numba has none, and would load and run damaged machine code."""

from __future__ import annotations

import hashlib
from pathlib import Path


class CacheEntry:
    """The files of one kernel. If two processes race here, one of them merely compiles again."""

    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._pattern = folder, f"*.{name}-*.nb[ic]"
        self._seal = folder / f"{name}.sha256"

    def discard_if_damaged(self) -> None:
        try:
            if self._seal.read_bytes() == self._checksum():
                return
        except OSError:
            pass
        for file in self._folder.glob(self._pattern):
            file.unlink(missing_ok=True)

    def seal(self) -> None:
        self._seal.write_bytes(self._checksum())

    def _checksum(self) -> bytes:
        contents = (file.read_bytes() for file in sorted(self._folder.glob(self._pattern)))
        return hashlib.sha256(b"".join(contents)).hexdigest().encode()
