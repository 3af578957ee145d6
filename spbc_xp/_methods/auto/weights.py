"""The trained weights, which ship beside this file.

Saved treatments name a version. So a released file never changes, and better weights get a new one.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from importlib import resources
from typing import TypeAlias

import numpy as np

from ..._base.arrays import is_compiling, to_numpy
from ..._base.arrays.operations import reshaped
from ..._base.arrays.transfer import constant, move_to
from ..._base.protocols import Array, Shape
from . import network

NEWEST = 1

#: The stage, the name and the shape of each matrix.
_Contents: TypeAlias = tuple[tuple[int, str, Shape], ...]


def layers_beside(like: Array, version: int) -> Sequence[network.Layers]:
    """Of the start and of each pass, in the library and the dtype of `like`, and on its device."""
    if is_compiling(like):
        from ..._base.frameworks.torch_compiling import called_while_compiling

        contents = called_while_compiling(_contents, version)
        values = move_to(called_while_compiling(_tensor, version), like)
    else:
        contents, values = _contents(version), constant(_values, like, version)
    stages: list[dict[str, network.Layer]] = [{} for _ in range(contents[-1][0] + 1)]
    end = 0
    for stage, name, shape in contents:
        start, end = end, end + math.prod(shape)
        stages[stage][name] = functools.partial(network.applied, reshaped(values[start:end], shape))
    return stages


@functools.cache
def _matrices(version: int) -> list[dict[str, Array]]:
    with (resources.files(__package__) / f"weights{version}.npz").open("rb") as file:
        return network.matrices(dict(np.load(file)))


def _contents(version: int) -> _Contents:
    stages = enumerate(_matrices(version))
    return tuple((i, name, tuple(m.shape)) for i, stage in stages for name, m in stage.items())


def _values(like: Array, version: int) -> Array:
    """As one array, which reaches a GPU in one copy."""
    return move_to(
        np.concatenate([np.ravel(to_numpy(m)) for s in _matrices(version) for m in s.values()]),
        like,
    )


def _tensor(version: int) -> Array:
    import torch

    return torch.from_numpy(_values(np.zeros(1, "f4"), version))
