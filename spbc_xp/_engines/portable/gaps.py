"""The channels that take part, and filling in the others. Indices have the shape (m or 1, any)."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple, cast

from ..._base.arrays import device, is_torch, is_traced, namespace
from ..._base.protocols import Array
from ..._mathematics.windows import between, share_of

if TYPE_CHECKING:
    from torch import Tensor


class Span(NamedTuple):
    """The first and the last channel that take part, each (m or 1, 1)."""

    first: Array
    last: Array

    @property
    def length(self) -> Array:
        return self.last - self.first + 1

    def nearest(self, indices: Array) -> Array:
        xp = namespace(indices)
        return xp.minimum(xp.maximum(indices, self.first), self.last)

    def holds(self, indices: Array) -> Array:
        flags: Array = (indices >= self.first) & (indices <= self.last)
        return flags


def channels(like: Array, count: int | None = None) -> Array:
    """(1, n) indices."""
    count = like.shape[-1] if count is None else count
    return namespace(like).arange(count, device=device(like))[None, :]


def at(values: Array, indices: Array) -> Array:
    xp = namespace(values)
    if is_torch(values) and is_traced(values):  # whose own would fix the size of the batch
        rows = xp.broadcast_arrays(values[..., 0], indices[..., 0])[0].shape
        spread = xp.broadcast_to(indices % values.shape[-1], (*rows, indices.shape[-1]))
        return cast(Array, values.expand(*rows, -1).gather(-1, cast("Tensor", spread)))
    return xp.take_along_axis(values, indices, axis=-1)


def span_of(y: Array, included: Array | None) -> Span:
    """Without any such channel it is the last channel alone."""
    xp, indices, n = namespace(y), channels(y), y.shape[-1]
    if included is None:
        return Span(indices[:, :1], indices[:, -1:])
    first = xp.min(xp.where(included, indices, n - 1), axis=-1, keepdims=True)
    return Span(first, xp.max(xp.where(included, indices, first), axis=-1, keepdims=True))


def bridged(y: Array, kept: Array | None, places: Array) -> Array:
    """Straight lines between the kept channels, and level ones beyond the outermost."""
    if kept is None:
        return y
    xp, indices = namespace(y), channels(y)
    ones = xp.astype(kept, indices.dtype)
    listed = xp.argsort(1 - ones, axis=-1, stable=True)
    so_far = xp.cumulative_sum(ones, axis=-1)
    ranks = Span(indices[:, :1], xp.maximum(so_far[:, -1:] - 1, indices[:, :1]))
    left, right = (at(listed, ranks.nearest(rank)) for rank in (so_far - 1, so_far - ones))
    here = places[None, :]
    start, width = at(here, left), at(here, right) - at(here, left)
    return between(at(y, left), at(y, right), xp.astype(share_of(here - start, width), y.dtype))
