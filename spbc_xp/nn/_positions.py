"""The `positions` of a layer."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._base.arrays import is_torch, to_numpy
from .._base.protocols import ArrayLike
from .._inputs import checks
from .._inputs.arguments import Breaks
from .._inputs.layout import Layout, layout_of


class LayerPositions(torch.nn.Module):
    """Read once, since a trace cannot sort channels into pieces."""

    permutation: Tensor | None
    steps: Tensor | None
    fractions: Tensor  # of the way from the lowest position to the highest
    _given: np.ndarray | None = None  # which a layer of an earlier release did not keep

    def __init__(
        self, positions: ArrayLike, breaks: Breaks | None, need: int | checks.MinChannels
    ) -> None:
        super().__init__()
        given = positions.cpu() if is_torch(positions) else checks.unmasked("positions", positions)
        if given.ndim != 1:
            raise ValueError(f"positions has shape {tuple(given.shape)}: give a flat list")
        layout = layout_of(np.ones((1, given.shape[0]), float), need, given, breaks)
        assert layout.positions is not None
        self.breaks, self.is_falling = layout.breaks, layout.is_falling
        self._given = np.array(to_numpy(given))
        fractions = (layout.positions - layout.positions.min()) / np.ptp(layout.positions)
        arrays = {"permutation": layout.permutation, "steps": layout.steps, "fractions": fractions}
        for name, array in arrays.items():
            if array is None:
                setattr(self, name, None)  # torch.export miscounts buffers that are None
            else:
                self.register_buffer(name, torch.asarray(array), persistent=False)

    @property
    def positions(self) -> np.ndarray:
        return to_numpy(self.fractions) if self._given is None else self._given

    def layout(self, n: int) -> Layout:
        self.check(n)
        return Layout(self.permutation, self.steps, self.breaks, None, self.is_falling)

    def check(self, n: int) -> None:
        if n != len(self.fractions):
            raise ValueError(
                f"X has {n} channels, but the layer has {len(self.fractions)} positions: pass "
                "spectra on that axis, with the channels last"
            )

    def extra_repr(self) -> str:
        return f"{len(self.fractions)} positions"
