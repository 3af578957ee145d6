"""The treatments that the study compares with, beside the library's own methods."""

from __future__ import annotations

from .._base.arrays import namespace
from .._base.products import matmul
from .._base.protocols import Array
from .._mathematics.penalty import places
from .._mathematics.problem import pieces_between
from .._methods.layout import Layout
from .._methods.linalg import magnitude, orthonormalise


def savgol(x: Array, layout: Layout, window: int, degree: int, derivative: int) -> Array:
    """The Savitzky-Golay filter, at the channels that a whole window fits around in their piece."""
    from scipy.signal import savgol_coeffs

    x, parts = layout.in_order(x), []
    head, *taps = savgol_coeffs(window, degree, deriv=derivative, use="dot").tolist()
    for piece in pieces_between(layout.breaks, x.shape[1]):
        first, end = piece.start, piece.stop - window + 1
        terms = (tap * x[:, first + i : end + i] for i, tap in enumerate(taps, 1))
        parts.append(sum(terms, head * x[:, first:end]))
    return namespace(x).concat(parts, axis=1)


def emsc(x: Array, layout: Layout, calibration: Array) -> Array:
    """Fit each spectrum by a quadratic and the mean calibration spectrum, and undo both."""
    xp, x = namespace(x), layout.in_order(x)
    t = places(layout.steps, x.shape[1], x)
    t = (t - t[0]) * (2 / (t[-1] - t[0])) - 1
    design = xp.stack([xp.ones_like(t), t, t**2, _mean(x, calibration)], axis=1)
    basis, transform = orthonormalise(design)
    coefficients = matmul(matmul(x, basis), transform.T)
    gain = coefficients[:, 3:]
    return (x - matmul(coefficients[:, :3], design[:, :3].T)) / xp.where(gain == 0, 1.0, gain)


def covariate(x: Array, a: Array, calibration: Array) -> Array:
    """No correction, and each analyte as a column that varies as much as all of the spectra."""
    xp, x, a = namespace(x), x / magnitude(x), a / magnitude(a, axis=0)
    total, own = (_mean((v - _mean(v, calibration)) ** 2, calibration) for v in (x, a))
    varies = own > float(xp.finfo(x.dtype).eps) ** 1.5 * _mean(a**2, calibration)
    scale = xp.where(varies, xp.sqrt(xp.sum(total) / xp.where(varies, own, 1.0)), 0.0)
    return xp.concat([x, a * scale], axis=1)


def _mean(values: Array, rows: Array) -> Array:
    xp = namespace(values)
    flags = xp.astype(rows, values.dtype)
    return matmul(flags / xp.sum(flags), values)
