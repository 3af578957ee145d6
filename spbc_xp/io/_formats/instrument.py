"""What the readers of instruments' binary files share."""

from __future__ import annotations

import contextlib
import struct
from collections.abc import Iterator

import numpy as np

from .._source import check_fits, damaged
from .._spectra import Spectra, assemble


def check_within(data: bytes, start: int, size: int, part: str) -> None:
    """The libraries trust what a file says of its own layout, and may hang or fill the memory."""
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
        raise damaged(
            f"it is not whole as {kind}: {str(error)[:80] or type(error).__name__}"
        ) from error


def measured(
    values: np.ndarray,
    axis: np.ndarray,
    columns: list[tuple[str, list[str]]],
    how: str,
    units: dict[str, str],
) -> Spectra:
    if values.ndim != 2 or values.size == 0 or values.shape[1] != axis.size:
        raise damaged(f"it has {values.size} values for {axis.size} positions")
    check_fits(8 * values.size)
    with np.errstate(invalid="ignore"):  # a NaN may be of the signalling kind
        values, axis = values.astype(float), axis.astype(float)
    if not np.isfinite(axis).all() or (axis.size > 1 and axis.min() == axis.max()):
        raise damaged("its positions make no axis")
    kept = [(name, cells) for name, cells in columns if any(cells)]
    is_alone = len(values) == 1 and all(name == "label" for name, _ in kept)
    return assemble(
        values,
        axis,
        kept,
        how,
        units=units,
        _axis_name="" if is_alone else None,
        _wording=units.get("values", ""),
    )
