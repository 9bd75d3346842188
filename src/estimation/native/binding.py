"""Make a traced step into a loop, with all of the loop's rules in place."""

import functools
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr

from . import lowering, meshes, transforms  # noqa: F401 (importing `lowering` registers it)
from .loop import Loop

_LARGEST_BAKED_CONSTANT = 4096


def bind(
    step: ClosedJaxpr, carry: list[Any], rows: list[Any], length: int, reverse: bool
) -> list[Any]:
    """The last carry and the stacked outputs, flat."""
    if not step.out_avals:
        return []
    # Concrete constants stay inside the step, where their zeros and ones fold away.
    passed = {
        i: value
        for i, value in enumerate(step.consts)
        if isinstance(value, jax.core.Tracer) or value.size > _LARGEST_BAKED_CONSTANT
    }

    def flat_step(consts: list[Any], carry: list[Any], row: list[Any]) -> list[Any]:
        given = dict(enumerate(step.consts)) | dict(zip(passed, consts, strict=True))
        return jax.core.eval_jaxpr(step.jaxpr, list(given.values()), *carry, *row)

    avals = list(step.in_avals)
    loop = Loop(step, 0, 0, length, reverse).with_step(
        flat_step, list(map(jax.typeof, passed.values())), avals[: len(carry)], avals[len(carry) :]
    )
    return meshes.hidden(functools.partial(transforms.run, loop), *passed.values(), *carry, *rows)
