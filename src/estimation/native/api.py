"""The public functions of the compiled loop."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxprs_in_params
from jax.interpreters import partial_eval as pe

from . import lowering, meshes, transforms
from .graph import Unsupported
from .loop import Loop, loop_p
from .scalarize import SCOPE_PREFIX

Carry = TypeVar("Carry")
Result = TypeVar("Result")

lowering.register()
transforms.register()
# Part of jit's cache key, so a function compiled for one route is never reused for the other.
_route = jax.make_user_context("auto")
_LARGEST_BAKED_CONSTANT = 4096


def route(name: Literal["auto", "scan"]) -> AbstractContextManager[Any]:
    """A context in which loops are compiled where possible ("auto"), or left to `lax.scan`."""
    if name not in ("auto", "scan"):
        raise ValueError(f"the route must be 'auto' or 'scan', not {name!r}")
    return _route(name)


def is_allowed() -> bool:
    return _route.value != "scan" and not jax.config.jax_disable_jit


def zeros_absorb(absorb: bool) -> AbstractContextManager[Any]:
    """A context, inside a step, that says what a constant zero times NaN or infinity is.

    By default it is NaN, as in `lax.scan`. With `absorb` it may be zero, which makes sparse algebra
    much faster; use that for code which checks its own results. The innermost context decides.
    """
    return jax.named_scope(f"{SCOPE_PREFIX}{bool(absorb)}")


def scan(
    f: Callable[[Carry, Any], tuple[Carry, Any]],
    init: Carry,
    xs: Any = None,
    length: int | None = None,
    reverse: bool = False,
    unroll: int | bool = 1,
) -> tuple[Carry, Any]:
    """`lax.scan`, as one native function on the CPU. See `explain` for the route taken."""

    if meshes.shows_in_types(init, xs):
        return meshes.hidden(lambda init, xs: scan(f, init, xs, length, reverse, unroll), init, xs)

    def with_lax() -> tuple[Carry, Any]:
        return lax.scan(f, init, xs, length, reverse, unroll)

    carry, carry_tree = jax.tree.flatten(init)
    rows, row_tree = jax.tree.flatten(xs)
    lengths = {jnp.shape(x)[0] if jnp.ndim(x) else 0 for x in rows} | {length} - {None}
    # Mistakes go to lax.scan too, for its error messages.
    if not is_allowed() or len(lengths) != 1 or 0 in lengths:
        return with_lax()

    row_avals = [jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for a in (jax.typeof(x) for x in rows)]

    def trace(carry: list[Any]) -> tuple[Any, Any]:
        args = carry_tree.unflatten(carry), row_tree.unflatten(row_avals)
        return jax.make_jaxpr(f, return_shape=True)(*args)

    step, shapes = trace(carry)
    if not (isinstance(shapes, tuple | list) and len(shapes) == 2):
        return with_lax()
    if step.effects or jax.tree.structure(shapes[0]) != carry_tree:
        return with_lax()
    # A Python number in `init` takes the dtype that the step gives it.
    promoted = [
        jnp.asarray(x, jnp.result_type(x, new.dtype))
        if jax.typeof(x).weak_type and jax.typeof(x).dtype != new.dtype
        else x
        for x, new in zip(carry, step.out_avals, strict=False)
    ]
    if any(new is not old for new, old in zip(promoted, carry, strict=True)):
        carry, (step, shapes) = promoted, trace(promoted)
    carry_avals = step.in_avals[: len(carry)]
    for old, new in zip(carry_avals, step.out_avals, strict=False):
        if (old.shape, old.dtype) != (new.shape, new.dtype):
            return with_lax()

    # Concrete constants stay inside the step, where their zeros and ones fold away.
    passed = {
        i: value
        for i, value in enumerate(step.consts)
        if isinstance(value, jax.core.Tracer) or value.size > _LARGEST_BAKED_CONSTANT
    }

    def flat_step(consts: list[Any], carry: list[Any], row: list[Any]) -> list[Any]:
        given = dict(enumerate(step.consts)) | dict(zip(passed, consts, strict=True))
        return jax.core.eval_jaxpr(step.jaxpr, list(given.values()), *carry, *row)

    (steps,) = lengths
    loop = Loop(step, 0, 0, int(steps or 0), bool(reverse)).with_step(
        flat_step, [jax.typeof(value) for value in passed.values()], list(carry_avals), row_avals
    )
    run = functools.partial(meshes.hidden, functools.partial(transforms.run, loop))
    results = run(*passed.values(), *carry, *rows) if step.out_avals else []
    last, ys = jax.tree.structure(shapes).unflatten(results)
    return last, ys


def call(f: Callable[[], Result]) -> Result:
    """`f()`, compiled like a step: for many small operations that are not in a loop."""
    _, ys = scan(lambda _, __: (None, f()), None, length=1)
    return jax.tree.map(lambda y: jnp.squeeze(y, 0), ys)


def map(f: Callable[[Any], Result], xs: Any) -> Result:
    """`jax.vmap(f)(xs)`, with `f` compiled like a step and run in SIMD lanes and threads."""
    return jax.vmap(lambda x: call(lambda: f(x)))(xs)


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
    return list(_routes(pe.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0]))


def _routes(jaxpr: Any) -> Iterator[Route]:
    for eqn in jaxpr.eqns:
        if eqn.primitive is loop_p:
            loop = eqn.params["loop"]
            try:
                if jax.default_backend() != "cpu":
                    raise Unsupported(f"the default device is a {jax.default_backend()}")
                operations, lanes = lowering.plan(loop).operations, lowering.lane_count(loop)
            except Unsupported as cause:
                yield Route(False, str(cause), loop.length)
                yield from _routes(loop.step.jaxpr)
            else:
                reason = f"{operations:,} operations a step, in {lanes} lane{'s' * (lanes > 1)}"
                yield Route(True, reason, loop.length, operations, lanes)
        elif eqn.primitive.name == "scan":
            reason = "the step has side effects" if eqn.effects else "it was asked for"
            yield Route(False, reason, eqn.params["length"])
        for inner in jaxprs_in_params(eqn.params):
            yield from _routes(inner)
