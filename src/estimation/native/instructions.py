"""LLVM text for one scalar operation, on plain values or on a vector with one lane per member."""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from .graph import Node

_FLOAT = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "neg": "fneg"}
_SAME_NAME = ("sqrt", "floor", "ceil", "rint", "round", "maximum", "minimum")
_INTRINSICS = {"abs": "fabs", **{name: name for name in _SAME_NAME}}
_FLOAT_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_SHIFTS = {"shift_left": "shl", "shift_right_logical": "lshr", "shift_right_arithmetic": "ashr"}


def element_type(dtype: np.dtype) -> str:
    return {"f": "float", "d": "double", "?": "i1"}.get(dtype.char, f"i{8 * dtype.itemsize}")


class Writer:
    """Collects the lines of one function and the declarations that they need."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.lines: list[str] = []
        self.declarations: dict[str, None] = {}

    def put(self, instruction: str) -> str:
        """Append an instruction, and return the name of its value."""
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def type(self, dtype: np.dtype) -> str:
        element = element_type(dtype)
        return element if self.lanes == 1 else f"<{self.lanes} x {element}>"

    def constant(self, value: Any, dtype: np.dtype) -> str:
        text = f"0x{struct.pack('>d', value).hex()}" if dtype.kind == "f" else str(int(value))
        return text if self.lanes == 1 else f"splat ({element_type(dtype)} {text})"

    def pack(self, values: Sequence[str], dtype: np.dtype) -> str:
        """One value from one element per lane."""
        if self.lanes == 1:
            return values[0]
        vector, kind, element = "poison", self.type(dtype), element_type(dtype)
        for lane, value in enumerate(values):
            vector = self.put(f"insertelement {kind} {vector}, {element} {value}, i32 {lane}")
        return vector

    def unpack(self, value: str, dtype: np.dtype) -> list[str]:
        if self.lanes == 1:
            return [value]
        kind = self.type(dtype)
        return [self.put(f"extractelement {kind} {value}, i32 {i}") for i in range(self.lanes)]

    def any_lane(self, condition: str) -> str:
        if self.lanes == 1:
            return condition
        bits = self.put(f"bitcast <{self.lanes} x i1> {condition} to i{self.lanes}")
        return self.put(f"icmp ne i{self.lanes} {bits}, 0")

    def operation(self, node: Node, args: Sequence[str]) -> str:
        source, kind = node.args[0].dtype, self.type(node.dtype)
        if node.op == "select":
            return self._select(*args, dtype=node.dtype)
        if node.op == "convert":
            return self._convert(args[0], source, node.dtype)
        if node.op == "bitcast":
            return self.put(f"bitcast {self.type(source)} {args[0]} to {kind}")
        if node.op == "poison":
            product = self._float("mul", source, args[0], self.constant(0, source))
            return self._float(
                "add", node.dtype, self._convert(product, source, node.dtype), args[1]
            )
        return (self._float if source.kind == "f" else self._integer)(node.op, source, *args)

    def _select(self, *args: str, dtype: np.dtype) -> str:
        kind, (condition, a, b) = self.type(dtype), args
        return self.put(f"select {self.type(np.dtype(bool))} {condition}, {kind} {a}, {kind} {b}")

    def _call(self, name: str, result: str, kind: str, *args: str) -> str:
        signature = ", ".join([kind] * len(args))
        self.declarations[f"declare {result} @{name}({signature}) nounwind memory(none)"] = None
        return self.put(f"call {result} @{name}({', '.join(f'{kind} {arg}' for arg in args)})")

    def _suffix(self, dtype: np.dtype) -> str:
        vector = f"v{self.lanes}" if self.lanes > 1 else ""
        return f"{vector}{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"

    def _convert(self, value: str, source: np.dtype, target: np.dtype) -> str:
        old, new = self.type(source), self.type(target)
        if old == new:
            return value
        if source.kind == "f" and target.kind != "f":
            name = f"llvm.fpto{'s' if target.kind == 'i' else 'u'}i.sat"
            return self._call(
                f"{name}.{self._suffix(target)}.{self._suffix(source)}", new, old, value
            )
        narrows = target.itemsize < source.itemsize
        if source.kind == "f":
            cast = "fptrunc" if narrows else "fpext"
        elif target.kind == "f":
            cast = "sitofp" if source.kind == "i" else "uitofp"
        else:
            cast = "trunc" if narrows else "sext" if source.kind == "i" else "zext"
        return self.put(f"{cast} {old} {value} to {new}")

    def _float(self, op: str, dtype: np.dtype, *args: str) -> str:
        kind, operands = self.type(dtype), ", ".join(args)
        if op in _FLOAT:
            return self.put(f"{_FLOAT[op]} contract {kind} {operands}")
        if op in _FLOAT_COMPARISONS:
            return self.put(f"fcmp {_FLOAT_COMPARISONS[op]} {kind} {operands}")
        if op in _INTRINSICS:
            return self._call(f"llvm.{_INTRINSICS[op]}.{self._suffix(dtype)}", kind, kind, *args)
        if op in ("max", "min"):
            a, b = args
            wins = self.put(f"fcmp {'ogt' if op == 'max' else 'olt'} {kind} {a}, {b}")
            is_nan = self.put(f"fcmp uno {kind} {a}, {a}")
            return self._select(is_nan, a, self._select(wins, a, b, dtype=dtype), dtype=dtype)
        # Everything else is in the C library, which Python itself has loaded.
        name = ("fmod" if op == "rem" else op) + ("f" if dtype.itemsize == 4 else "")
        element = element_type(dtype)
        lanes = zip(*(self.unpack(arg, dtype) for arg in args), strict=True)
        return self.pack([self._call(name, element, element, *lane) for lane in lanes], dtype)

    def _integer(self, op: str, dtype: np.dtype, a: str, b: str = "") -> str:
        kind, sign = self.type(dtype), "s" if dtype.kind == "i" else "u"
        zero, one, ones = (self.constant(value, dtype) for value in (0, 1, -1))
        if op in ("add", "sub", "mul", "and", "or", "xor"):
            return self.put(f"{op} {kind} {a}, {b}")
        if op in ("eq", "ne", "lt", "le"):
            return self.put(f"icmp {sign * (op in ('lt', 'le'))}{op} {kind} {a}, {b}")
        if op == "neg":
            return self.put(f"sub {kind} {zero}, {a}")
        if op == "not":
            return self.put(f"xor {kind} {a}, {ones}")
        if op == "abs":
            return self._integer("max", dtype, a, self._integer("neg", dtype, a))
        if op in ("max", "min"):
            less = self._integer("lt", dtype, a, b)
            return self._select(less, *((b, a) if op == "max" else (a, b)), dtype=dtype)
        if op in _SHIFTS:
            last_bit = self.constant(8 * dtype.itemsize - 1, dtype)
            beyond = self.put(f"ashr {kind} {a}, {last_bit}") if _SHIFTS[op] == "ashr" else zero
            within = self.put(f"icmp ule {kind} {b}, {last_bit}")
            shifted = self.put(f"{_SHIFTS[op]} {kind} {a}, {b}")
            return self._select(within, shifted, beyond, dtype=dtype)
        # Division. The processor traps on x / 0 and on INT_MIN / -1, where XLA defines a result.
        assert op in ("div", "rem"), op
        by_zero = self._integer("eq", dtype, b, zero)
        divisor = self._select(by_zero, one, b, dtype=dtype)
        if sign == "s":
            flips = self._integer("eq", dtype, b, ones)
            a = self._select(flips, self._integer("neg", dtype, a), a, dtype=dtype)
            divisor = self._select(flips, one, divisor, dtype=dtype)
        result = self.put(f"{sign}{op} {kind} {a}, {divisor}")
        return self._select(by_zero, ones if op == "div" else a, result, dtype=dtype)
