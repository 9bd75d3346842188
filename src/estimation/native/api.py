"""The public functions of the compiled loop.

Whatever needs LLVM or JAX's internals is imported only after the self-test has passed.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from . import health, meshes
from .graph import SCOPE_PREFIX

Carry = TypeVar("Carry")
Result = TypeVar("Result")

# Part of jit's cache key, so a function compiled for one route is never reused for the other.
_route = jax.make_user_context("auto")


def route(name: Literal["auto", "scan"]) -> AbstractContextManager[Any]:
    """A context in which loops are compiled where possible ("auto"), or left to `lax.scan`."""
    if name not in ("auto", "scan"):
        raise ValueError(f"the route must be 'auto' or 'scan', not {name!r}")
    return _route(name)


def obstacle() -> str:
    """Why loops are now left to `lax.scan`, or "" if they are not."""
    if _route.value == "scan" or jax.config.jax_disable_jit:
        return "it was asked for"
    return health.obstacle()


def is_allowed() -> bool:
    return not obstacle()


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
    steps: Any = lengths.pop()
    if jax.export.is_symbolic_dim(steps):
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

    try:
        from .binding import bind

        results = bind(step, carry, rows, int(steps), bool(reverse))
    except health.FallbackWarning:
        raise
    except Exception as error:
        failure = error
    else:
        last, ys = jax.tree.structure(shapes).unflatten(results)
        return last, ys
    # If the fault is the step's own, this raises it in JAX's words, and the loop is not to blame.
    result = with_lax()
    health.turn_off(failure, "JAX could not transform it")
    return result


def call(f: Callable[[], Result]) -> Result:
    """`f()`, compiled like a step: for many small operations that are not in a loop."""
    _, ys = scan(lambda _, __: (None, f()), None, length=1)
    return jax.tree.map(lambda y: jnp.squeeze(y, 0), ys)


def map(f: Callable[[Any], Result], xs: Any) -> Result:
    """`jax.vmap(f)(xs)`, with `f` compiled like a step and run in SIMD lanes and threads."""
    return jax.vmap(lambda x: call(lambda: f(x)))(xs)
