"""The unweighted smoother S = (I + lam C)⁻¹ in the cosine basis (DCT-II).

That basis diagonalises C for order 1. For order 2, C is the square of that less a term of
rank 2, which splits into one correction on the even coefficients and one on the odd.
"""

from __future__ import annotations

import math

from .._base.arrays import namespace
from .._base.arrays.operations import arange, matmul
from .._base.arrays.transfer import constant
from .._base.protocols import Array


def _basis(like: Array, n: int) -> Array:
    """Rows: cos and sin of πk/2n, the eigenvalues μ, and t/μ at the even and at the odd k > 0."""
    xp = namespace(like)
    k = arange(n, like)
    cos, sin = xp.sin((n - k) * (math.pi / (2 * n))), xp.sin(k * (math.pi / (2 * n)))
    ratio = xp.where(k > 0, cos * (2 / math.sqrt(n)), 0.0)
    even = xp.where(k % 2 == 0, ratio, 0.0)
    return xp.stack([cos, sin, 4 * sin**2, even, ratio - even])


def filter_factors(lam: Array, n: int, order: int) -> Array:
    """How much of each cosine S keeps, (g, n), before the correction of order 2."""
    return 1 / (1 + lam[:, None] * constant(_basis, lam, n)[2, :] ** order)


def _corrections(lam: Array, factors: Array, order: int) -> list[tuple[Array, Array]]:
    """Pairs (w, δ), each adding lam w wᵀ/δ to S."""
    if order == 1:
        return []
    xp, n = namespace(lam), factors.shape[-1]
    basis = constant(_basis, lam, n)
    return [
        (factors * basis[2, :] * ratio, gap + xp.sum(factors * ratio**2, axis=-1, keepdims=True))
        for ratio, gap in ((basis[3, :], 2 / n), (basis[4, :], 0.0))
    ]


def smooth(x: Array, lam: Array, order: int) -> Array:
    """x S for x of shape (g or 1, m, n). One forward transform serves every lam."""
    xp, n = namespace(x), x.shape[-1]
    basis = constant(_basis, x, n)
    cos, sin = basis[0, :], basis[1, :]
    mirrored = xp.fft.rfft(xp.concat([x, xp.flip(x, axis=-1)], axis=-1), axis=-1)[..., :n]
    coefficients = xp.real(mirrored) * cos + xp.imag(mirrored) * sin
    factors = filter_factors(lam, n, order)
    kept = coefficients * factors[:, None, :]
    for w, denominator in _corrections(lam, factors, order):
        # As a product and a sum, XLA's CPU backend (jaxlib 0.10) miscompiles this in float32.
        overlap = matmul(coefficients, w[:, :, None])
        kept = kept + overlap * (lam[:, None] * w / denominator)[:, None, :]
    phase = xp.astype(cos, mirrored.dtype) + 1j * xp.astype(sin, mirrored.dtype)
    z = xp.fft.irfft(xp.astype(kept, mirrored.dtype) * phase, n=2 * n, axis=-1)
    return xp.astype(z[..., :n], x.dtype)  # a copy, which frees the mirrored half
