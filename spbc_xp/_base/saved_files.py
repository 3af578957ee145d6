"""The versioned npz without pickle, in which a model, a treatment or a calibration is saved."""

from __future__ import annotations

import contextlib
import io
import json
import os
import re
import zipfile
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import IO, Any, TypeAlias, TypeVar

import numpy as np

from .arrays import to_numpy
from .files import holds_data, replacing

_Read = TypeVar("_Read")
Stored: TypeAlias = np.lib.npyio.NpzFile
#: A JSON object, in which arrays may stand too.
Header: TypeAlias = dict[str, Any]
#: For a small file that somebody has compressed.
_SPARE_BYTES = 2**23
_USES = {
    "model": "it corrects spectra, through load_model or spbc-xp correct",
    "treatment": "it treats spectra, through load_treatment or spbc-xp correct",
    "calibration": "it predicts, through load_calibration or spbc-xp predict",
}


@contextlib.contextmanager
def saving(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """It replaces only another file of these kinds."""
    if Path(path).is_file() and holds_data(Path(path)) and not is_saved(Path(path)):
        raise FileExistsError(
            f"{os.fspath(path)} exists, and is no model or calibration, nor a treatment: choose "
            "another name, such as model.npz, or delete it first"
        )
    with replacing(path) as draft, draft.open("wb") as file:
        yield file


def is_saved(path: Path) -> bool:
    with contextlib.suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        names = {name.removesuffix(".npy") for name in archive.namelist()}
        return "version" in names and _kind_of(names) is not None
    return False


def _kind_of(names: Collection[str]) -> str | None:
    if "header" in names and "coefficients" in names:
        return "model"
    kind = next((kind for kind in ("calibration", "treatment") if kind in names), None)
    # A user's own archive may have arrays called version and treatment.
    is_ours = all(re.fullmatch(rf"version|{kind}|array_\d+", name) for name in names)
    return kind if is_ours else None


def dump(file: IO[bytes], kind: str, version: int, header: Header) -> None:
    """Each array is stored beside the JSON, in which {"array": its name} stands for it."""
    arrays: dict[str, Any] = {}

    def stored(value: object) -> object:
        array = to_numpy(value)
        if isinstance(value, np.generic) or not _is_sound(array):
            return array.tolist()
        arrays[key := f"array_{len(arrays)}"] = array
        return {"array": key}

    text = json.dumps({"format": f"spbc_xp {kind}", **header}, default=stored)
    arrays[kind] = np.frombuffer(text.encode(), np.uint8)
    np.savez(file, allow_pickle=False, version=version, **arrays)


def header_in(stored: Stored, kind: str) -> Header:
    unread = set(stored.files)

    def restored(entry: Header) -> object:
        if entry.keys() != {"array"}:
            return entry
        unread.remove(entry["array"])  # each mention would cost the array's memory again
        array = stored[entry["array"]]
        if not _is_sound(array):
            raise ValueError(f"its {entry['array']} is wrong")
        return array

    header: Header = json.loads(stored[kind].tobytes(), object_hook=restored)
    if stored["version"] < 1 or header["format"] != f"spbc_xp {kind}":
        raise ValueError("its header is wrong")
    return header


def _is_sound(array: np.ndarray) -> bool:
    return array.dtype.kind in "biuf" and array.size > 0 and bool(np.isfinite(array).all())


def nested(member: np.ndarray) -> Stored:
    """A file that lies as bytes inside another."""
    return _opened(io.BytesIO(member.tobytes()), spare_bytes=0)


def _opened(file: IO[bytes], spare_bytes: int) -> Stored:
    """We never compress, so the size of a true file bounds the memory that it needs."""
    size = file.seek(0, os.SEEK_END)
    stored = Stored(file, allow_pickle=False)
    assert stored.zip is not None
    unpacked = sum(member.file_size for member in stored.zip.infolist())
    if unpacked > 2 * size + spare_bytes:
        raise ValueError(f"its {size:,} bytes would unpack to {unpacked:,}")
    return stored


def read(
    path: str | os.PathLike[str], readers: Mapping[str, tuple[int, Callable[[Stored, int], _Read]]]
) -> _Read:
    """`readers` has, for each kind that will do, its newest version and what interprets it."""
    name, wanted = f"path {os.fspath(path)!r}", " or ".join(readers)
    with open(path, "rb") as file:
        try:
            stored = _opened(file, _SPARE_BYTES)
            version, kind = int(stored["version"]), _kind_of(stored.files) or next(iter(readers))
            if kind in readers and version <= readers[kind][0]:
                return readers[kind][1](stored, version)
        # The zip and npy readers raise many kinds of error on damaged bytes.
        except Exception as error:
            raise ValueError(
                f"{name} is damaged or is not a spbc_xp {wanted} file ({error}): "
                f"fit the {wanted} and save it again"
            ) from error
    if kind not in readers:
        raise ValueError(f"{name} is not a {wanted} file, but holds a {kind}: {_USES[kind]}")
    raise ValueError(
        f"{name} is a version {version} {kind} file, newer than this release reads "
        f"(version {readers[kind][0]}): upgrade spbc_xp"
    )
