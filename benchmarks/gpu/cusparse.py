"""AsLS on cuSPARSE's batched pentadiagonal solver, which CuPy itself wraps."""

from __future__ import annotations

from typing import Any, Self

import numpy as np


class PentadiagonalAsls:
    """For spectra of shape (channels, spectra). All that can be prepared is, ahead of `run`."""

    def __init__(self, cp: Any, x: Any, lam: float) -> None:
        from cupy_backends.cuda.libs import cusparse

        (n, m), prefix = x.shape, "s" if x.dtype == cp.float32 else "d"
        D = np.diff(np.eye(n), 2, axis=0)
        penalty = lam * D.T @ D
        diagonals = [np.pad(penalty.diagonal(k), (max(-k, 0), max(k, 0))) for k in range(-2, 3)]
        self.cp, self.cusparse, self.x, self.handle = cp, cusparse, x, cusparse.create()
        self.template = cp.asarray(np.array(diagonals)[..., None], x.dtype)
        self.bands, self.z = cp.empty((5, n, m), x.dtype), cp.empty_like(x)
        addresses = (array.data.ptr for array in (*self.bands, self.z))
        self.arguments = self.handle, 0, n, *addresses, m
        size = getattr(cusparse, f"{prefix}gpsvInterleavedBatch_bufferSizeExt")(*self.arguments)
        self.buffer = cp.empty(size, "u1")
        self.solve = getattr(cusparse, f"{prefix}gpsvInterleavedBatch")
        # The solver overwrites its matrix. One fused kernel writes it and the side anew.
        self.refill = cp.ElementwiseKernel(
            "T x, T c0, T c1, T c2, T c3, T c4, bool is_first",
            "T b0, T b1, T b2, T b3, T b4, T z",
            "const T h = is_first ? 1 : x > z ? 0.01 : 0.99;"
            "b0 = c0; b1 = c1; b2 = c2 + h; b3 = c3; b4 = c4; z = h * x;",
        )

    def run(self, passes: int) -> Any:
        for done in range(passes):
            self.refill(self.x, *self.template, done == 0, *self.bands, self.z)
            self.solve(*self.arguments, self.buffer.data.ptr)
        return self.z

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.cusparse.destroy(self.handle)
