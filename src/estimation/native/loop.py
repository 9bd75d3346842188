"""The loop as a JAX primitive, and its meaning in terms of `lax.scan`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun

from .devices import with_plain_types

T = TypeVar("T")

loop_p = Primitive("native_loop")
loop_p.multiple_results = True


@dataclasses.dataclass(frozen=True)
class Loop:
    """A flat scan: `step` maps (constants, carry, rows) to (carry, rows).

    Every operand and result has one leading axis for each entry of `batch`. An operand that the
    members share has size 1 there.
    """

    step: ClosedJaxpr
    num_consts: int
    num_carry: int
    length: int
    reverse: bool
    batch: tuple[int, ...] = ()
    pruned: bool = False

    def __call__(self, *operands: Any) -> list[Any]:
        return loop_p.bind(*operands, loop=self)

    def call_step(self, *args: Any) -> list[Any]:
        return jaxpr_as_fun(self.step)(*args)

    def split_inputs(self, items: Sequence[T]) -> tuple[list[T], list[T], list[T]]:
        first, second = self.num_consts, self.num_consts + self.num_carry
        return list(items[:first]), list(items[first:second]), list(items[second:])

    def with_step(
        self,
        step: Callable[..., Sequence[Any]],
        consts: list[Any],
        carry: list[Any],
        rows: list[Any],
    ) -> "Loop":
        """A loop of the same extent, whose step takes three lists of the given abstract values."""
        traced = jax.make_jaxpr(step)(*jax.tree.map(shape_of, (consts, carry, rows)))
        given = (*self.step.jaxpr.constvars, *self.step.jaxpr.invars)
        if not all(var.aval.sharding.mesh.empty for var in given):
            traced = with_plain_types(traced)
        return dataclasses.replace(
            self, step=traced, num_consts=len(consts), num_carry=len(carry), pruned=False
        )


def shape_of(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)


@loop_p.def_abstract_eval
def result_types(*_: Any, loop: Loop) -> list[Any]:
    return [
        jax.core.ShapedArray(
            loop.batch + (loop.length,) * (i >= loop.num_carry) + aval.shape, aval.dtype
        )
        for i, aval in enumerate(loop.step.out_avals)
    ]


@loop_p.def_impl
def _run_eagerly(*operands: Any, loop: Loop) -> list[Any]:
    with jax.disable_jit(False):
        return jax.jit(lambda *operands: loop(*operands))(*operands)


def run_with_scan(*operands: Any, loop: Loop) -> list[Any]:
    """The fallback: the same loop, left to XLA."""
    if loop.batch:
        inner = functools.partial(
            run_with_scan, loop=dataclasses.replace(loop, batch=loop.batch[1:])
        )
        axes = [0 if operand.shape[0] == loop.batch[0] else None for operand in operands]
        members = [x if axis == 0 else x[0] for x, axis in zip(operands, axes, strict=True)]
        return jax.vmap(inner, in_axes=axes, axis_size=loop.batch[0])(*members)

    consts, first, rows = loop.split_inputs(operands)

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = loop.call_step(*consts, *carry, *row)
        return results[: loop.num_carry], results[loop.num_carry :]

    last, ys = lax.scan(step, first, rows, length=loop.length, reverse=loop.reverse)
    return last + ys
