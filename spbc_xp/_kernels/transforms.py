"""The parts of the vmap and derivative rules that torch and JAX have in common."""

from __future__ import annotations

from collections.abc import Callable

from .._base.arrays import Array, namespace, zeros


def fold_mapped_axis(
    run: Callable[..., tuple[Array, ...]], x: Array, weights: Array | None, lam: Array
) -> tuple[Array, ...]:
    """Run a kernel once on arrays that all have one more leading axis, of length 1 if unmapped."""
    xp = namespace(x)
    size = max(array.shape[0] for array in (x, weights, lam) if array is not None)
    g, (m, n) = lam.shape[1], x.shape[2:]

    def into_spectra(array: Array) -> Array:
        spread = xp.broadcast_to(array, (size, array.shape[1], m, n))
        return xp.reshape(xp.moveaxis(spread, 0, 1), (-1, size * m, n))

    def into_lams(array: Array) -> Array:
        if array.shape[0] == array.shape[1] == 1:
            return array[0]
        spread = xp.broadcast_to(array, (size, g, *array.shape[2:]))
        return xp.reshape(spread, (size * g, *array.shape[2:]))

    if lam.shape[0] > 1:
        folded = None if weights is None else into_lams(weights)
        results = run(into_lams(x), folded, xp.reshape(lam, (-1,)))
        return tuple(xp.reshape(out, (size, g, *out.shape[1:])) for out in results)
    if weights is not None:
        shared = weights.shape[0] == weights.shape[2] == 1
        weights = weights[0] if shared else into_spectra(weights)
    results = run(into_spectra(x), weights, lam[0])
    return tuple(
        xp.moveaxis(xp.reshape(out, (g, size, m, *out.shape[2:])), 1, 0) for out in results
    )


def penalty_of(z: Array, rhs: Array, weights: Array | None, lam: Array, order: int) -> Array:
    """C z, where z solves (H + lam C) z = rhs."""
    xp = namespace(z)
    lam = lam[:, None, None]
    edge = zeros((*z.shape[:-1], order), z)
    differences = xp.concat([edge, xp.diff(z, n=order, axis=-1), edge], axis=-1)
    direct = (-1) ** order * xp.diff(differences, n=order, axis=-1)
    # At large lam the differences of z are mostly rounding, but the equation itself gives C z.
    residual = rhs - (z if weights is None else weights * z)
    return xp.where(lam > 1, residual / xp.where(lam > 1, lam, 1.0), direct)
