"""Methods that treat each spectrum by itself."""

from __future__ import annotations

import functools
from typing import Any

import dask.array as da

from .._base.protocols import Array
from .._methods.catalogue import METHODS, check_options, defaults
from .._methods.result import Fit
from ._blocks import Blocks


def fit(name: str, X: object, dim: str | None, options: dict[str, Any]) -> Fit:
    check_options(name, options)
    blocks = Blocks(X, dim, options.pop("axis", None), options.get("lam", defaults(name)["lam"]))
    blocks.prepare(options)
    lazy = {key: options.pop(key) for key in list(options) if isinstance(options[key], da.Array)}
    blocks.rehearse(functools.partial(METHODS[name], **options))
    run = functools.partial(_fit_block, name, options, tuple(lazy))
    with_weights = bool(options.get("return_weights"))
    return blocks.map(run, *lazy.values(), per_spectrum=name != "eilers", with_weights=with_weights)


def _fit_block(name: str, options: dict[str, Any], keys: tuple[str, ...], *blocks: Array) -> Fit:
    return METHODS[name](blocks[0], **options, **dict(zip(keys, blocks[1:], strict=True)))
