"""Methods that treat each spectrum by itself."""

from __future__ import annotations

import functools
import math
from typing import Any

import dask
import dask.array as da
import numpy as np

from .._base.protocols import Array
from .._mathematics.rules import RULES
from .._methods import checks
from .._methods.catalogue import METHODS, check_options, defaults, swept
from .._methods.result import Fit
from .._methods.trial import spread_through
from .._study.select import select_lam
from ._blocks import Blocks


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
