"""Every method, lazily, on Dask arrays and xarray DataArrays with NumPy or CuPy chunks.

The functions take the arguments of their namesakes in `spbc_xp`, and return a `Fit` whose arrays
are lazy. For a DataArray, `dim` names the channel dimension, `analytes` may name coordinates,
and the results keep the coordinates; a sweep adds the dimension "lam".
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._base.messages import require
from .._methods.catalogue import SUPERVISED, UNSUPERVISED
from .._methods.model import Model
from .._methods.result import Fit

require("dask.array", "dask")

from . import _supervised, _unsupervised  # noqa: E402
from ._supervised import LazyModel  # noqa: E402


def apply(model: Model | LazyModel, X: Any, analytes: Any, **options: Any) -> Fit:
    """`model.apply`, lazily."""
    return _supervised.apply(model, X, analytes, **options)


def _lazy(name: str) -> Callable[..., Fit]:
    def unsupervised(X: Any, *, dim: str | None = None, **options: Any) -> Fit:
        return _unsupervised.fit(name, X, dim, options)

    def supervised(X: Any, analytes: Any, *, dim: str | None = None, **options: Any) -> Fit:
        return _supervised.fit(name, X, analytes, dim, options)

    function: Any = supervised if name in SUPERVISED else unsupervised
    function.__name__ = function.__qualname__ = name
    function.__doc__ = f"`spbc_xp.{name}`, lazily."
    return function  # type: ignore[no-any-return]


__all__ = ["LazyModel", "apply"]
__all__ += [*UNSUPERVISED, *SUPERVISED]
globals().update({name: _lazy(name) for name in __all__[2:]})


def __getattr__(name: str) -> Callable[..., Fit]:
    """Tells type checkers what the names made above are."""
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
