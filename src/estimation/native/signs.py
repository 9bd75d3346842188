"""The sign of a zero, which folding loses, worked out only where it shows.

`0 * x` folds to 0 and `0 - x` to `-x`, though either may be the other zero. That shows only in a
divisor, in `atan2`, `pow` and a cast of bits, and in what is stored. So a folded value carries a
`sign`, from which `exact` builds its unfolded twin at such a place. Most twins cost one operation,
since a sum with a term that is never -0 is never -0 either, whatever the signs of the other terms.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from .graph import Node, Scalar

# These give the same result for both zeros.
_EVEN = {"abs", "cos", "cosh", "exp", "exp2", "log", "log2", "acos", "acosh", "erfc", "lgamma"}


@dataclasses.dataclass(eq=False, slots=True)
class Twin:
    """How to build a value from the exact values of some operands."""

    build: Callable[..., Node]
    operands: tuple[Scalar, ...]
    built: Node | None = None


# The sign of a value that is +0 whenever it is zero. None means that the node is right as it is.
POSITIVE = "positive"
Sign = Twin | str | None


def is_never_minus_zero(op: str, args: tuple[Node, ...]) -> bool:
    """What is known of a new node by its operation."""
    if op == "add":
        return args[0].never_minus_zero or args[1].never_minus_zero
    if op == "sub":
        return args[0].never_minus_zero or bool(args[1].constant)
    if op == "mul":
        return args[0] is args[1]
    if op == "select":
        return args[1].never_minus_zero and args[2].never_minus_zero
    if op in ("sqrt", "convert"):
        return args[0].dtype.kind != "f" or (op == "sqrt" and args[0].never_minus_zero)
    return op in ("abs", "exp", "cos")


def _is_positive(value: Scalar) -> bool:
    return value.sign is POSITIVE or (value.sign is None and value.node.never_minus_zero)


def _positive(result: Node) -> Sign:
    return None if result.never_minus_zero else POSITIVE


def of_unary(op: str, a: Scalar, result: Node) -> Sign:
    if a.sign is None or op in _EVEN:
        return None
    if op == "sqrt" and a.sign is POSITIVE:
        return POSITIVE
    return Twin(lambda x: x.apply(op).node, (a,)) if op == "neg" else of_odd_function(a, result)


def of_odd_function(a: Scalar, result: Node) -> Sign:
    """For a function that takes each zero to itself, so that it need not be computed again."""
    return Twin(lambda x: x.apply("eq", 0).select(x, result).node, (a,))


def of_binary(op: str, a: Scalar, b: Scalar, result: Node) -> Sign:
    if result.dtype.kind != "f" or result.constant:
        return None
    if op == "add" and (_is_positive(a) or _is_positive(b)):
        return _positive(result)
    if (op == "sub" and (_is_positive(a) or b.node.constant)) or (op == "mul" and a is b):
        return _positive(result)
    if a.sign or b.sign or a.node.constant == 0 or b.node.constant == 0:
        return Twin(functools.partial(_unfolded, op), (a, b))
    return None


def of_select(condition: Node, if_true: Scalar, if_false: Scalar, result: Node) -> Sign:
    if if_true.sign is None and if_false.sign is None:
        return None
    if _is_positive(if_true) and _is_positive(if_false):
        return _positive(result)
    return Twin(lambda a, b: condition.select(a, b).node, (if_true, if_false))


def _is_zero(constant: Any, negative: bool) -> bool:
    return bool(constant == 0 and np.signbit(constant) == negative)


def _unfolded(op: str, a: Node, b: Node) -> Node:
    if op in ("add", "sub") and _is_zero(b.constant, negative=op == "add"):
        return a
    folds_safely = a is not b and a.constant != 0 and b.constant != 0
    if folds_safely or (a.constant is not None and b.constant is not None):
        return a.apply(op, b).node
    return a.graph.node(op, (a, b), a.dtype)


def _known_exactly(value: Scalar) -> Node | None:
    node = value.node
    if isinstance(value.sign, Twin):
        return value.sign.built
    return node if value.sign is None else _unfolded("add", node, node.like(0).node)


def exact(value: Scalar) -> Node:
    """A node that equals `value.node`, and has the right sign where that is zero."""
    # Chains of twins are too long for recursion.
    stack = [value.sign] if isinstance(value.sign, Twin) else []
    while stack:
        twin = stack[-1]
        waiting = [x.sign for x in twin.operands if isinstance(x.sign, Twin) and not x.sign.built]
        if waiting:
            stack += waiting
            continue
        twin.built = twin.built or twin.build(*map(_known_exactly, twin.operands))
        stack.pop()
    node = _known_exactly(value)
    assert node is not None
    return node
