"""A file to be read: its bytes or text, the limits on its size, and what is said of damage."""

from __future__ import annotations

import codecs
import contextlib
import functools
import gzip
import io
import math
import mmap
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import charset_normalizer
import numpy as np

from .._base.arrays.devices import host_capacity
from ._choice import refusal

MAX_FILE_BYTES = 2**31

_GZIP_MARK = b"\x1f\x8b"
_GZIP_ERRORS = EOFError, gzip.BadGzipFile, zlib.error
_HEAD_BYTES = 2**12
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_CONTROL = re.compile("[\x01-\x08\x0e-\x19\x1c-\x1f]")
_UNMEASURED_BYTES = 2**26


class Source:
    """`head` is enough of the contents to tell the format by, unpacked if they are gzipped."""

    def __init__(self, path: Path) -> None:
        self.path, self.head, self.is_gzipped = path, b"", False
        self.suffix = Path(path.name.lower().removesuffix(".gz")).suffix
        if not path.is_dir():
            self.is_gzipped = self.start(2) == _GZIP_MARK
            self.head = self.start(_HEAD_BYTES)
        self.is_zip = self.head.startswith(b"PK\x03\x04")

    def start(self, size: int) -> bytes:
        """Empty if its gzip data is damaged, which is left for `contents` to report."""
        opener = gzip.open if self.is_gzipped else open
        with contextlib.suppress(*_GZIP_ERRORS), opener(self.path, "rb") as file:
            return file.read(size)
        return b""

    def has_stream(self, name: str) -> bool:
        """Whether it is one of Microsoft's compound files, and lists a part of that name."""
        is_compound = self.head.startswith(b"\xd0\xcf\x11\xe0")
        return is_compound and f"{name}\0".encode("utf-16-le") in self.contents()

    @functools.cached_property
    def members(self) -> list[str]:
        """The names in a zip archive."""
        file = io.BytesIO(self.contents()) if self.is_gzipped else self.path
        with in_library("a zip archive"), zipfile.ZipFile(file) as archive:
            return archive.namelist()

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
        if not self.is_gzipped:
            return self.path.read_bytes()
        try:
            with gzip.open(self.path) as stream:  # measured first, so that too much is never kept
                data = stream.read(min(_UNMEASURED_BYTES, limit))
                if (size := stream.seek(limit + 1)) > limit:
                    raise too_large(limit)
                stream.seek(0)
                return data if size == len(data) else stream.read(size)
        except _GZIP_ERRORS as error:
            raise damaged(f"its gzip data: {error}") from error

    def text(self, encoding: str | None = None, limit: int = MAX_FILE_BYTES) -> bytes:
        """As UTF-8, with a line feed at the end of every line."""
        try:
            data = self.contents(limit)
            data = data.decode(encoding).encode() if encoding else _as_utf8(data)
        except (UnicodeError, LookupError) as error:
            raise refusal(f"it is not {encoding} text", "encoding") from error
        data = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\0")
        return re.sub(rb"\r(?!\n)", b"\n", data) if re.search(rb"\r[^\n]", data[: 2**20]) else data

    def mapped_text(self, encoding: str | None) -> bytes | mmap.mmap:
        """`text`, without the time of a copy if it is a large file that would stay as it is."""
        if not (encoding or self.is_gzipped) and 2**22 < self.path.stat().st_size <= MAX_FILE_BYTES:
            with contextlib.suppress(OSError), self.path.open("rb") as file:
                data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
                is_plain = not re.search(rb"[\0\x1a]|\r[^\n]", data[: 2**16] + b"\n" + data[-1:])
                if is_plain and np.frombuffer(data, np.uint8).max() < 128:
                    return data
        return self.text(encoding)

    @functools.cached_property
    def head_text(self) -> str | None:
        """None unless it is text, which has next to no control characters. NULs may be padding."""
        text = _as_utf8(self.head).decode("utf-8-sig")
        letters, has_lines = len(text) - text.count("\0"), re.search("[\r\n]", text)
        is_plain = len(_CONTROL.findall(text)) <= letters / 100 + 1
        return text if is_plain and (has_lines or "\0" not in text) else None


def _as_utf8(data: bytes) -> bytes:
    """In the encoding that gives most digits. The library's choice is for prose, and garbles λ."""

    def merit(text: charset_normalizer.CharsetMatch) -> tuple[float, bool, bool]:
        start = data[: 2**12].decode(text.encoding, "ignore") + " "
        digits = sum(map(start.count, "0123456789")) / len(start)
        return digits, text.encoding == "utf_8", text.encoding != "latin_1"

    texts = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf)
    best = max(texts, key=merit)
    return data if best.encoding == "utf_8" else str(best).encode()


def damaged(evidence: str) -> ValueError:
    return ValueError(f"it is damaged or cut short ({evidence}): copy or export it again")


def check_within(data: bytes, start: int, size: int, part: str) -> None:
    if not 0 <= start <= start + size <= len(data):
        raise damaged(f"{part} would end at byte {start + size:,} of {len(data):,}")


def unpacked(layout: str, data: bytes, start: int, part: str) -> tuple[int, ...]:
    check_within(data, start, struct.calcsize(layout), part)
    return struct.unpack_from(layout, data, start)


@contextlib.contextmanager
def in_library(kind: str) -> Iterator[None]:
    """Its errors speak of its own workings."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:
        cause = " ".join(str(error).partition("(hint")[0].split())[:100] or type(error).__name__
        if isinstance(error, NotImplementedError):
            raise ValueError(f"its kind cannot be read ({cause}): export it as text") from error
        raise damaged(f"it is not whole as {kind}: {cause}") from error


def too_large(limit: int) -> ValueError:
    return ValueError(f"it holds more than the limit of {limit >> 20} MiB: split it, or use Zarr")


def check_fits(size: int) -> None:
    if size > host_capacity():
        raise ValueError(
            f"loading it needs {size / 2**30:.1f} GiB, more than the memory available: "
            "split it, or stream it from a Zarr store or an ENVI cube to a Zarr store"
        )
