"""A function that is traced as if for one device, as one JAX primitive.

On a mesh, JAX types every value by how it is spread: inside `shard_map` by the axes along which it
varies, and outside by its explicit sharding. Each loop's carry and each branch's result must then
be annotated to match. Here that is done once, at the boundary, and the types inside are plain. All
operands are cast to vary alike, which reverse mode turns into the sum over devices. Every rule
answers with this primitive again, so no value with a plain type ever gets out.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
from jax import lax
from jax._src.config import _check_vma
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from .masks import is_inexact, merge, on_tracers, pick

Axes = frozenset[Hashable]
_NO_MESH = AbstractMesh((), ())

per_device_p = Primitive("per_device")
per_device_p.multiple_results = True


def are_tracked() -> bool:
    """Whether types now say along which manual axes a value varies."""
    return bool(_check_vma.value)


@contextlib.contextmanager
def _one_device() -> Iterator[None]:
    mesh = jax.sharding.get_abstract_mesh()
    with _check_vma(False), jax.sharding.use_abstract_mesh(mesh if mesh.manual_axes else _NO_MESH):
        yield


def _varying(aval: Any) -> Axes:
    return aval.mat.varying if hasattr(aval, "mat") else frozenset()


def _is_placed(aval: Any) -> bool:
    """Whether a type holds a sharding outside any `shard_map`."""
    mesh = aval.sharding.mesh if hasattr(aval, "sharding") else _NO_MESH
    return bool(mesh.explicit_axes and not mesh.manual_axes)


def _plain(aval: Any) -> Any:
    if _is_placed(aval):
        return aval.update(sharding=NamedSharding(_NO_MESH, PartitionSpec()))
    return (
        aval.update(manual_axis_type=aval.mat.update(varying=frozenset()))
        if _varying(aval)
        else aval
    )


def with_plain_types(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Remove what closures bring of the mesh into the types of a jaxpr, at any depth."""

    @functools.cache
    def variable(var: Var) -> Var:
        aval = _plain(var.aval)
        return var if aval is var.aval else type(var)(aval)

    def atoms(items: Sequence[Any]) -> list[Any]:
        return [item if isinstance(item, Literal) else variable(item) for item in items]

    @functools.cache
    def program(old: Jaxpr) -> Jaxpr:
        eqns = [
            eqn.replace(
                invars=atoms(eqn.invars),
                outvars=atoms(eqn.outvars),
                params={name: parameter(value) for name, value in eqn.params.items()},
            )
            for eqn in old.eqns
        ]
        ends = {name: atoms(getattr(old, name)) for name in ("constvars", "invars", "outvars")}
        return old.replace(eqns=eqns, **ends)

    @functools.cache
    def closed_program(old: ClosedJaxpr) -> ClosedJaxpr:
        return ClosedJaxpr(program(old.jaxpr), old.consts)

    def parameter(value: Any) -> Any:
        if isinstance(value, ClosedJaxpr):
            return closed_program(value)
        if isinstance(value, Jaxpr):
            return program(value)
        if isinstance(value, tuple) and any(isinstance(item, ClosedJaxpr) for item in value):
            return getattr(value, "_make", tuple)(map(parameter, value))
        return value

    return closed_program(closed)


def per_device(function: Callable[..., list[Any]], *operands: Any) -> list[Any]:
    """`function(*operands)`, whose results vary wherever any operand or closed-over value does."""
    with _one_device():
        closed = jax.make_jaxpr(function)(*(_plain(jax.typeof(x)) for x in operands))
        closed = with_plain_types(closed)
    jaxpr, operands = closed.jaxpr, (*closed.consts, *operands)
    jaxpr = jaxpr.replace(
        constvars=[],
        invars=[*jaxpr.constvars, *jaxpr.invars],
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    avals = list(map(jax.typeof, operands))
    mesh = next((a.sharding.mesh for a in avals if _is_placed(a)), jax.sharding.get_abstract_mesh())
    # A collective such as `axis_index` varies by itself, and names its axis in an effect.
    named = {getattr(effect, "name", None) for effect in jaxpr.effects}
    axes = frozenset(named & set(mesh.manual_axes)).union(*map(_varying, avals))
    alike = [
        lax.pcast(x, tuple(axes - _varying(aval)), to="varying") if axes else x
        for x, aval in zip(operands, avals, strict=True)
    ]
    return per_device_p.bind(*alike, jaxpr=jaxpr, mesh=mesh, axes=axes)


def _as_function(jaxpr: Jaxpr) -> Callable[..., list[Any]]:
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, ()))


