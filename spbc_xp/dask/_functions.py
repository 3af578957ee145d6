"""The public function of each method."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, Protocol, Unpack

import dask
import dask.array as da
import numpy as np

from .._base.docstrings import Docstring, parameters_of
from .._base.protocols import Array, ArrayLike, TableLike
from .._inputs import checks
from .._inputs.arguments import CommonOptions, Lam
from .._methods.catalogue import BASELINES, Method
from .._methods.lam.grid_scorer import spread_through
from .._methods.lam.select import select_lam
from .._methods.result import Fit
from . import _supervised
from ._blocks import Blocks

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


class UnsupervisedFunction(Protocol):
    def __call__(
        self, X: ArrayLike, *, dim: str | None = None, **options: Unpack[_Options]
    ) -> Fit: ...


class SupervisedFunction(Protocol):
    def __call__(
        self,
        X: ArrayLike,
        analytes: TableLike,
        *,
        dim: str | None = None,
        **options: Unpack[_Options],
    ) -> Fit: ...


def lazy_function(method: Method) -> UnsupervisedFunction | SupervisedFunction:
    """With the name, the equation, the source and the arguments of the method."""

    def alone(X: ArrayLike, *, dim: str | None = None, **options: Unpack[_Options]) -> Fit:
        return _fit(method.name, X, dim, dict(options))

    def supervised(
        X: ArrayLike, analytes: TableLike, *, dim: str | None = None, **options: Unpack[_Options]
    ) -> Fit:
        return _supervised.fit(method.name, X, analytes, dim, dict(options))

    function, name = supervised if method.uses_analytes else alone, method.name
    example = _EXAMPLE.format(name=name, analytes=', data.analytes["a"]' * method.uses_analytes)
    original, lazy = (Docstring.parse(f.__doc__) for f in (method.function, _supervised.apply))
    shared = {key: entry for key, entry in lazy.arguments.items() if key in _SAID_OTHERWISE}
    names = parameters_of(method.function)
    names.insert(1 + method.uses_analytes, "dim")
    own = Docstring(f"`spbc_xp.{name}`, lazily.\n\n{original.text}", shared, example)
    function.__name__ = function.__qualname__ = name
    function.__doc__ = str(own.listing(names, [original]))
    return function


def _fit(name: str, X: object, dim: str | None, options: dict[str, Any]) -> Fit:
    """For the methods that treat each spectrum by itself."""
    (method := BASELINES[name]).check_options(options)
    key, is_auto = method.swept or "", method.rule and checks.is_auto(options.get("lam"))
    sweep = None if is_auto else options.get(key, method.defaults.get(key))
    blocks = Blocks(X, dim, options.pop("axis", None), sweep, key)
    blocks.prepare(method, options)
    lazy = {key: options.pop(key) for key in list(options) if isinstance(options[key], da.Array)}
    if is_auto:
        options["lam"] = blocks.lam = _chosen_lam(method, blocks, options, lazy)
    blocks.rehearse(functools.partial(method.function, **options))
    run = functools.partial(_fit_block, method.function, options, tuple(lazy))
    solves_once = method.is_penalised and not method.rule
    with_weights = options.get("return_weights")
    return blocks.map(
        run, *lazy.values(), per_spectrum=not solves_once, with_weights=bool(with_weights)
    )


def _chosen_lam(
    method: Method, blocks: Blocks, options: dict[str, Any], lazy: dict[str, da.Array]
) -> float:
    """One for all blocks, so that the result does not depend on the chunks."""
    picks = spread_through(math.prod(blocks.shape))
    where = np.unravel_index(picks, blocks.shape) if blocks.shape else None
    arrays = blocks.data, *lazy.values()
    x, *others = dask.compute(*(v.vindex[(*where, slice(None))] if where else v for v in arrays))
    own: dict[str, Any] = options | dict(zip(lazy, others, strict=True)) | {"lam": None}
    return select_lam(x, method.function, **own).lam


def _fit_block(
    function: Callable[..., Fit], options: dict[str, Any], keys: tuple[str, ...], *blocks: Array
) -> Fit:
    return function(blocks[0], **options, **dict(zip(keys, blocks[1:], strict=True)))
