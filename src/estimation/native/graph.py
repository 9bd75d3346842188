"""A graph of scalar operations that folds constants and shares equal subexpressions as it grows.

Folding `0 * x` to `0` is what finds a Jacobian's sparsity, but it is wrong when `x` is NaN or
infinite. So a folded value remembers each such `x` in its `taint`, a bit set that follows it
through arithmetic at no run-time cost. Only where the value is compared, selected or stored does
`Graph.settle` add a term that is zero if all those `x` are finite, and NaN if not.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

BOOL = np.dtype(bool)
MAX_NODES = 400_000


class Unsupported(Exception):
    """The step cannot be compiled; the message says why."""


def _divide(a: Any, b: Any) -> Any:
    if a.dtype.kind == "f":
        return a / b
    return (a - np.fmod(a, b)) // b if b else ~b


def _remainder(a: Any, b: Any) -> Any:
    return np.fmod(a, b) if b or a.dtype.kind == "f" else a


_FOLD: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "log1p", "expm1", "cbrt")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "abs", "pow", "atan2")},
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": _divide, "neg": np.negative},
    **{"max": np.maximum, "min": np.minimum, "lt": np.less, "le": np.less_equal},
    **{"eq": np.equal, "ne": np.not_equal, "rem": _remainder},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
}
_COMMUTATIVE = {"add", "mul", "max", "min", "and", "or", "xor", "eq", "ne"}
_COMPARISONS = {"lt", "le", "eq", "ne"}
# These may give an ordinary result for a NaN operand, so a taint cannot ride through them.
_ABSORB_NAN = {*_COMPARISONS, "pow"}
# These are never finite when an operand is not, so testing the result tests the operands too.
_KEEP_INFINITY = {"add", "sub", "mul", "neg", "abs", "sqrt", "sin", "cos", "log"}


class Scalar:
    """A symbolic value: `node`, or NaN if any suspect in `taint` is not finite."""

    __slots__ = ("node", "taint")

    def __init__(self, node: Node, taint: int) -> None:
        self.node, self.taint = node, taint

    @property
    def known(self) -> Any:
        """The value if it is a constant, else None."""
        return None if self.taint else self.node.constant

    def apply(self, op: str, *others: Scalar | float) -> Scalar:
        return self.node.graph.apply(op, self, *(self.like(other) for other in others))

    def like(self, value: Scalar | float) -> Scalar:
        """`value`, as a constant of this dtype if it is a plain number."""
        if isinstance(value, Scalar):
            return value
        return self.node.graph.literal(value, self.node.dtype)

    def select(self, if_true: Scalar, if_false: Scalar) -> Scalar:
        return self.node.graph.select(self.node, if_true, if_false)

    def __add__(self, other: Scalar | float) -> Scalar:
        return self.node.graph.apply("add", self, self.like(other))

    def __sub__(self, other: Scalar | float) -> Scalar:
        return self.node.graph.apply("sub", self, self.like(other))

    def __mul__(self, other: Scalar | float) -> Scalar:
        return self.node.graph.apply("mul", self, self.like(other))

    def __truediv__(self, other: Scalar | float) -> Scalar:
        return self.apply("div", other)

    def __neg__(self) -> Scalar:
        return self.apply("neg")


class Node(Scalar):
    """One operation. `source` is (operand, element) for an input of the step."""

    __slots__ = ("args", "constant", "dtype", "graph", "id", "op", "source")

    def __init__(self, graph: Graph, op: str, args: tuple[Node, ...], dtype: np.dtype) -> None:
        self.node, self.taint = self, 0
        self.graph, self.op, self.args, self.dtype = graph, op, args, dtype
        self.constant: Any = None
        self.source = (-1, -1)
        self.id = len(graph.nodes)
        if self.id > MAX_NODES:
            raise Unsupported(f"the step unrolls to more than {MAX_NODES:,} operations")
        graph.nodes.append(self)


def _tainted(value: Scalar, taint: int) -> Scalar:
    if not taint:
        return value
    return Scalar(value.node, value.taint | taint if value.taint else taint)


class Graph:
    """Builds nodes, in an order in which they can run."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        # While this is set, the caller vouches for its NaNs: taints are neither made nor kept.
        self.zeros_absorb = False
        self._shared: dict[tuple[Any, ...], Node] = {}
        self._suspects: list[Node] = []
        self._suspect_bit: dict[Node, int] = {}
        self._implied: dict[Node, int] = {}
        self._poisons: dict[np.dtype, dict[int, tuple[int, Node]]] = {}

    def input(self, operand: int, element: int, dtype: np.dtype) -> Node:
        node = Node(self, "input", (), dtype)
        node.source = (operand, element)
        return node

    def literal(self, value: Any, dtype: np.dtype) -> Node:
        value = dtype.type(value)
        key = (dtype, value.tobytes())
        if key not in self._shared:
            self._shared[key] = Node(self, "constant", (), dtype)
            self._shared[key].constant = value
        return self._shared[key]

    def apply(self, op: str, a: Scalar, b: Scalar | None = None) -> Scalar:
        """A unary or binary operation, whose result has the operands' dtype or is a boolean."""
        if b is None:
            return _tainted(self._unary(op, a.node), a.taint)
        if self.zeros_absorb:
            return self._binary(op, a.node, b.node)
        if op in _ABSORB_NAN:
            return self._binary(op, self.settle(a), self.settle(b))
        taint = a.taint | b.taint if a.taint and b.taint else a.taint or b.taint
        return _tainted(self._binary(op, a.node, b.node), taint)

    def convert(self, value: Scalar, dtype: np.dtype) -> Scalar:
        if value.node.dtype == dtype:
            return value
        if dtype == BOOL:
            return value.apply("ne", 0)
        node, taint = (value.node, value.taint) if dtype.kind == "f" else (self.settle(value), 0)
        saturates = node.dtype.kind == "f" and dtype.kind != "f"
        if node.constant is not None and not (saturates and not 0 <= node.constant < 128):
            return _tainted(self.literal(node.constant.astype(dtype), dtype), taint)
        return _tainted(self._node("convert", (node,), dtype), taint)

    def bitcast(self, value: Scalar, dtype: np.dtype) -> Scalar:
        return self._node("bitcast", (self.settle(value),), dtype)

    def select(self, condition: Node, if_true: Scalar, if_false: Scalar) -> Scalar:
        if condition.constant is not None:
            return if_true if condition.constant else if_false
        if condition.op == "not":
            return self.select(condition.args[0], if_false, if_true)
        chosen = self._select(condition, if_true.node, if_false.node)
        if self.zeros_absorb:
            return chosen
        taint = if_true.taint & if_false.taint
        if if_true.taint != if_false.taint:
            arms = (self._poison(arm.taint & ~taint, chosen.dtype) for arm in (if_true, if_false))
            taint |= self._suspect(self._select(condition, *arms))
        return _tainted(chosen, taint)

    def settle(self, value: Scalar) -> Node:
        """A node that computes `value` in full, its taint included."""
        if not value.taint:
            return value.node
        return self._binary("add", value.node, self._poison(value.taint, value.node.dtype)).node

    def _node(self, op: str, args: tuple[Node, ...], dtype: np.dtype) -> Node:
        key = (op, args, dtype)
        node = self._shared.get(key)
        if node is None:
            node = self._shared[key] = Node(self, op, args, dtype)
        return node

    def _select(self, condition: Node, if_true: Node, if_false: Node) -> Node:
        if if_true.op == "select" and if_true.args[0] is condition:
            if_true = if_true.args[1]
        if if_false.op == "select" and if_false.args[0] is condition:
            if_false = if_false.args[2]
        if if_true is if_false or if_true.constant == 0 == if_false.constant:
            return if_true
        if if_true.dtype == BOOL and if_true.constant and if_false.constant == 0:
            return condition
        return self._node("select", (condition, if_true, if_false), if_true.dtype)

    def _unary(self, op: str, a: Node) -> Node:
        if a.constant is not None and op in _FOLD:
            return self.literal(_FOLD[op](a.constant), a.dtype)
        if op == a.op and op in ("neg", "not"):
            return a.args[0]
        return self._node(op, (a,), a.dtype)

    def _binary(self, op: str, a: Node, b: Node) -> Scalar:
        dtype = BOOL if op in _COMPARISONS else a.dtype
        if a.constant is not None and b.constant is not None and op in _FOLD:
            return self.literal(_FOLD[op](a.constant, b.constant), dtype)
        if op in _COMMUTATIVE and (a.constant is not None, a.id) > (b.constant is not None, b.id):
            a, b = b, a
        simpler = self._simplify(op, a, b)
        return self._node(op, (a, b), dtype) if simpler is None else simpler

    def _simplify(self, op: str, a: Node, b: Node) -> Scalar | None:
        """Algebraic identities. A commutative operation has its constant on the right."""
        constant = b.constant
        if op in ("add", "sub"):
            if constant is not None and constant == 0:
                return a
            if op == "sub" and a.constant == 0:
                return -b
            if op == "sub" and a is b:
                return self._times_zero(a)
            if b.op == "neg":
                return self._binary("sub" if op == "add" else "add", a, b.args[0])
            if a.op == "neg" and op == "add":
                return self._binary("sub", b, a.args[0])
        elif op == "mul" or (op == "div" and a.dtype.kind == "f"):
            if constant is not None:
                if constant == 0 and op == "mul":
                    return self._times_zero(a)
                if constant in (1, -1):
                    return a if constant == 1 else -a
                if op == "div" and abs(np.frexp(constant)[0]) == 0.5:
                    return a * (1 / constant)
            if a.constant == 0:
                return self._times_zero((b.like(1) / b).node)
            # Signs move outward, where sums absorb them and products can be shared.
            if a.op == "neg":
                return -self._binary(op, a.args[0], b)
            if b.op == "neg":
                return -self._binary(op, a, b.args[0])
        elif op in ("and", "or") and a.dtype == BOOL:
            if a is b:
                return a
            if constant is not None:
                return a if constant == (op == "and") else b
        return None

    def _times_zero(self, node: Node) -> Scalar:
        zero = self.literal(0, node.dtype)
        if self.zeros_absorb or node.dtype.kind != "f":
            return zero
        return Scalar(zero, self._suspect(node))

    def _suspect(self, node: Node) -> int:
        """The taint that stands for "`node` may not be finite"."""
        while node.op == "neg":
            node = node.args[0]
        if node.constant is not None and np.isfinite(node.constant):
            return 0
        if node not in self._suspect_bit:
            self._suspect_bit[node] = 1 << len(self._suspects)
            self._suspects.append(node)
        return self._suspect_bit[node]

    def _implied_by(self, root: Node) -> int:
        """Suspects that must be finite if `root` is. Missing some costs time, never a NaN."""
        stack = [root]
        while stack:
            node = stack[-1]
            parents = node.args if node.op in _KEEP_INFINITY else node.args[: node.op == "div"]
            waiting = [parent for parent in parents if parent not in self._implied]
            if waiting:
                stack += waiting
                continue
            implied = self._suspect_bit.get(stack.pop(), 0)
            for parent in parents:
                implied |= self._implied[parent] | self._suspect_bit.get(parent, 0)
            self._implied[node] = implied
        return self._implied[root]

    def _poison(self, taint: int, dtype: np.dtype) -> Node:
        """A node that is zero if every suspect in `taint` is finite, and NaN otherwise."""
        poison = self.literal(0, dtype)
        if not taint:
            return poison
        built = self._poisons.setdefault(dtype, {})
        if taint in built:
            return built[taint][1]
        # Taints mostly grow along the step, so extend the largest part that is already built.
        tested = 0
        parts = [part for part in list(built)[-200:] if part & taint == part]
        if parts:
            tested, poison = built[max(parts, key=int.bit_count)]
        digits = bin(taint & ~tested)[:1:-1]
        untested = [self._suspects[bit] for bit, digit in enumerate(digits) if digit == "1"]
        needed = []
        for suspect in sorted(untested, key=lambda node: -node.id):
            if not self._suspect_bit[suspect] & tested:
                tested |= self._implied_by(suspect)
                needed.append(suspect)
        for suspect in reversed(needed):
            poison = self._node("poison", (suspect, poison), dtype)
        built[taint] = (tested | taint, poison)
        return poison
