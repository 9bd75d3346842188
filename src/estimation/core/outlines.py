"""A pytree as plain JSON data plus its arrays, so that it can be stored without a pickle."""

import dataclasses
import importlib
import inspect
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .fingerprints import is_shipped


class NoOutline(Exception):
    """The tree holds something that a name does not identify: a closure, or a user's own code."""


def _name(thing: Any) -> list[str]:
    name = [thing.__module__, thing.__qualname__]
    is_group = isinstance(thing, type) and thing.__module__.partition(".")[0] == "jaxlie"
    # After a reload, or for a copy made by `functools.wraps`, the name leads to something else.
    if not (is_shipped(thing.__module__) or is_group) or _find(*name) is not thing:
        raise NoOutline
    return name


def _find(module: str, qualified_name: str) -> Any:
    found: Any = importlib.import_module(module)
    for name in qualified_name.split("."):
        found = getattr(found, name, None)
    return found


def outline(node: Any, arrays: list[Any]) -> list[Any]:
    """Describe `node`, and append its arrays to `arrays`."""
    if eqx.is_array(node):
        arrays.append(node)
        return ["array", list(node.shape), str(node.dtype), jax.typeof(node).weak_type]
    if node is None or type(node) in (bool, int, float, str):
        return ["value", node]
    if isinstance(node, np.dtype):
        return ["dtype", node.name]
    if inspect.isfunction(node):
        return ["function", _name(node)]
    if type(node) is dict and all(type(key) is str for key in node):
        return ["dict", {key: outline(node[key], arrays) for key in sorted(node)}]
    if type(node) in (list, tuple):
        return [type(node).__name__, [outline(item, arrays) for item in node]]
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        return ["named", _name(type(node)), [outline(item, arrays) for item in node]]
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        fields = {f.name: outline(getattr(node, f.name), arrays) for f in dataclasses.fields(node)}
        return ["object", _name(type(node)), fields]
    raise NoOutline


def fill(description: list[Any], arrays: Iterator[Any]) -> Any:
    """The tree of an outline, with new arrays."""
    match description:
        case ["array", *_]:
            return next(arrays)
        case ["value", value]:
            return value
        case ["dtype", name]:
            return np.dtype(name)
        case ["function", name]:
            return _find(*name)
        case ["dict", items]:
            return {key: fill(item, arrays) for key, item in items.items()}
        case ["list" | "tuple" as kind, items]:
            return (list if kind == "list" else tuple)(fill(item, arrays) for item in items)
        case ["named", name, items]:
            return _find(*name)._make([fill(item, arrays) for item in items])
    _, name, fields = description
    instance = object.__new__(_find(*name))
    for field, item in fields.items():
        object.__setattr__(instance, field, fill(item, arrays))
    return instance
