"""Methods that treat each spectrum by itself."""

from __future__ import annotations

import functools
from typing import Any

import dask.array as da

from .._base.arrays import Array
from .._methods.catalogue import METHODS, check_options, defaults
from .._methods.result import Fit
from ._blocks import Blocks


def fit(name: str, X: Any, dim: str | None, options: dict[str, Any]) -> Fit:
    check_options(name, options)
    blocks = Blocks(X, dim, options.pop("axis", None), options.get("lam", defaults(name)["lam"]))
    options["workers"] = options.get("workers") or 1  # Dask runs the blocks side by side
    for key in ("exclude", "weights"):
        if options.get(key) is not None:
            options[key] = blocks.per_channel(key, options[key])
    lazy = {key: options.pop(key) for key in list(options) if isinstance(options[key], da.Array)}
    blocks.rehearse(functools.partial(METHODS[name], **options))
    run = functools.partial(_fit_block, name, options, tuple(lazy))
    return blocks.map(run, *lazy.values(), per_spectrum=name != "eilers")


def _fit_block(name: str, options: dict[str, Any], keys: tuple[str, ...], *blocks: Array) -> Fit:
    return METHODS[name](blocks[0], **options, **dict(zip(keys, blocks[1:], strict=True)))
