"""Order a graph's live nodes: before the loop, in it, or in a branch that can be skipped."""

import collections
import dataclasses
import itertools

from .graph import Graph, Node

Guard = frozenset[tuple[Node, bool]]
_ALWAYS: Guard = frozenset()
_CHEAP = {"add", "sub", "mul", "neg", "abs", "select", "poison", "lt", "le", "eq", "ne", "and"}
_CHEAP |= {"or", "not", "xor", "max", "min", "maximum", "minimum", "convert", "bitcast"}
_MIN_BRANCH_COST = 30


@dataclasses.dataclass
class Block:
    """Nodes whose values are needed only when every condition of `guard` has the given value."""

    guard: Guard
    nodes: list[Node]


@dataclasses.dataclass
class Schedule:
    invariant: list[Node]
    blocks: list[Block]
    results: list[list[Node]]

    @property
    def operations(self) -> int:
        return sum(len(block.nodes) for block in self.blocks)


def _cost(node: Node) -> int:
    return 1 if node.op in _CHEAP else 8 if node.op in ("div", "sqrt") else _MIN_BRANCH_COST


def _guards(graph: Graph, results: list[list[Node]]) -> dict[Node, Guard]:
    """For each live node, the conditions that all of its uses have in common."""
    guards = {node: _ALWAYS for result in results for node in result}
    for node in reversed(graph.nodes):
        if node not in guards:
            continue
        guard = guards[node]
        if guard and any(condition.id >= node.id for condition, _ in guard):
            guard = guards[node] = frozenset(item for item in guard if item[0].id < node.id)
        for position, arg in enumerate(node.args):
            use = guard
            if node.op == "select" and position:
                use = guard | {(node.args[0], position == 1)}
            known = guards.get(arg, use)
            guards[arg] = use if known is use else known & use
    return guards


def _blocks(nodes: list[Node], guards: dict[Node, Guard], outer: Guard) -> list[Block]:
    """Split nodes into runs that share a condition, wherever skipping one pays for its branch."""

    def next_condition(node: Node) -> tuple[Node, bool] | None:
        return min(guards[node] - outer, key=lambda item: (item[0].id, item[1]), default=None)

    blocks: list[Block] = []
    for condition, group in itertools.groupby(nodes, next_condition):
        run = list(group)
        if condition is not None and sum(map(_cost, run)) >= _MIN_BRANCH_COST:
            blocks += _blocks(run, guards, outer | {condition})
        elif blocks and blocks[-1].guard == outer:
            blocks[-1].nodes += run
        else:
            blocks.append(Block(outer, run))
    return blocks


def _products_beside_sums(nodes: list[Node], uses: collections.Counter[Node]) -> list[Node]:
    """Delay a product until the one sum that uses it, so that they fuse and need no register."""
    products = {node for node in nodes if node.op == "mul" and uses[node] == 1}
    delayed = {arg for node in nodes if node.op in ("add", "sub") for arg in node.args} & products
    order: list[Node] = []
    for node in nodes:
        if node not in delayed:
            order += [*(arg for arg in node.args if arg in delayed), node]
    return order


def schedule(graph: Graph, results: list[list[Node]], num_consts: int) -> Schedule:
    guards = _guards(graph, results)
    invariant: dict[Node, None] = {}
    varying = []
    for node in graph.nodes:
        if node not in guards:
            continue
        if node.source[0] < num_consts and all(arg in invariant for arg in node.args):
            invariant[node] = None
        elif node.op != "input":
            varying.append(node)
    blocks = _blocks(varying, guards, _ALWAYS)
    uses = collections.Counter(arg for node in varying for arg in node.args)
    uses.update(node for result in results for node in result)
    for block in blocks:
        block.nodes = _products_beside_sums(block.nodes, uses)
    return Schedule(list(invariant), blocks, results)
