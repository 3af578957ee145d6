"""Every method, lazily, on Dask arrays and xarray DataArrays with NumPy or CuPy chunks.

The functions take the arguments of their namesakes in `spbc_xp`, and return a `Fit` whose arrays
are lazy. For a DataArray, `dim` names the channel dimension, `analytes` and `positions` may name
coordinates, and the results keep the coordinates; a sweep adds a dimension named after its
argument, such as "lam". `lam="auto"` is settled at once, on up to 256 spectra spread through X.
"""

from __future__ import annotations

from typing import Protocol, Unpack

from .._base.messages import require
from .._base.protocols import ArrayLike, TableLike
from .._methods.arguments import CommonOptions, Lam
from .._methods.result import Fit

require("dask.array", "dask")

from . import _supervised, _unsupervised  # noqa: E402
from ._supervised import LazyModel, apply  # noqa: E402

__all__ = [
    "LazyModel",
    "airpls",
    "apply",
    "arpls",
    "asls",
    "aspls",
    "eilers",
    "iarpls",
    "imodpoly",
    "lsrpls",
    "modpoly",
    "mor",
    "poly",
    "psalsa",
    "rubberband",
    "snip",
    "spbci",
    "spbcn",
]


class _Options(CommonOptions, total=False):
    lam: Lam | None
    positions: ArrayLike | str | None


class _Unsupervised(Protocol):
    def __call__(
        self, X: ArrayLike, *, dim: str | None = None, **options: Unpack[_Options]
    ) -> Fit: ...


class _Supervised(Protocol):
    def __call__(
        self,
        X: ArrayLike,
        analytes: TableLike,
        *,
        dim: str | None = None,
        **options: Unpack[_Options],
    ) -> Fit: ...


def _name(function: object, name: str) -> None:
    for attribute in ("__name__", "__qualname__"):
        setattr(function, attribute, name)
    function.__doc__ = f"`spbc_xp.{name}`, lazily."


def _unsupervised_method(name: str) -> _Unsupervised:
    def method(X: ArrayLike, *, dim: str | None = None, **options: Unpack[_Options]) -> Fit:
        return _unsupervised.fit(name, X, dim, dict(options))

    _name(method, name)
    return method


def _supervised_method(name: str) -> _Supervised:
    def method(
        X: ArrayLike, analytes: TableLike, *, dim: str | None = None, **options: Unpack[_Options]
    ) -> Fit:
        return _supervised.fit(name, X, analytes, dim, dict(options))

    _name(method, name)
    return method


eilers = _unsupervised_method("eilers")
asls = _unsupervised_method("asls")
airpls = _unsupervised_method("airpls")
arpls = _unsupervised_method("arpls")
iarpls = _unsupervised_method("iarpls")
lsrpls = _unsupervised_method("lsrpls")
psalsa = _unsupervised_method("psalsa")
aspls = _unsupervised_method("aspls")
poly = _unsupervised_method("poly")
modpoly = _unsupervised_method("modpoly")
imodpoly = _unsupervised_method("imodpoly")
snip = _unsupervised_method("snip")
rubberband = _unsupervised_method("rubberband")
mor = _unsupervised_method("mor")
spbcn = _supervised_method("spbcn")
spbci = _supervised_method("spbci")
