"""A layer's settings as an entry of its `state_dict`, in which only tensors are safe."""

from __future__ import annotations

import json
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from .._base.arrays import to_numpy

KEY = "settings"
#: These change how a result is computed, and not what it is.
OF_EXECUTION = ("engine", "workers", "gradient", "return_weights", "solver")


def packed(settings: Mapping[str, object]) -> Tensor:
    """The bytes of JSON."""
    return torch.from_numpy(np.frombuffer(_text(settings).encode(), np.uint8).copy())


def unpacked(entry: Tensor) -> dict[str, object]:
    """It may have been averaged with others like it, and so hold floats."""
    text = to_numpy(entry).round().astype(np.uint8).tobytes()
    return dict(json.loads(text, object_hook=_as_array))


def are_same(name: str, first: object, second: object) -> bool:
    ours, theirs = (() if value is None else value for value in (first, second))
    a, b = to_numpy(ours), to_numpy(theirs)
    if a.shape == b.shape and a.dtype.kind in "fiu" and b.dtype.kind in "fiu":
        if name == "positions" and a.size:  # whose unit does not matter
            a, b = ((v - v.min()) / np.ptp(v) for v in (a, b))
            return bool(np.allclose(a, b, rtol=0, atol=1e-5))
        return bool(np.allclose(a, b, rtol=1e-6, atol=0))
    return np.array_equal(a, b)


def _text(settings: Mapping[str, object]) -> str:
    def plain(value: object) -> object:
        # Positions in float32 count as even if only that rounding makes them uneven.
        array = to_numpy(value)
        return {"float32": array.tolist()} if array.ndim and array.dtype == "f4" else array.tolist()

    return json.dumps(settings, default=plain, sort_keys=True)


def _as_array(entry: dict[str, object]) -> object:
    return np.array(entry["float32"], np.float32) if "float32" in entry else entry
