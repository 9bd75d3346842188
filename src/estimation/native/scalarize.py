"""Interpret a step's jaxpr over symbolic scalars, unrolling its calls, branches and inner loops."""

import contextlib
import functools
import gc
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from . import algebra, arrays, elementwise
from .arrays import Result, Symbols, each
from .graph import SCOPE_PREFIX, Graph, Node, Unsupported
from .loop import Loop
from .parameters import understood

MAX_ELEMENTS = 20_000
MAX_INNER_STEPS = 128
_SCOPE = re.compile(SCOPE_PREFIX + "(True|False)")
_ARRAY_RULES = arrays.RULES | algebra.RULES
_CALLS = {"jit", "closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call", "remat2"}


def scalarize(step: ClosedJaxpr) -> tuple[Graph, list[list[Node]]]:
    """The graph of a step, and the nodes that hold the elements of each of its results."""
    graph = Graph()
    inputs = []
    for operand, aval in enumerate(step.in_avals):
        dtype = _checked_dtype(aval)
        elements = [graph.input(operand, i, dtype) for i in range(math.prod(aval.shape))]
        inputs.append(np.array(elements, dtype=object).reshape(aval.shape))
    with np.errstate(all="ignore"), _collector_paused():
        results = _evaluate(graph, step, inputs)
        return graph, [[graph.exactly(value) for value in result.flat] for result in results]


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """A graph is many small, live objects; collecting among them would only double its cost."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _checked_dtype(aval: Any) -> np.dtype:
    dtype = getattr(aval, "dtype", None)
    if not isinstance(dtype, np.dtype) or not (dtype.kind in "biu" or dtype.char in "fd"):
        raise Unsupported(f"the step holds a value of type {aval}")
    if math.prod(aval.shape) > MAX_ELEMENTS:
        raise Unsupported(f"the step holds an array of shape {aval.shape}, too large to unroll")
    return dtype


def _evaluate(graph: Graph, closed: Any, args: Sequence[Symbols]) -> list[Symbols]:
    def constant(value: Any, aval: Any) -> Symbols:
        dtype = _checked_dtype(aval)
        return each(lambda element: graph.literal(element, dtype), np.asarray(value))

    def read(var: Any) -> Symbols:
        return constant(var.val, var.aval) if isinstance(var, Literal) else values[var]

    jaxpr = getattr(closed, "jaxpr", closed)
    constants = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
    values = {var: constant(value, var.aval) for var, value in constants}
    values.update(zip(jaxpr.invars, args, strict=True))
    outer = graph.zeros_absorb
    for eqn in jaxpr.eqns:
        scopes = _SCOPE.findall(str(eqn.source_info.name_stack))
        graph.zeros_absorb = scopes[-1] == "True" if scopes else outer
        results = _equation(graph, eqn, [read(var) for var in eqn.invars])
        if not eqn.primitive.multiple_results:
            results = [results]
        for var, result in zip(eqn.outvars, results, strict=True):
            values[var] = np.asarray(result, dtype=object)
    graph.zeros_absorb = outer
    return [read(var) for var in jaxpr.outvars]


def _equation(graph: Graph, eqn: JaxprEqn, args: list[Symbols]) -> Any:
    name, params = eqn.primitive.name, eqn.params
    avals: list[Any] = [var.aval for var in eqn.outvars]
    dtypes = [_checked_dtype(aval) for aval in avals]
    if not avals:
        return []
    # A call means its body, whatever it says of names, derivatives and memory.
    if name in _CALLS:
        return _evaluate(graph, params.get("call_jaxpr") or params["jaxpr"], args)
    if not (name in elementwise.RULES or name in _ARRAY_RULES or name in _CONTROL_FLOW):
        raise Unsupported(f"the step uses the primitive '{name}'")
    params = understood(name, params)
    adds = name in ("add", "add_any") and not graph.zeros_absorb
    if adds and (term := _beside_zeros(*args)) is not None:
        return np.broadcast_to(term, avals[0].shape)
    if name in elementwise.RULES:
        return each(functools.partial(elementwise.RULES[name], **params), *args)
    if name in _ARRAY_RULES:
        return _ARRAY_RULES[name](Result(graph, avals[0].shape, dtypes[0]), *args, **params)
    return _CONTROL_FLOW[name](graph, avals, args, **params)


def _beside_zeros(a: Symbols, b: Symbols) -> Symbols | None:
    """The other term, if one is all zeros. XLA drops that one, so a -0 in the other stays."""
    for zeros, other in ((b, a), (a, b)):
        if all(value.known == 0 for value in zeros.flat):
            return other
    return None


def _cond(graph: Graph, _: Any, args: list[Symbols], *, branches: Any, **params: Any) -> Any:
    index = args[0].item()
    if platforms := params.get("branches_platforms"):
        on_cpu = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
        return _evaluate(graph, branches[on_cpu], args[1:])
    if index.known is not None:
        return _evaluate(graph, branches[int(index.known)], args[1:])
    # The scheduler can skip a branch only if its condition comes before it.
    for number in range(len(branches) - 1):
        index.apply("eq", number)
    results = [_evaluate(graph, branch, args[1:]) for branch in branches]
    return [each(elementwise.choose, args[0], *cases) for cases in zip(*results, strict=True)]


def _while(graph: Graph, _: Any, args: list[Symbols], **params: Any) -> list[Symbols]:
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    carry = args[second:]
    for _ in range(MAX_INNER_STEPS + 1):
        (again,) = _evaluate(graph, params["cond_jaxpr"], args[:first] + carry)
        if again.size != 1 or again.item().known is None:
            raise Unsupported("the step holds a while loop whose length depends on the data")
        if not again.item().known:
            return carry
        carry = _evaluate(graph, params["body_jaxpr"], args[first:second] + carry)
    raise Unsupported(f"the step holds a loop of more than {MAX_INNER_STEPS} steps")


def _unroll(graph: Graph, loop: Loop, args: list[Symbols]) -> list[Symbols]:
    if loop.length > MAX_INNER_STEPS:
        raise Unsupported(f"the step holds a loop of more than {MAX_INNER_STEPS} steps")
    consts, carry, xs = loop.split_inputs(args)
    ys = [np.empty((loop.length, *y.shape), object) for y in loop.step.out_avals[loop.num_carry :]]
    for k in range(loop.length)[:: -1 if loop.reverse else 1]:
        results = _evaluate(graph, loop.step, [*consts, *carry, *(x[k, ...] for x in xs)])
        carry = results[: loop.num_carry]
        for y, row in zip(ys, results[loop.num_carry :], strict=True):
            y[k, ...] = row
    return carry + ys


def _scan(graph: Graph, avals: Any, args: list[Symbols], *, jaxpr: Any, **params: Any) -> Any:
    # JAX versions describe the operands' roles differently, but their ranks always tell.
    num_carry = sum(a.ndim == b.ndim for a, b in zip(avals, jaxpr.out_avals, strict=True))
    not_scanned = sum(a.ndim == b.ndim for a, b in zip(args, jaxpr.in_avals, strict=True))
    loop = Loop(jaxpr, not_scanned - num_carry, num_carry, params["length"], params["reverse"])
    return _unroll(graph, loop, args)


def _inner_loop(graph: Graph, avals: Any, args: list[Symbols], *, loop: Loop) -> list[Symbols]:
    results = [np.empty(aval.shape, object) for aval in avals]
    args = [np.broadcast_to(arg, loop.batch + arg.shape[len(loop.batch) :]) for arg in args]
    for member in np.ndindex(loop.batch):
        own = _unroll(graph, loop, [arg[(*member, ...)] for arg in args])
        for result, value in zip(results, own, strict=True):
            result[(*member, ...)] = value
    return results


def _linear_solve(graph: Graph, _: Any, args: list[Symbols], **params: Any) -> list[Symbols]:
    counts = params["const_lengths"]
    first = counts.matvec + counts.vecmat
    operands = args[first : first + counts.solve] + args[sum(counts) :]
    return _evaluate(graph, params["jaxprs"].solve, operands)


_CONTROL_FLOW: dict[str, Callable[..., Any]] = {
    "cond": _cond,
    "custom_linear_solve": _linear_solve,
    "native_loop": _inner_loop,
    "platform_index": lambda graph, avals, _, **__: graph.literal(0, avals[0].dtype),
    "scan": _scan,
    "while": _while,
}