@per_device_p.def_effectful_abstract_eval
def _result_types(*_: Any, jaxpr: Jaxpr, mesh: AbstractMesh, axes: Axes) -> tuple[list[Any], Any]:
    def on_mesh(aval: Any) -> Any:
        sharding = NamedSharding(mesh, aval.sharding.spec)
        return aval.update(sharding=sharding, manual_axis_type=aval.mat.update(varying=axes))

    return [on_mesh(var.aval) for var in jaxpr.outvars], jaxpr.effects


@per_device_p.def_impl
def _run_eagerly(*operands: Any, **params: Any) -> list[Any]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(per_device_p.bind, **params))(*operands)


def _lower(ctx: Any, *operands: Any, jaxpr: Jaxpr, **where: Any) -> Any:
    inner = ctx.replace(avals_in=[var.aval for var in jaxpr.invars])
    with _one_device():
        results = mlir.lower_fun(_as_function(jaxpr))(inner, *operands)
    ctx.set_tokens_out(inner.tokens_out)
    return results


def _batch(axis: Any, operands: Any, dims: Any, *, jaxpr: Jaxpr, **where: Any) -> Any:
    named = any(getattr(effect, "name", None) == axis.name for effect in jaxpr.effects)
    if all(dim is None for dim in dims) and not named:
        results = per_device_p.bind(*operands, jaxpr=jaxpr, **where)
        return results, [None] * len(results)
    batched = jax.vmap(_as_function(jaxpr), tuple(dims), axis_name=axis.name, axis_size=axis.size)
    results = per_device(batched, *operands)
    if axis.explicit_mesh_axis:
        sharding = NamedSharding(where["mesh"], PartitionSpec(axis.explicit_mesh_axis))
        results = jax.sharding.reshard(results, sharding)
    return results, [0] * len(results)


def _jvp(operands: Any, tangents: Any, *, jaxpr: Jaxpr, **where: Any) -> Any:
    moving = [type(dx) is not ad.Zero and is_inexact(dx) for dx in tangents]
    moved = [is_inexact(var.aval) for var in jaxpr.outvars]

    def linearize(*operands: Any) -> tuple[list[Any], Callable[..., list[Any]]]:
        def of_moving(*args: Any) -> tuple[list[Any], list[Any]]:
            results = _as_function(jaxpr)(*merge(operands, moving, args))
            return pick(results, moved), results

        _, linear, results = jax.linearize(of_moving, *pick(operands, moving), has_aux=True)
        return results, linear

    results, linear = on_tracers(per_device, linearize, *operands)
    d_results = on_tracers(per_device, lambda f, *dx: f(*dx), linear, *pick(tangents, moving))
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, merge(zeros, moved, d_results)


def _transpose(cotangents: Any, *operands: Any, jaxpr: Jaxpr, **where: Any) -> list[Any]:
    linear = list(map(ad.is_undefined_primal, operands))
    given = [type(ct) is not ad.Zero for ct in cotangents]
    if not any(given):
        return [None] * len(operands)

    def pull(known: list[Any], cotangents: list[Any]) -> Any:
        return jax.linear_transpose(
            lambda *args: pick(_as_function(jaxpr)(*merge(known, linear, args)), given),
            *(var.aval for var in pick(jaxpr.invars, linear)),
        )(cotangents)

    known = merge(operands, linear, [None] * sum(linear))
    pulled = on_tracers(per_device, pull, known, pick(cotangents, given))
    placed = [
        jax.sharding.reshard(ct, x.aval.sharding) if _is_placed(x.aval) else ct
        for ct, x in zip(pulled, pick(operands, linear), strict=True)
    ]
    return merge([None] * len(operands), linear, placed)


def _drop_unused(wanted: list[bool], *rest: Any) -> tuple[list[bool], JaxprEqn | None]:
    eqn = rest[-1]  # Newer versions of JAX pass another argument before it.
    with _one_device():
        jaxpr, used = pe.dce_jaxpr(eqn.params["jaxpr"], wanted)
    if not any(wanted) and not jaxpr.effects:
        return [False] * len(eqn.invars), None
    return used, eqn.replace(
        invars=pick(eqn.invars, used),
        outvars=pick(eqn.outvars, wanted),
        params=eqn.params | {"jaxpr": jaxpr},
        effects=jaxpr.effects,
    )


mlir.register_lowering(per_device_p, _lower)
batching.fancy_primitive_batchers[per_device_p] = _batch
ad.primitive_jvps[per_device_p] = _jvp
ad.primitive_transposes[per_device_p] = _transpose
pe.dce_rules[per_device_p] = _drop_unused
