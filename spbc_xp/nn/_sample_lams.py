"""A lam for each sample, as a layer gets it with its input."""

from __future__ import annotations

from typing import cast

from torch import Tensor

from .._base.arrays.transfer import into_trace, move_to
from .._base.protocols import Array
from .._inputs import checks
from .._inputs.arguments import Numbers
from .._inputs.batch import as_floats, in_working_precision, valid_values
from .._inputs.lams import clamped_lam


def lined_up(lam: Numbers, X: Tensor, count: int | None) -> list[Tensor]:
    """Checked and with the axes of X, for each of the `count` lams of a layer that has a list."""
    like = in_working_precision(as_floats(X[..., :1]))
    if isinstance(lam, str):
        raise TypeError(f"lam holds text, {lam!r}: give a number for each sample")
    values = move_to(checks.unmasked("lam", into_trace(lam, like, like.dtype)), like)
    rule = "finite and above 0", "let a network predict its logarithm, and pass the exp of that"
    values = clamped_lam(valid_values("lam", values, values > 0, *rule))
    output = (*X.shape[:-1], *(() if count is None else (count,)), X.shape[-1])
    shaped = cast(Tensor, _from_the_front(values, output))
    if count is None:
        return [shaped]
    if shaped.shape[-2] != count:
        raise ValueError(
            f"lam has shape {tuple(values.shape)}, but this layer has a list of {count}: give "
            f"that many for each spectrum, shape {output[:-1]}, or build the layer with one lam"
        )
    return list(shaped.unbind(-2))


def _from_the_front(values: Array, output: tuple[int, ...]) -> Array:
    """Its axes are the first of the output. The last may instead be the wavelengths."""
    shape, missing = tuple(values.shape), (None,) * (len(output) - values.ndim)
    if len(shape) <= len(output):
        if _fits(shape, output):
            return values[(..., *missing)]
        if len(shape) > 1 and _fits(shape[:-1], output) and shape[-1] == output[-1]:
            return values[(..., *missing, slice(None))]
    raise ValueError(
        f"lam has shape {shape}: give one for each sample, shape {output[:1]}, or continue with "
        f"the axes of {output}. An axis may have length 1, to share the values along it"
    )


def _fits(shape: tuple[int, ...], output: tuple[int, ...]) -> bool:
    return all(own == size or own == 1 for own, size in zip(shape, output, strict=False))
