"""The public function of each method."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, Unpack

from .._base.docstrings import Docstring, parameters_of
from .._base.protocols import ArrayLike, TableLike
from .._methods.arguments import CommonOptions, Lam
from .._methods.catalogue import METHODS, SUPERVISED
from .._methods.result import Fit
from . import _supervised, _unsupervised

_SAID_OTHERWISE = ("X", "dim", "axis", "workers")
_EXAMPLE = """Returns:
    A `Fit` whose arrays are lazy.

Examples:
    >>> import dask.array as da
    >>> import spbc_xp as sx
    >>> data = sx.datasets.simulate(shape="polynomial")
    >>> X = da.from_array(data.spectra, chunks=(50, 700))
    >>> sx.dask.{name}(X{analytes}).corrected.compute().shape
    (100, 700)
"""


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


def _describe(function: Callable[..., Fit], name: str) -> None:
    """Give it the name, the equation, the source and the arguments of the method."""
    method, is_supervised = METHODS[name], name in SUPERVISED
    example = _EXAMPLE.format(name=name, analytes=', data.analytes["a"]' * is_supervised)
    original = Docstring.parse(method.__doc__)
    lazy = Docstring.parse(_supervised.apply.__doc__)
    shared = {key: entry for key, entry in lazy.arguments.items() if key in _SAID_OTHERWISE}
    names = parameters_of(method)
    names.insert(1 + is_supervised, "dim")
    own = Docstring(f"`spbc_xp.{name}`, lazily.\n\n{original.text}", shared, example)
    function.__name__ = function.__qualname__ = name
    function.__doc__ = str(own.listing(names, [original]))


def unsupervised_method(name: str) -> _Unsupervised:
    def method(X: ArrayLike, *, dim: str | None = None, **options: Unpack[_Options]) -> Fit:
        return _unsupervised.fit(name, X, dim, dict(options))

    _describe(method, name)
    return method


def supervised_method(name: str) -> _Supervised:
    def method(
        X: ArrayLike, analytes: TableLike, *, dim: str | None = None, **options: Unpack[_Options]
    ) -> Fit:
        return _supervised.fit(name, X, analytes, dim, dict(options))

    _describe(method, name)
    return method
