"""Say how each loop of a function runs."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax

from . import health
from .api import obstacle
from .graph import Unsupported


@dataclasses.dataclass(frozen=True)
class Route:
    """How one loop runs. `operations` counts the scalar operations of a compiled step."""

    compiled: bool
    reason: str
    length: int
    operations: int = 0
    lanes: int = 1

    def __str__(self) -> str:
        return f"{'compiled' if self.compiled else 'lax.scan'}, {self.length} steps: {self.reason}"


def explain(function: Callable[..., Any], *args: Any, **kwargs: Any) -> list[Route]:
    """The route of every loop in `function(*args, **kwargs)`, which is traced but not run."""
    leaves, tree = jax.tree.flatten((args, kwargs))
    arrays = {i: leaf for i, leaf in enumerate(leaves) if hasattr(leaf, "dtype")}

    def call(arrays: dict[int, Any]) -> list[Any]:
        args, kwargs = tree.unflatten(arrays.get(i, leaf) for i, leaf in enumerate(leaves))
        return [x for x in jax.tree.leaves(function(*args, **kwargs)) if hasattr(x, "dtype")]

    jaxpr = jax.make_jaxpr(call)(arrays).jaxpr
    # If JAX has moved this, the self-test has failed, and a dead loop in the list does no harm.
    with contextlib.suppress(ImportError, AttributeError, TypeError):
        from jax.interpreters.partial_eval import dce_jaxpr

        jaxpr, _ = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
    return list(_routes(jaxpr))


def _route(loop: Any) -> Route:
    from . import lowering

    if jax.default_backend() != "cpu":
        return Route(False, f"the default device is a {jax.default_backend()}", loop.length)
    if cause := health.obstacle():
        return Route(False, cause, loop.length)
    try:
        operations, lanes = lowering.plan(loop).operations, lowering.lane_count(loop)
    except Unsupported as error:
        return Route(False, str(error), loop.length)
    reason = f"{operations:,} operations a step, in {lanes} lane{'s' * (lanes > 1)}"
    return Route(True, reason, loop.length, operations, lanes)


def _routes(jaxpr: Any) -> Iterator[Route]:
    for eqn in jaxpr.eqns:
        if eqn.primitive.name == "native_loop":
            route = _route(eqn.params["loop"])
            yield route
            if not route.compiled:
                yield from _routes(eqn.params["loop"].step.jaxpr)
        elif eqn.primitive.name == "scan":
            reason = "the step has side effects" if eqn.effects else "it was asked for"
            yield Route(False, obstacle() or reason, eqn.params["length"])
        for value in eqn.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                if hasattr(inner, "eqns"):
                    yield from _routes(inner)
