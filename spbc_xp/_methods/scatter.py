"""Undoing a spectrum's own scale and offset."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias, cast

from .._base.arrays import any_if_readable, is_readable, may_be_any, namespace, quietly, widened
from .._base.arrays.devices import on_their_device
from .._base.arrays.operations import arange, matmul, vecdot
from .._base.arrays.transfer import into_trace, move_to
from .._base.docstrings import arguments_from
from .._base.frameworks.loops import compiled
from .._base.messages import warn
from .._base.protocols import Array, ArrayLike, ResultArray
from .._inputs import checks
from .._inputs.batch import Batch, as_batch
from .._mathematics.linalg import magnitude, orthonormalise
from .._mathematics.polynomial import centred
from .catalogue import Arguments, Learned, Method, register
from .stage import Stage, TrainingRows

Norm: TypeAlias = Literal["l1", "l2", "max"]


class _NoScaleError(ValueError):
    """The reference of a scatter correction has no bands."""


class _ScalingInputs(NamedTuple):
    batch: Batch
    excluded: Array | None  # (1 or m, n)

    def counted(self, values: Array) -> Array:
        """With zeros in the excluded channels, whatever those hold."""
        if self.excluded is None:
            return values
        return namespace(values).where(self.excluded, 0.0, values)

    def result(self, rows: Array) -> ResultArray:
        return cast(ResultArray, self.batch.restore(rows[None, ...], ()))


def _checked(
    X: ArrayLike,
    axis: int,
    exclude: ArrayLike | None,
    need: checks.MinChannels,
    *companions: object,
) -> _ScalingInputs:
    batch = as_batch(X, axis, need, *companions)
    excluded = batch.excluded(exclude, "raise")
    if excluded is not None:
        left = namespace(excluded).count_nonzero(~excluded, axis=1)
        if any_if_readable(left < need.channels):
            raise ValueError(f"exclude leaves too few channels, since {need.text}: exclude less")
        if not is_readable(left):
            rows = namespace(left).where(left[:, None] < need.channels, math.nan, batch.rows)
            batch = batch._replace(rows=rows)
    batch.refuse_non_finite(excluded, "Cover them with exclude, or drop those spectra.")
    return _ScalingInputs(batch, excluded)


@on_their_device
def snv(X: ArrayLike, *, axis: int = -1, exclude: ArrayLike | None = None) -> ResultArray:
    """The standard normal variate (SNV): each spectrum x gets mean 0 and deviation 1.

        (x − mean of x) / standard deviation of x

    The deviation divides by the number of channels, as in chemotools. A flat spectrum gives zeros.

    Source: Barnes, Dhanoa and Lister, Applied Spectroscopy 43 (1989) 772.

    Args:
        X: Spectra: an array of NumPy, PyTorch, JAX or CuPy, a pandas or xarray object, or what
            `io.read` returns.
        axis: The axis of X along which a spectrum runs.
        exclude: Booleans, one for each channel or shaped like X. A channel that is True is
            transformed like the others, but has no say in how.

    Returns:
        An array shaped like X, in its library.

    Examples:
        >>> import spbc_xp as sx
        >>> X = sx.datasets.simulate().spectra
        >>> print(sx.preprocess.snv(X)[0].std().round(6))
        1.0
    """
    given = _checked(X, axis, exclude, checks.MinChannels(2, "snv"))
    xp, x = namespace(given.batch.rows), given.batch.rows
    share = given.counted(xp.ones_like(x[:1, :]))
    share = share / xp.sum(share, axis=1, keepdims=True)
    with quietly(x):
        x = x / magnitude(given.counted(x), axis=1)
        x = x - vecdot(given.counted(x), share)[:, None]
        # What rounding left of the mean would be all that there is to a flat spectrum.
        x = x - vecdot(given.counted(x), share)[:, None]
        variance = vecdot(given.counted(x) ** 2, share)[:, None]
        is_flat = variance <= float(xp.finfo(x.dtype).eps) ** 2
        return given.result(x * xp.where(is_flat, 0.0, xp.where(is_flat, 1.0, variance) ** -0.5))


@arguments_from(snv)
@on_their_device
def normalize(
    X: ArrayLike, norm: Norm = "l2", *, axis: int = -1, exclude: ArrayLike | None = None
) -> ResultArray:
    """Divide each spectrum x by its size. Zeros stay zeros.

        x / ‖x‖

    Source, for one account of it: Rinnan, van den Berg and Engelsen, Trends in Analytical
    Chemistry 28 (2009) 1201.

    Args:
        norm: "l2" is the root of the sum of squares, "l1" the sum of magnitudes, and "max" the
            largest magnitude.

    Examples:
        >>> import spbc_xp as sx
        >>> X = sx.datasets.simulate().spectra
        >>> print(sx.preprocess.normalize(X, "max")[0].max().round(6))
        1.0
    """
    checks.one_of("norm", norm, ("l1", "l2", "max"))
    given = _checked(X, axis, exclude, checks.MinChannels(1, "normalize"))
    xp, x = namespace(given.batch.rows), given.batch.rows
    with quietly(x):
        x = x / magnitude(given.counted(x), axis=1)
        seen = given.counted(x)
        if norm == "l2":
            size = vecdot(seen, seen)
        else:
            size = (xp.sum if norm == "l1" else xp.max)(xp.abs(seen), axis=1)
        size = xp.where(size == 0, 1.0, size)[:, None]
        return given.result(x / (xp.sqrt(size) if norm == "l2" else size))


@arguments_from(snv)
@on_their_device
def emsc(
    X: ArrayLike,
    reference: ArrayLike,
    *,
    poly_order: int = 2,
    interferents: ArrayLike | None = None,
    positions: ArrayLike | None = None,
    axis: int = -1,
    exclude: ArrayLike | None = None,
) -> ResultArray:
    """Extended multiplicative scatter correction (EMSC).

    It fits each spectrum x as a polynomial, plus any interferents, plus b times the reference,
    and returns

        (x − polynomial − interferents) / b

    Source: Martens and Stark, Journal of Pharmaceutical and Biomedical Analysis 9 (1991) 625.

    Args:
        reference: One spectrum, usually the mean of the calibration set. Keep it for new spectra.
        poly_order: The polynomial's degree.
        interferents: Spectra of what is to be removed too, such as water: one, or one in each row.
        positions: What the polynomial is in. The default is the axis that comes with X, or else
            the channel's index.
        exclude: Booleans, one for each channel. A channel that is True has no say in the fit.

    Examples:
        >>> import spbc_xp as sx
        >>> X = sx.datasets.simulate().spectra
        >>> sx.preprocess.emsc(X, X.mean(axis=0), poly_order=3).shape
        (100, 700)
    """
    order = checks.whole_number("poly_order", poly_order, 0, checks.MOST_DEGREE)
    need = checks.MinChannels(order + 2, f"emsc with poly_order={order}" if order else "msc")
    given = _checked(X, axis, exclude, need, reference, interferents)
    xp, x = namespace(given.batch.rows), given.batch.rows
    if given.excluded is not None and given.excluded.shape[0] > 1:
        differs = xp.any(given.excluded != given.excluded[:1, :])
        if any_if_readable(differs):
            raise ValueError(
                "exclude, or what is masked or missing in X, differs between spectra, but scatter "
                f"correction takes one for all: pass {x.shape[1]} booleans, or use snv"
            )
        given = given._replace(excluded=given.excluded[:1, :] | differs)  # which gives NaN
    if (positions := given.batch.labels.positions(positions)) is None:
        t = arange(x.shape[1], widened(x[:1, :1]))[None, :]
    else:
        t = _spectra("positions", positions, given, single=True)
    with quietly(x):
        t = centred(t, xp.min(t, axis=1), xp.max(t, axis=1))
    if positions is not None and any_if_readable(xp.isnan(t)):
        raise ValueError("positions must be finite, and not all the same: give each channel's own")
    terms = [xp.ones_like(t), *[t**power for power in range(1, order + 1)]]
    if interferents is not None:
        terms.append(_spectra("interferents", interferents, given, single=False))
    design = xp.concat([*terms, _spectra("reference", reference, given, single=True)])
    solver = compiled(_solver, design)(given.counted(design).T)
    has_no_scale = xp.all(solver[:, -1] == 0)
    if any_if_readable(has_no_scale):
        raise _NoScaleError(
            f"reference is a polynomial of degree {order} or less"
            + " plus interferents" * (interferents is not None)
            + ", so it gives no scale: pass a spectrum with bands, such as the mean of X"
        )
    with quietly(x):
        coefficients = matmul(given.counted(x), xp.astype(solver, x.dtype))
        gain = coefficients[:, -1:]
        rest = x - matmul(coefficients[:, :-1], xp.astype(design[:-1, :], x.dtype))
        _warn_if_opposed(gain)
        return given.result(rest / xp.where(has_no_scale, math.nan, xp.where(gain == 0, 1.0, gain)))


@arguments_from(emsc)
@on_their_device
def msc(
    X: ArrayLike, reference: ArrayLike, *, axis: int = -1, exclude: ArrayLike | None = None
) -> ResultArray:
    """Multiplicative scatter correction (MSC), which is `emsc` with `poly_order=0`.

    It fits each spectrum x as a + b times the reference, and returns

        (x − a) / b

    Source: Geladi, MacDougall and Martens, Applied Spectroscopy 39 (1985) 491.

    Examples:
        >>> import spbc_xp as sx
        >>> X = sx.datasets.simulate().spectra
        >>> sx.preprocess.msc(X, X.mean(axis=0)).shape
        (100, 700)
    """
    return emsc(X, reference, poly_order=0, axis=axis, exclude=exclude)


def _solver(design: Array) -> Array:
    """A spectrum times this gives its least-squares coefficients."""
    basis, transform = orthonormalise(design)
    return matmul(basis, transform.T)


def _spectra(name: str, values: object, given: _ScalingInputs, single: bool) -> Array:
    """As (k, n), in float64 where the device has it."""
    like, n = widened(given.batch.rows[:1, :1]), given.batch.rows.shape[1]
    if values is None:
        raise TypeError(f"{name} is None: pass a spectrum, such as the mean of the calibration set")
    values = into_trace(given.batch.labels.last_axis(name, values), like, like.dtype)
    rows = move_to(checks.unmasked(name, values), like)
    xp, shape = namespace(rows), tuple(rows.shape)
    if shape[-1:] != (n,) or len(shape) > 2 or (single and shape not in ((n,), (1, n))):
        raise ValueError(f"{name} has shape {shape}: give a value for each of {n} channels")
    rows = xp.reshape(rows, (-1, n))
    if any_if_readable(~xp.isfinite(given.counted(rows))):
        raise ValueError(f"{name} has NaN or infinite values: cover those channels with exclude")
    return rows


def _warn_if_opposed(gain: Array) -> None:
    if is_readable(gain) and any_if_readable(gain <= 0):
        warn(
            f"{int(namespace(gain).count_nonzero(gain <= 0))} of {gain.shape[0]} spectra do not "
            "resemble the reference: their scale is 0 or negative. Check them, or use snv"
        )


def _scatter_record(
    function: Callable[..., ResultArray], title: str, **step_defaults: int
) -> Method:
    def learn(stage: Stage, arguments: Arguments, training: TrainingRows) -> Learned:
        xp, is_known = namespace(stage.x), namespace(stage.x).isfinite(stage.x)
        if not may_be_any(~is_known):
            return {"reference": xp.mean(stage.x, axis=0)}
        counts = xp.sum(xp.astype(is_known, stage.x.dtype), axis=0)
        total = xp.sum(xp.where(is_known, stage.x, 0.0), axis=0)
        return {"reference": total / xp.where(counts > 0, counts, 1.0)}

    def apply(stage: Stage, arguments: Arguments) -> Stage:
        try:
            x: Array = function(stage.x, **arguments)
        except _NoScaleError:
            if not stage.is_for_regression:  # a study of other methods too must go on
                raise
            warn(f"{function.__name__}: the mean spectrum has no bands, so nothing is corrected")
            return stage
        if stage.is_for_regression and not is_readable(x):  # where that shows as NaN
            x = namespace(x).where(namespace(x).isnan(x), stage.x, x)
        return stage._replace(x=x)

    def least(options: Arguments) -> int:
        return 2 + checks.whole_number("poly_order", options.get("poly_order", 0), 0)

    return Method(
        function,
        title,
        step_defaults=step_defaults,
        learn=learn,
        settles="reference",
        learns_from_the_mean=True,
        apply=apply,
        least_channels=least,
    )


register(Method(snv, "SNV", least_channels=lambda options: 2))
register(Method(normalize, "unit length", step_defaults={"norm": "l2"}))
register(_scatter_record(msc, "MSC"))
register(_scatter_record(emsc, "EMSC", poly_order=2))
