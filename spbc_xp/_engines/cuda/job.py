"""A kernel's one argument, laid out as `Job` in kernels/job.cuh."""

from __future__ import annotations

import functools
import struct
from typing import NamedTuple

import numpy as np

from .variant import Variant


class Input(NamedTuple):
    """Strides count values, and are 0 where the values are shared."""

    address: int = 0
    by_lam: int = 0
    by_row: int = 0


class Inputs(NamedTuple):
    x: Input
    weights: Input = Input()
    lam: Input = Input()
    flexibility: Input = Input()
    steps: Input = Input()
    kinks: Input = Input()
    scores: Input = Input()
    loadings: Input = Input()


class Outputs(NamedTuple):
    """Addresses of contiguous arrays, and 0 for those that are not wanted."""

    baselines: int = 0
    moments: int = 0
    last_weights: int = 0
    passes: int = 0
    converged: int = 0


class Job(NamedTuple):
    shape: tuple[int, int, int]  # lams, spectra and channels
    inputs: Inputs
    outputs: Outputs
    breaks: tuple[int, ...] = ()
    rank: int = 0
    spectra_per_block: int = 1
    are_spectra: bool = False
    settings: tuple[float, float, float, float] = (0, 0, 0, 0)  # max_iter, tol, p and k


_HEAD = struct.Struct(f"7q4d{len(Inputs._fields) * 'Qqq'}{len(Outputs._fields)}Q")
_SURROUNDINGS = np.dtype([("breaks", "u4"), ("behind", "u1"), ("ahead", "u1"), ("piece", "u2")])


def size(variant: Variant) -> int:
    entries = variant.threads if variant.features.has_breaks else 1
    return _HEAD.size + entries * _SURROUNDINGS.itemsize


def packed(job: Job, variant: Variant) -> bytes:
    sizes = *job.shape, 1 + len(job.breaks), job.rank, job.spectra_per_block, job.are_spectra
    inputs = (field for array in job.inputs for field in array)
    head = _HEAD.pack(*sizes, *job.settings, *inputs, *job.outputs)
    return head + _surroundings(job.breaks, job.shape[2], variant)


@functools.lru_cache(maxsize=64)
def _surroundings(breaks: tuple[int, ...], n: int, variant: Variant) -> bytes:
    if not variant.features.has_breaks:
        return bytes(_SURROUNDINGS.itemsize)
    flags = np.isin(np.arange(n - variant.capacity, n), breaks).reshape(variant.threads, -1)
    threads, counts = np.arange(variant.threads), flags.sum(axis=1)
    table = np.empty(variant.threads, _SURROUNDINGS)
    table["breaks"] = flags @ (1 << np.arange(variant.segment))
    table["behind"] = threads - np.maximum.accumulate(threads * (counts > 0))
    table["ahead"] = (threads - np.maximum.accumulate(threads * (counts[::-1] > 0)))[::-1]
    table["piece"] = counts.cumsum() - counts
    return table.tobytes()
