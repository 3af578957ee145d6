"""Starting the kernels that fit a piece at a time, with `PieceJob` of kernels/piece.cuh."""

from __future__ import annotations

import struct
from typing import NamedTuple, TypeAlias

from ..._base.protocols import Array, Shape
from ..._mathematics.problem import Outcome, pieces_between
from ..._mathematics.unpenalised import Automatic, FitOptions, Opening, Polynomial, Snip
from .drivers import Gpu
from .launch import Launcher
from .variant import PIECEWISE, Features, Variant

PieceTask: TypeAlias = Polynomial | Snip | Opening | Automatic


class PieceInputs(NamedTuple):
    """`OrderedSpectra`, and what `auto` needs too. The axis may be wider than the spectra."""

    x: Array
    places: Array
    excluded: Array | None = None
    weights: Array | None = None
    steps: Array | None = None  # in the dtype of the places
    network: Array | None = None


#: Where the rows of a spectrum do not fit shared memory, few blocks take turns in global memory.
_BLOCKS_PER_MULTIPROCESSOR = 4
_MOST_SCRATCH_VALUES = 2**25


def features_of(task: PieceTask, dtype: str) -> Features:
    kernel = next(name for name, kind in PIECEWISE.items() if isinstance(task, kind))
    if isinstance(task, Automatic):
        return Features(kernel, dtype, order=2, is_uneven=True, version=task.version)
    return Features(kernel, dtype)


def room(task: PieceTask, n: int) -> int:
    """The values of the rows that polynomial.cu and windows.cuh list. `auto` has its own."""
    if isinstance(task, Automatic):
        return 0
    return n * (6 + task.order if isinstance(task, Polynomial) else 5)


def scratch_shape(gpu: Gpu, variant: Variant, task: PieceTask, shape: Shape) -> tuple[int, int]:
    """A row for each block, and none if shared memory will do."""
    m, values = shape[0], room(task, shape[1])
    if values * variant.features.itemsize <= variant.shared_bytes:
        return 0, values
    wanted = min(m, _BLOCKS_PER_MULTIPROCESSOR * gpu.multiprocessors)
    return max(min(wanted, _MOST_SCRATCH_VALUES // values), 1), values


def _layout(variant: Variant) -> str:
    return f"8q{1 + len(PIECEWISE[variant.features.kernel]._fields)}d{3 * 'Qq'}7Q"


def size(variant: Variant) -> int:
    return struct.calcsize(_layout(variant))


def fit(
    launcher: Launcher,
    inputs: PieceInputs,
    task: PieceTask,
    options: FitOptions,
    out: Outcome,
    scratch: Array | None,
    has_wide_axis: bool,
) -> None:
    """`out` is for this one task, and any `scratch` is shaped as `scratch_shape` says."""
    (m, n), variant = inputs.x.shape, launcher.variant
    blocks, values = (m, room(task, n)) if scratch is None else scratch.shape
    shared_bytes = values * variant.features.itemsize * (scratch is None)
    if isinstance(task, Automatic):
        shared_bytes = variant.shared_bytes
    tables = map(launcher.input, (inputs.x, inputs.weights, inputs.excluded))
    arrays = inputs.places, inputs.steps, inputs.network, *out[:3], scratch
    addresses = [field for table in tables for field in (table.address, table.by_row)]
    addresses += map(launcher.address, arrays)
    for piece in pieces_between(options.breaks, n):
        sizes = m, n, piece.start, piece.stop - piece.start, blocks, values
        settings = options.omits_missing, has_wide_axis, options.sign, *task
        argument = struct.pack(_layout(variant), *sizes, *settings, *addresses)
        launcher.gpu.start(variant, blocks, shared_bytes, argument, launcher.stream)
