"""LLVM text for the function that runs one block of lanes through the whole loop.

The length and the batch sizes arrive at run time, in the first operand, so that one kernel serves
recordings of any length: see `SIZES`.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .graph import BOOL, Node
from .handler import DATA, OPERANDS, RESULTS, SIZES
from .instructions import Writer, element_type
from .loop import Loop
from .schedule import Block, Schedule


def emit(loop: Loop, plan: Schedule, varies: Sequence[tuple[bool, ...]], lanes: int) -> str:
    """`varies` says, for each operand, along which batch axes it differs between members."""
    return _Kernel(loop, plan, varies, lanes).text()


class _Kernel:
    def __init__(
        self, loop: Loop, plan: Schedule, varies: Sequence[tuple[bool, ...]], lanes: int
    ) -> None:
        self.loop, self.plan, self.varies = loop, plan, varies
        self.out = Writer(lanes)
        self.put = self.out.put
        self.names: dict[Node, str] = {}
        self.carry: dict[tuple[int, int], str] = {}
        self.label = "entry"
        self.last_block = {
            arg: i
            for i, block in enumerate(plan.blocks)
            for node in block.nodes
            for arg in node.args
        }
        self.last_block |= {node: len(plan.blocks) for result in plan.results for node in result}

    def text(self) -> str:
        loop, lines = self.loop, self.out.lines
        self._locate_buffers()
        for node in self.plan.invariant:
            self._compute(node)
        new_carry = [node for result in self.plan.results[: loop.num_carry] for node in result]
        places = [
            (loop.num_consts + i, element)
            for i, result in enumerate(self.plan.results[: loop.num_carry])
            for element in range(len(result))
        ]
        first = [self._load(at, node.dtype) for at, node in zip(places, new_carry, strict=True)]

        self._jump("step")
        self.carry = {place: f"%carry{i}" for i, place in enumerate(places)}
        phis_at = len(lines)
        lines.append("")
        row = self.put(f"sub i64 {self.last_row}, %count") if loop.reverse else "%count"
        for i in range(loop.num_consts + loop.num_carry, len(self.operands)):
            self.operands[i] = self._advance(self.operands[i], row, loop.step.in_avals[i])
        for number, block in enumerate(self.plan.blocks):
            self._block(number, block)
        for i in range(loop.num_carry, len(self.results)):
            pointers = self._advance(self.results[i], row, loop.step.out_avals[i])
            self._store(pointers, self.plan.results[i])
        phis = [f"%count = phi i64 [0, %entry], [%next, %{self.label}]"]
        for name, start, node in zip(self.carry.values(), first, new_carry, strict=True):
            arms = f"[{start}, %entry], [{self._name(node)}, %{self.label}]"
            phis.append(f"{name} = phi {self.out.type(node.dtype)} {arms}")
        lines[phis_at] = "\n".join(phis)
        lines.append("%next = add i64 %count, 1")
        again = self.put(f"icmp ult i64 %count, {self.last_row}")
        lines += [f"br i1 {again}, label %step, label %done", "done:"]
        for i in range(loop.num_carry):
            self._store(self.results[i], self.plan.results[i])
        # Tuning for a particular processor adds a slow scheduling pass, and gains nothing.
        head = 'define internal void @run(ptr %frame, i64 %block) "tune-cpu"="generic" {\nentry:'
        return "\n".join([*self.out.declarations, head, *lines, "ret void\n}"])

    def _pointer_at(self, base: str, offset: int) -> str:
        return self.put(f"load ptr, ptr {self.put(f'getelementptr i8, ptr {base}, i64 {offset}')}")

    def _locate_buffers(self) -> None:
        """Point each lane at its own member's part of every operand and result."""
        loop, put = self.loop, self.put
        tables = {table: self._pointer_at("%frame", table) for table in (OPERANDS, RESULTS)}

        def data(table: int, i: int) -> str:
            return self._pointer_at(self._pointer_at(tables[table], 8 * i), DATA)

        def size(i: int) -> str:
            address = put(f"getelementptr i32, ptr {data(OPERANDS, 0)}, i64 {i}")
            return put(f"zext i32 {put(f'load i32, ptr {address}')} to i64")

        length, members = size(SIZES.index("length")), size(SIZES.index("members"))
        axes = [size(len(SIZES) + axis) for axis in range(len(loop.batch))]
        self.last_row = put(f"sub i64 {length}, 1")
        first_member, lane_members = put(f"mul i64 %block, {self.out.lanes}"), []
        for lane in range(self.out.lanes):
            # Spare lanes of the last block repeat its first member.
            member = put(f"add i64 {first_member}, {lane}")
            exists = put(f"icmp ult i64 {member}, {members}")
            lane_members.append(put(f"select i1 {exists}, i64 {member}, i64 {first_member}"))

        def position(member: str, varies: tuple[bool, ...]) -> str:
            total, stride = "0", "1"
            for extent, counted in zip(axes[::-1], varies[::-1], strict=True):
                if counted:
                    offset = put(f"mul i64 {put(f'urem i64 {member}, {extent}')}, {stride}")
                    total = put(f"add i64 {total}, {offset}")
                    stride = put(f"mul i64 {stride}, {extent}")
                member = put(f"udiv i64 {member}, {extent}")
            return total

        everywhere = (True,) * len(axes)
        positions = {(False,) * len(axes): ["0"], everywhere: lane_members}
        for pattern in self.varies:
            if pattern not in positions:
                positions[pattern] = [position(member, pattern) for member in lane_members]

        def locate(base: str, aval: Any, varies: tuple[bool, ...], scanned: bool) -> list[str]:
            rows = [put(f"mul i64 {at}, {length if scanned else 1}") for at in positions[varies]]
            return [self._advance([base], row, aval)[0] for row in rows]

        self.operands = [
            locate(data(OPERANDS, i + 1), aval, varies, i >= loop.num_consts + loop.num_carry)
            for i, (aval, varies) in enumerate(zip(loop.step.in_avals, self.varies, strict=True))
        ]
        self.results = [
            locate(data(RESULTS, i), aval, everywhere, i >= loop.num_carry)
            for i, aval in enumerate(loop.step.out_avals)
        ]

    def _advance(self, pointers: list[str], rows: str, aval: Any) -> list[str]:
        stride = math.prod(aval.shape) * aval.dtype.itemsize
        return [self.put(f"getelementptr [{stride} x i8], ptr {p}, i64 {rows}") for p in pointers]

    def _address(self, pointer: str, element: int, dtype: np.dtype) -> str:
        return self.put(f"getelementptr i8, ptr {pointer}, i64 {element * dtype.itemsize}")

    def _load(self, source: tuple[int, int], dtype: np.dtype) -> str:
        stored, values = "i8" if dtype == BOOL else element_type(dtype), []
        for pointer in self.operands[source[0]]:
            value = self.put(f"load {stored}, ptr {self._address(pointer, source[1], dtype)}")
            values.append(self.put(f"icmp ne i8 {value}, 0") if dtype == BOOL else value)
        return self.out.pack(values * (self.out.lanes // len(values)), dtype)

    def _store(self, pointers: list[str], nodes: list[Node]) -> None:
        for element, node in enumerate(nodes):
            stored = "i8" if node.dtype == BOOL else element_type(node.dtype)
            values = self.out.unpack(self._name(node), node.dtype)
            for pointer, value in zip(pointers, values, strict=True):
                if node.dtype == BOOL:
                    value = self.put(f"zext i1 {value} to i8")
                address = self._address(pointer, element, node.dtype)
                self.out.lines.append(f"store {stored} {value}, ptr {address}")

    def _name(self, node: Node) -> str:
        """The value of a node. Inputs are read at their first use, which spares registers."""
        if node not in self.names:
            self.names[node] = self.carry.get(node.source) or self._load(node.source, node.dtype)
        return self.names[node]

    def _compute(self, node: Node) -> None:
        if node.op == "constant":
            self.names[node] = self.out.constant(node.constant, node.dtype)
        elif node.op == "input":
            self.names[node] = self._load(node.source, node.dtype)
        else:
            self.names[node] = self.out.operation(node, [self._name(arg) for arg in node.args])

    def _jump(self, label: str, branch: str | None = None) -> None:
        self.out.lines += [branch or f"br label %{label}", f"{label}:"]
        self.label = label

    def _block(self, number: int, block: Block) -> None:
        if not block.guard:
            for node in block.nodes:
                self._compute(node)
            return
        truth, kind = self.out.constant(1, BOOL), self.out.type(BOOL)
        needed = truth
        for condition, wanted in sorted(block.guard, key=lambda item: (item[0].id, item[1])):
            holds = self._name(condition)
            holds = holds if wanted else self.put(f"xor {kind} {holds}, {truth}")
            needed = self.put(f"and {kind} {needed}, {holds}")
        needed = self.out.any_lane(needed)
        before, known = self.label, len(self.names)
        run, after = f"run{number}", f"after{number}"
        self._jump(run, f"br i1 {needed}, label %{run}, label %{after}")
        for node in block.nodes:
            self._compute(node)
        self._jump(after)
        # If the branch is skipped, a select discards its values; inputs are simply read again.
        for node, name in [self.names.popitem() for _ in range(len(self.names) - known)]:
            if node.op != "input" and self.last_block[node] > number:
                arms = f"[{name}, %{run}], [zeroinitializer, %{before}]"
                self.names[node] = self.put(f"phi {self.out.type(node.dtype)} {arms}")
