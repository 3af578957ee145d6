"""Importing this registers results and models with JAX."""

import functools

from jax.tree_util import register_pytree_node

from .pytrees import NODES, join, split

for _node in NODES:
    register_pytree_node(_node, split, functools.partial(join, _node))
