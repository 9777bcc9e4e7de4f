"""The structure of a pytree as JSON, since a file holds no pickle.

Dicts, lists, tuples and None come back as they were. Any other container comes back as a named tuple with its
fields, and its leaves keep their order.
"""

import collections
import functools
from collections.abc import Iterator
from typing import Any

import jax

from pajax._arrays import PyTree


def outline(tree: PyTree) -> Any:
    if tree is None or jax.tree_util.all_leaves([tree]):
        return None if tree is None else "leaf"
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    names = [
        next(getattr(key, part) for part in ("name", "key", "idx") if hasattr(key, part)) for (key,), _ in children
    ]
    plain_keys = all(isinstance(name, str | int | float) for name in names)
    container = type(tree).__name__ if plain_keys else "Container"
    named = [[name if plain_keys else "", outline(child)] for name, (_, child) in zip(names, children, strict=True)]
    return {"container": container, "children": named}


@functools.cache
def _named_tuple(name: str, fields: tuple[str, ...]) -> Any:
    return collections.namedtuple(name if name.isidentifier() else "Container", fields, rename=True)


def filled(structure: Any, leaves: Iterator[Any]) -> PyTree:
    if not isinstance(structure, dict):
        return structure and next(leaves)
    container, names = structure["container"], [name for name, _ in structure["children"]]
    children = [filled(child, leaves) for _, child in structure["children"]]
    if container in ("dict", "OrderedDict"):
        return (dict if container == "dict" else collections.OrderedDict)(zip(names, children, strict=True))
    if container in ("list", "tuple"):
        return children if container == "list" else tuple(children)
    return _named_tuple(container, tuple(map(str, names)))(*children)
