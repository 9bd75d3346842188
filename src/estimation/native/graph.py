"""A graph of scalar operations that folds constants and shares equal subexpressions as it grows.

Folding `0 * x` to `0` is what finds a Jacobian's sparsity, but it is wrong when `x` is NaN or
infinite. So a folded value remembers each such `x` in its `taint`, a bit set that follows it
through arithmetic at no run-time cost. Only where the value is compared, selected or stored does
`Graph.settle` add a term that is zero if all those `x` are finite, and NaN if not. The sign of a
folded zero is kept in a like way: see `signs`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from . import signs

BOOL = np.dtype(bool)
MAX_NODES = 400_000
SCOPE_PREFIX = "zeros_absorb_"


class Unsupported(Exception):
    """The step cannot be compiled; the message says why."""


class NotUnderstood(Unsupported):
    """The step is of a kind that is compiled, but this JAX writes it in an unknown way."""


def _divide(a: Any, b: Any) -> Any:
    if a.dtype.kind == "f":
        return a / b
    return (a - np.fmod(a, b)) // b if b else ~b


def _remainder(a: Any, b: Any) -> Any:
    return np.fmod(a, b) if b or a.dtype.kind == "f" else a


def _maximum(a: Any, b: Any) -> Any:
    return a + b if a == 0 == b else np.maximum(a, b)


_FOLD: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "log1p", "expm1", "cbrt")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "abs", "pow", "atan2")},
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": _divide, "neg": np.negative},
    **{"max": np.maximum, "min": np.minimum, "lt": np.less, "le": np.less_equal},
    **{"maximum": _maximum, "minimum": lambda a, b: -_maximum(-a, -b)},
    **{"eq": np.equal, "ne": np.not_equal, "rem": _remainder},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
}
_COMMUTATIVE = {"add", "mul", "max", "min", "maximum", "minimum", "and", "or", "xor", "eq", "ne"}
_ON_BOOLEANS = {"add": "or", "mul": "and", "max": "or", "min": "and"}
# The slower kinds, for which -0 is less than +0.
_ORDERING_ZEROS = {"max": "maximum", "min": "minimum"}
# Whether the result depends on the sign of a zero in the first operand, and in the second.
_SEES_SIGNS = {"div": (False, True), "atan2": (True, True), "pow": (True, False)}
_COMPARISONS = {"lt", "le", "eq", "ne"}
# These may give an ordinary result for a NaN operand, so a taint cannot ride through them.
_ABSORB_NAN = {*_COMPARISONS, "pow"}
# These are never finite when an operand is not, so testing the result tests the operands too.
_KEEP_INFINITY = {"add", "sub", "mul", "neg", "abs", "sqrt", "sin", "cos", "log"}


class Scalar:
    """A symbolic value: `node`, or NaN if any suspect in `taint` is not finite."""

    __slots__ = ("node", "sign", "taint")

    def __init__(self, node: Node, taint: int, sign: signs.Sign = None) -> None:
        self.node, self.taint, self.sign = node, taint, sign

    @property
    def known(self) -> Any:
        """The value if it is a constant, else None."""
        return None if self.taint or self.sign else self.node.constant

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

    __slots__ = ("args", "constant", "dtype", "graph", "id", "never_minus_zero", "op", "source")

    def __init__(self, graph: Graph, op: str, args: tuple[Node, ...], dtype: np.dtype) -> None:
        self.node, self.taint, self.sign = self, 0, None
        self.never_minus_zero = signs.is_never_minus_zero(op, args)
        self.graph, self.op, self.args, self.dtype = graph, op, args, dtype
        self.constant: Any = None
        self.source = (-1, -1)
        self.id = len(graph.nodes)
        if self.id > MAX_NODES:
            raise Unsupported(f"the step unrolls to more than {MAX_NODES:,} operations")
        graph.nodes.append(self)


def _marked(value: Scalar, taint: int, sign: signs.Sign = None) -> Scalar:
    if not (taint or sign):
        return value
    return Scalar(value.node, value.taint | taint if value.taint else taint, sign)


def _signed(value: Scalar) -> Scalar:
    return _marked(signs.exact(value), value.taint)


class Graph:
    """Builds nodes, in an order in which they can run."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        # While this is set, the caller vouches for its NaNs, and zeros may have either sign.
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
        # An integer wraps round, as in XLA.
        value = np.asarray(value).astype(dtype)[()] if dtype.kind in "iu" else dtype.type(value)
        key = (dtype, value.tobytes())
        if key not in self._shared:
            self._shared[key] = Node(self, "constant", (), dtype)
            self._shared[key].constant = value
            self._shared[key].never_minus_zero = bool(value != 0 or not np.signbit(value))
        return self._shared[key]

    def apply(self, op: str, a: Scalar, b: Scalar | None = None) -> Scalar:
        """A unary or binary operation, whose result has the operands' dtype or is a boolean."""
        if b is None:
            result = self._unary(op, a.node)
            sign = None if self.zeros_absorb else signs.of_unary(op, a, result)
            return _marked(result, a.taint, sign)
        if a.node.dtype == BOOL:
            op = _ON_BOOLEANS.get(op, op)
        if self.zeros_absorb or a.node.dtype.kind != "f":
            return self._binary(op, a.node, b.node)
        op = _ORDERING_ZEROS.get(op, op)
        if op in _SEES_SIGNS:
            a, b = (
                _signed(x) if sees else x for x, sees in zip((a, b), _SEES_SIGNS[op], strict=True)
            )
        if op in _ABSORB_NAN:
            return self._binary(op, self.settle(a), self.settle(b))
        taint = a.taint | b.taint if a.taint and b.taint else a.taint or b.taint
        folded = self._binary(op, a.node, b.node)
        sign = None if op == "atan2" else signs.of_binary(op, a, b, folded.node)
        return _marked(folded, taint, sign)

    def convert(self, value: Scalar, dtype: np.dtype) -> Scalar:
        if value.node.dtype == dtype:
            return value
        if dtype == BOOL:
            return value.apply("ne", 0)
        if dtype.kind != "f":
            return self._convert(self.settle(value), dtype)
        twin = signs.Twin(lambda x: self._convert(x, dtype), (value,)) if value.sign else None
        return _marked(self._convert(value.node, dtype), value.taint, twin)

    def bitcast(self, value: Scalar, dtype: np.dtype) -> Scalar:
        return self.node("bitcast", (self.exactly(value),), dtype)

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
        return _marked(chosen, taint, signs.of_select(condition, if_true, if_false, chosen))

    def settle(self, value: Scalar) -> Node:
        """A node that computes `value` with its taint. A zero may have the wrong sign."""
        if not value.taint:
            return value.node
        node, poison = value.node, self._poison(value.taint, value.node.dtype)
        if node.constant == 0 and node.never_minus_zero:
            return poison
        # Taking +0 away keeps the sign of a zero, where adding it would not.
        return self.node("sub", (node, poison), node.dtype)

    def exactly(self, value: Scalar) -> Node:
        """A node that computes `value` in full."""
        return self.settle(_signed(value))

    def _convert(self, node: Node, dtype: np.dtype) -> Node:
        saturates = node.dtype.kind == "f" and dtype.kind != "f"
        if node.constant is not None and not (saturates and not 0 <= node.constant < 128):
            return self.literal(node.constant.astype(dtype), dtype)
        return self.node("convert", (node,), dtype)

    def node(self, op: str, args: tuple[Node, ...], dtype: np.dtype) -> Node:
        """The operation as it is, with nothing folded."""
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
        if if_true is if_false or (
            self.zeros_absorb and if_true.constant == 0 == if_false.constant
        ):
            return if_true
        if if_true.dtype == BOOL and if_true.constant and if_false.constant == 0:
            return condition
        return self.node("select", (condition, if_true, if_false), if_true.dtype)

    def _unary(self, op: str, a: Node) -> Node:
        if a.constant is not None and op in _FOLD:
            return self.literal(_FOLD[op](a.constant), a.dtype)
        if op == a.op and op in ("neg", "not"):
            return a.args[0]
        return self.node(op, (a,), a.dtype)

    def _binary(self, op: str, a: Node, b: Node) -> Scalar:
        dtype = BOOL if op in _COMPARISONS else a.dtype
        if a.constant is not None and b.constant is not None and op in _FOLD:
            return self.literal(_FOLD[op](a.constant, b.constant), dtype)
        if op in _COMMUTATIVE and (a.constant is not None, a.id) > (b.constant is not None, b.id):
            a, b = b, a
        simpler = self._simplify(op, a, b)
        return self.node(op, (a, b), dtype) if simpler is None else simpler

    def _simplify(self, op: str, a: Node, b: Node) -> Scalar | None:
        """Algebraic identities. A commutative operation has its constant on the right."""
        constant = b.constant
        if op in ("add", "sub"):
            if constant is not None and constant == 0:
                return a
            if op == "sub" and a.constant == 0:
                return self._unary("neg", b)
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
                    return a if constant == 1 else self._unary("neg", a)
                if op == "div" and abs(np.frexp(constant)[0]) == 0.5:
                    return self._binary("mul", a, self.literal(1 / constant, a.dtype))
            if a.constant == 0:
                return self._times_zero(self._binary("div", self.literal(1, b.dtype), b).node)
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
            poison = self.node("poison", (suspect, poison), dtype)
        built[taint] = (tested | taint, poison)
        return poison
