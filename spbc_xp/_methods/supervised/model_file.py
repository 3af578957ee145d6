"""The saved model, as docs/files.md describes it.

A change that an older release would misread needs a new version.
"""

from __future__ import annotations

import contextlib
import json
import os
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np

from ..._base.arrays import to_numpy
from ..._base.files import holds_data, replacing
from ..._inputs.analytes import Encoding, width

_Read = TypeVar("_Read")

VERSION = 2
_FORMAT = "spbc_xp model"
#: For a small file that somebody has compressed.
_SPARE_BYTES = 2**23
_USES = {
    "model": "it corrects spectra, through load_model or spbc-xp correct",
    "calibration": "it predicts, through load_calibration or spbc-xp predict",
}
_ARRAYS = {
    "lam": "lam",
    "coefficients": "coefficients",
    "gains": "_gains",
    "excluded": "_excluded",
    "positions": "_positions",
    "permutation": "_permutation",
    "steps": "_steps",
    "stiffness": "_stiffness",
}
#: What a file may have for each channel, and its kind of dtype. Version 1 was always fitted as
#: evenly spaced, whatever its positions say.
_PER_CHANNEL = {1: {"excluded": "b", "positions": "f"}}
_PER_CHANNEL[2] = _PER_CHANNEL[1] | {"permutation": "i", "steps": "f", "stiffness": "f"}


def write(path: str | os.PathLike[str], fields: dict[str, Any]) -> None:
    with saving(path) as file:
        dump(file, fields)


@contextlib.contextmanager
def saving(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """For a model or a calibration, which replaces only another."""
    if Path(path).is_file() and holds_data(Path(path)) and not is_saved(Path(path)):
        raise FileExistsError(
            f"{os.fspath(path)} exists, and is no model or calibration: choose another name, "
            "such as model.npz, or delete it first"
        )
    with replacing(path) as draft, draft.open("wb") as file:
        yield file


def is_saved(path: Path) -> bool:
    """Whether it is the file of a model or a calibration."""
    with contextlib.suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        names = {name.removesuffix(".npy") for name in archive.namelist()}
        return "version" in names and ("calibration" in names or {"header", "coefficients"} < names)
    return False


def dump(file: IO[bytes], fields: dict[str, Any]) -> None:
    header = {
        "format": _FORMAT,
        "method": fields["method"],
        "diff_order": fields["diff_order"],
        "breaks": fields["_breaks"],
        "analytes": written_encoding(fields["_encoding"]),
    }
    if fields["_channels"] is not None:
        header["channels"] = fields["_channels"]
    if fields["_unit"]:
        header["unit"] = fields["_unit"]
    arrays = {key: to_numpy(fields[at]) for key, at in _ARRAYS.items() if fields[at] is not None}
    np.savez(file, allow_pickle=False, version=VERSION, header=json.dumps(header), **arrays)


def written_encoding(encoding: Encoding) -> list[dict[str, object]]:
    return [{"name": name, "categories": levels} for name, levels in encoding]


def read_encoding(entries: list[dict[str, Any]]) -> Encoding:
    return tuple(
        (entry["name"], None if entry["categories"] is None else tuple(entry["categories"]))
        for entry in entries
    )


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The fields of a `Model`."""
    return read_versioned(path, "model", VERSION, _fields)


def load(file: IO[bytes]) -> dict[str, Any]:
    """The same, for a model inside another file, which answers for the version."""
    stored = _opened(file, spare_bytes=0)
    return _fields(stored, int(stored["version"]))


def _opened(file: IO[bytes], spare_bytes: int = _SPARE_BYTES) -> np.lib.npyio.NpzFile:
    """We never compress, so the size of a true file bounds the memory that it needs."""
    size = file.seek(0, os.SEEK_END)
    stored = np.lib.npyio.NpzFile(file, allow_pickle=False)
    assert stored.zip is not None
    unpacked = sum(member.file_size for member in stored.zip.infolist())
    if unpacked > 2 * size + spare_bytes:
        raise ValueError(f"its {size:,} bytes would unpack to {unpacked:,}")
    return stored


def read_versioned(
    path: str | os.PathLike[str],
    kind: str,
    newest: int,
    interpret: Callable[[np.lib.npyio.NpzFile, int], _Read],
) -> _Read:
    """`kind` is "model" or "calibration"."""
    name = f"path {os.fspath(path)!r}"
    with open(path, "rb") as file:
        try:
            stored = _opened(file)
            version = int(stored["version"])
            found = "calibration" if "calibration" in stored else "model"
            if found == kind and version <= newest:
                return interpret(stored, version)
        # The zip and npy readers raise many kinds of error on damaged bytes.
        except Exception as error:
            raise ValueError(
                f"{name} is damaged or is not a spbc_xp {kind} file ({error}): "
                f"fit the {kind} and save it again"
            ) from error
    if found != kind:
        raise ValueError(f"{name} is not a {kind} file, but holds a {found}: {_USES[found]}")
    raise ValueError(
        f"{name} is a version {version} {kind} file, newer than this release reads "
        f"(version {newest}): upgrade spbc_xp"
    )


def _fields(stored: np.lib.npyio.NpzFile, version: int) -> dict[str, Any]:
    header = json.loads(str(stored["header"]))
    encoding = read_encoding(header["analytes"])
    is_ours = version >= 1 and header["format"] == _FORMAT
    if not (is_ours and header["diff_order"] in (1, 2) and width(encoding)):
        raise ValueError("its header is wrong")
    lam, n = stored["lam"], stored["coefficients"].shape[-2]
    matrix = (n, width(encoding))
    shapes = {
        "spbcn": {"coefficients": matrix},
        "spbci": dict.fromkeys(("coefficients", "gains"), lam.shape + matrix),
    }[header["method"]]
    kinds = _PER_CHANNEL[version]
    shapes |= {"lam": lam.shape} | {key: (n,) for key in kinds if key in stored}
    fields: dict[str, Any] = dict.fromkeys(_ARRAYS.values())
    for key, shape in shapes.items():
        array = stored[key]
        kind = kinds.get(key, "f")
        if array.shape != shape or array.dtype.kind != kind or not np.isfinite(array).all():
            raise ValueError(f"its {key} array is wrong")
        fields[_ARRAYS[key]] = tuple(array.tolist()) if key == "positions" else array
    fields["_breaks"] = tuple(header["breaks"]) if version > 1 else ()
    fields["_unit"] = str(header.get("unit", ""))
    if "channels" in header:
        fields["_channels"] = tuple(map(str, header["channels"]))
        if len(fields["_channels"]) != n:
            raise ValueError("its channel labels are wrong")
    _check_values(fields, n, header["diff_order"])
    return fields | {key: header[key] for key in ("method", "diff_order")} | {"_encoding": encoding}


def _check_values(fields: dict[str, Any], n: int, order: int) -> None:
    """The kernels index with some of these, and check nothing."""
    lam, breaks = fields["lam"], fields["_breaks"]
    permutation, steps, stiffness = (
        fields[key] for key in ("_permutation", "_steps", "_stiffness")
    )
    is_right = {
        "lam": lam.size > 0 and (lam >= 0).all(),
        "permutation": permutation is None or (np.sort(permutation) == np.arange(n)).all(),
        "steps": steps is None or (steps >= 0).all(),
        "stiffness": stiffness is None or (stiffness > 0).all(),
        "breaks": all(type(i) is int for i in breaks) and np.diff([0, *breaks, n]).min() > order,
    }
    for key in (key for key, right in is_right.items() if not right):
        raise ValueError(f"its {key} array is wrong")
