"""Undoing the fill values and the packing of the CF conventions, which xarray writes."""

from __future__ import annotations

import base64
import numbers
from typing import Any, NamedTuple

import numpy as np

PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


class Packing(NamedTuple):
    missing: tuple[float, ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    is_unsigned: bool = False

    def unpacked(self, stored: np.ndarray) -> np.ndarray:
        values = stored.view(f"u{stored.itemsize}") if self.is_unsigned else stored
        for value in self.missing:  # a Python number is compared in the precision of the array
            values = np.where(stored == value, np.nan, values)
        return values if (self.scale, self.offset) == (1, 0) else values * self.scale + self.offset


def values_of(array: Any) -> np.ndarray:
    return packing_of(array).unpacked(np.asarray(array[...]))


def packing_of(array: Any) -> Packing:
    if not hasattr(array, "attrs") or array.dtype.kind not in "iuf":
        return Packing()
    attrs = dict(array.attrs)
    declared = [attrs[key] for key in ("_FillValue", "missing_value") if attrs.get(key) is not None]
    missing = [_number(item) for entry in declared for item in np.ravel(entry).tolist()]
    fill = array.fill_value
    # In format 2, xarray keeps _FillValue as the array's own. A fill of 0 is just Zarr's default.
    is_declared = array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attrs
    is_coordinate = attrs.get("_ARRAY_DIMENSIONS") == [array.basename]
    if fill is not None and (fill != 0 or (is_declared and not is_coordinate)):
        missing.append(fill.item() if isinstance(fill, np.generic) else fill)
    return Packing(
        tuple(value for value in dict.fromkeys(missing) if value == value),
        float(attrs.get("scale_factor", 1)),
        float(attrs.get("add_offset", 0)),
        array.dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true",
    )


def _number(entry: object) -> float:
    if isinstance(entry, numbers.Real):
        return entry  # type: ignore[return-value]
    try:
        if str(entry).endswith("="):  # the bytes of a double, in format 3
            return float(np.frombuffer(base64.b64decode(str(entry)), "<f8").item())
        return float(str(entry))
    except ValueError as error:
        raise ValueError(
            f"its fill value {entry!r} is not a number: mend that attribute"
        ) from error
