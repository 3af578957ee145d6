"""Importing this registers results and models with torch.func and torch.export."""

from __future__ import annotations

import json
from typing import Any

from torch.utils import _pytree

from .pytrees import NODES, join, split


def _split_with_keys(value: Any) -> Any:
    children, layout = split(value)
    return list(zip(map(_pytree.GetAttrKey, layout[0]), children, strict=True)), layout


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _register(cls: type) -> None:
    _pytree.register_pytree_node(
        cls,
        split,
        lambda children, layout: join(cls, layout, children),
        serialized_type_name=f"spbc_xp.{cls.__name__}",
        to_dumpable_context=json.dumps,
        from_dumpable_context=lambda text: _as_tuples(json.loads(text)),
        flatten_with_keys_fn=_split_with_keys,
    )


for _node in NODES:
    _register(_node)
