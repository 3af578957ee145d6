"""The saved model. docs/files.md describes the format; a change to it needs a new version."""

from __future__ import annotations

import json
import os
from typing import Any

import numpy as np

from .._base.arrays import to_numpy
from .._base.atomic import replacing
from .analytes import width

VERSION = 1
_FORMAT = "spbc_xp model"
_ARRAYS = {
    "lam": "lam",
    "coefficients": "coefficients",
    "gains": "_gains",
    "excluded": "_excluded",
    "positions": "_positions",
}


def write(path: str | os.PathLike[str], fields: dict[str, Any]) -> None:
    header = {
        "format": _FORMAT,
        "method": fields["method"],
        "diff_order": fields["diff_order"],
        "analytes": [{"name": name, "categories": levels} for name, levels in fields["_encoding"]],
    }
    arrays = {key: to_numpy(fields[at]) for key, at in _ARRAYS.items() if fields[at] is not None}
    with replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, version=VERSION, header=json.dumps(header), **arrays)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The fields of a `Model`."""
    with open(path, "rb") as file:
        try:
            stored = np.lib.npyio.NpzFile(file, allow_pickle=False)
            version = int(stored["version"])
            if version <= VERSION:
                return _fields(stored, version)
        # The zip and npy readers raise many kinds of error on damaged bytes.
        except Exception as error:
            raise ValueError(
                f"path {os.fspath(path)!r} is damaged or is not a spbc_xp model file ({error}): "
                "fit the model and save it again"
            ) from error
    raise ValueError(
        f"path {os.fspath(path)!r} is a version {version} model file, newer than this release "
        f"reads (version {VERSION}): upgrade spbc_xp"
    )


def _fields(stored: Any, version: int) -> dict[str, Any]:
    header = json.loads(str(stored["header"]))
    if version < 1 or header["format"] != _FORMAT or header["diff_order"] not in (1, 2):
        raise ValueError("its header is wrong")
    encoding = tuple(
        (entry["name"], None if entry["categories"] is None else tuple(entry["categories"]))
        for entry in header["analytes"]
    )
    lam, n = stored["lam"], stored["coefficients"].shape[-2]
    matrix = (n, width(encoding))
    shapes = {
        "spbcn": {"coefficients": matrix},
        "spbci": dict.fromkeys(("coefficients", "gains"), lam.shape + matrix),
    }[header["method"]]
    shapes |= {"lam": lam.shape} | {key: (n,) for key in ("excluded", "positions") if key in stored}
    fields: dict[str, Any] = dict.fromkeys(_ARRAYS.values())
    for key, shape in shapes.items():
        array = stored[key]
        kind = "b" if key == "excluded" else "f"
        if array.shape != shape or array.dtype.kind != kind or not np.isfinite(array).all():
            raise ValueError(f"its {key} array is wrong")
        fields[_ARRAYS[key]] = tuple(array.tolist()) if key == "positions" else array
    if lam.size == 0 or (lam < 0).any():
        raise ValueError("its lam array is wrong")
    return fields | {key: header[key] for key in ("method", "diff_order")} | {"_encoding": encoding}
