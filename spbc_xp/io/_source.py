"""A file to be read, and the limits on its size."""

from __future__ import annotations

import contextlib
import functools
import gzip
import io
import mmap
import zipfile
import zlib
from pathlib import Path

from .._base.arrays.devices import host_capacity

MAX_FILE_BYTES = 2**31

_GZIP_MARK = b"\x1f\x8b"
_GZIP_ERRORS = EOFError, gzip.BadGzipFile, zlib.error
_HEAD_BYTES = 2**12
_MAPPED_BYTES = 2**22
_UNMEASURED_BYTES = 2**26


class Source:
    """`head` is enough of the contents to tell the format by, unpacked if they are gzipped."""

    def __init__(self, path: Path) -> None:
        self.path, self.head, self.is_gzipped = path, b"", False
        if not path.is_dir():
            self.is_gzipped = self.start(2) == _GZIP_MARK
            self.head = self.start(_HEAD_BYTES)

    def start(self, size: int) -> bytes:
        """Empty if its gzip data is damaged, which is left for `contents` to report."""
        opener = gzip.open if self.is_gzipped else open
        with contextlib.suppress(*_GZIP_ERRORS), opener(self.path, "rb") as file:
            return file.read(size)
        return b""

    @property
    def suffix(self) -> str:
        return Path(self.path.name.lower().removesuffix(".gz")).suffix

    @property
    def is_zip(self) -> bool:
        return self.head.startswith(b"PK\x03\x04")

    def has_stream(self, name: str) -> bool:
        """Whether it is one of Microsoft's compound files, and lists a part of that name."""
        is_compound = self.head.startswith(b"\xd0\xcf\x11\xe0")
        return is_compound and f"{name}\0".encode("utf-16-le") in self.contents()

    @functools.cached_property
    def members(self) -> list[str]:
        """The names in a zip archive."""
        try:
            with zipfile.ZipFile(
                io.BytesIO(self.contents()) if self.is_gzipped else self.path
            ) as archive:
                return archive.namelist()
        except zipfile.BadZipFile as error:
            raise damaged("its zip archive has no table of contents") from error

    def plain_path(self) -> Path:
        """For a reader that finds its own way about the file."""
        if self.is_gzipped:
            raise ValueError("a file of its format cannot be read while gzipped: unpack it")
        return self.path

    def check_size(self, limit: int = MAX_FILE_BYTES) -> None:
        if self.path.stat().st_size > limit:
            raise too_large(limit)

    def contents(self, limit: int = MAX_FILE_BYTES) -> bytes:
        self.check_size(limit)
        with self.path.open("rb") as file:
            data = _unzipped(file, limit) if self.is_gzipped else file.read()
        if data is None:
            raise too_large(limit)
        return data

    def mapped(self) -> bytes | mmap.mmap:
        """Like `contents`, but without the time and memory of a copy if the file is large."""
        if not self.is_gzipped and _MAPPED_BYTES <= self.path.stat().st_size <= MAX_FILE_BYTES:
            with contextlib.suppress(OSError), self.path.open("rb") as file:
                return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        return self.contents()


def damaged(evidence: str) -> ValueError:
    return ValueError(f"it is damaged or cut short ({evidence}): copy or export it again")


def too_large(limit: int) -> ValueError:
    return ValueError(
        f"it holds more than the limit of {limit / 2**20:.0f} MiB: split it, or convert it to Zarr"
    )


def check_fits(size: int) -> None:
    if size > host_capacity():
        raise ValueError(
            f"loading it needs {size / 2**30:.1f} GiB, more than the memory available: "
            "split it, or stream it from a Zarr store or an ENVI cube to a Zarr store"
        )


def _unzipped(file: io.BufferedReader, limit: int) -> bytes | None:
    """None if it is over the limit. A large file is measured before any more of it is kept."""
    try:
        with gzip.open(file) as stream:
            data = stream.read(_UNMEASURED_BYTES)
            size = len(data)
            while size <= limit and (piece := stream.read(2**20)):
                size += len(piece)
            if size > limit:
                return None
            if size > len(data):
                stream.seek(0)
                return stream.read(size)
            return data
    except _GZIP_ERRORS as error:
        raise ValueError(
            f"its gzip data is damaged or cut short ({error}): copy it again"
        ) from error
