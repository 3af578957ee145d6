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
from .._mathematics.rules import RULES
from .._methods.catalogue import METHODS, SUPERVISED, check_options, defaults, swept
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
        return fit(name, X, dim, dict(options))

    _describe(method, name)
    return method


def supervised_method(name: str) -> _Supervised:
    def method(
        X: ArrayLike, analytes: TableLike, *, dim: str | None = None, **options: Unpack[_Options]
    ) -> Fit:
        return _supervised.fit(name, X, analytes, dim, dict(options))

    _describe(method, name)
    return method


def fit(name: str, X: object, dim: str | None, options: dict[str, Any]) -> Fit:
    check_options(name, options)
    key, is_auto = swept(name), name in RULES and checks.is_auto(options.get("lam"))
    sweep = None if is_auto else options.get(key, defaults(name)[key])
    blocks = Blocks(X, dim, options.pop("axis", None), sweep, key)
    blocks.prepare(name, options)
    lazy = {key: options.pop(key) for key in list(options) if isinstance(options[key], da.Array)}
    if is_auto:
        options["lam"] = blocks.lam = _chosen_lam(name, blocks, options, lazy)
    blocks.rehearse(functools.partial(METHODS[name], **options))
    run = functools.partial(_fit_block, name, options, tuple(lazy))
    with_weights = bool(options.get("return_weights"))
    return blocks.map(run, *lazy.values(), per_spectrum=name != "eilers", with_weights=with_weights)


def _chosen_lam(
    name: str, blocks: Blocks, options: dict[str, Any], lazy: dict[str, da.Array]
) -> float:
    """One for all blocks, so that the result does not depend on the chunks."""
    picks = spread_through(math.prod(blocks.shape))
    where = np.unravel_index(picks, blocks.shape) if blocks.shape else None
    x, *others = dask.compute(
        *(
            v if where is None else v.vindex[(*where, slice(None))]
            for v in (blocks.data, *lazy.values())
        )
    )
    own = options | dict(zip(lazy, others, strict=True))
    del own["lam"]
    return select_lam(x, METHODS[name], **own).lam


def _fit_block(name: str, options: dict[str, Any], keys: tuple[str, ...], *blocks: Array) -> Fit:
    return METHODS[name](blocks[0], **options, **dict(zip(keys, blocks[1:], strict=True)))
