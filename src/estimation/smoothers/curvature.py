"""The exact curvature of the cost, as products of its Hessian with a vector.

The unknowns are the coordinates in which the Gauss-Newton Hessian is the identity. The exact one is
then close to it, so conjugate gradients need few products, whatever the scales of the model. A
product is a pass each way, so it is linear in the length, and it runs the model itself, so a step
without noise stays exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .policy import Policy
from .problem import Costs, Penalty, Problem, Trajectory

Scalar = Float[Array, ""]
Vector = Float[Array, " unknowns"]
Draws = tuple[Float[Array, " p"], Float[Array, "time n"]]

_MAX_PRODUCTS = 50


def displaced(
    problem: Problem, at: Trajectory, policy: Policy, draws: Draws
) -> tuple[Trajectory, Costs]:
    """The trajectory at some standard normal coordinates of the Laplace posterior."""
    steps = policy.root.conditional.displace(draws[0]), policy.rows.displace(draws[1])
    return problem.passes.forward(problem, at, policy.rows.feedback, *steps)


def merit(costs: Costs, penalty: Penalty) -> Scalar:
    """What the iterations minimise: the cost, and the penalty of the hard constraints."""
    return costs.total() + penalty.terms(costs.violations).sum()


def has_second_derivatives(
    problem: Problem, at: Trajectory, feedback: Array, penalty: Penalty
) -> bool:
    """A model needs only forward derivatives, and one with a `while_loop` has no others."""
    try:
        steps = (at.root, at.noise)
        eqx.filter_eval_shape(problem.passes.curvature, problem, at, feedback, penalty, steps)
    except Exception:  # JAX has no one error for a missing rule.
        return False
    return True


class Descent(NamedTuple):
    """Where conjugate gradients stopped: along `step`, the model falls by slope t - bend t²/2.

    `solved` says that it is the minimum. `direction` was the last one tried, and `direction_bend`
    is the curvature along it.
    """

    step: Vector
    slope: Scalar
    bend: Scalar
    solved: Bool[Array, ""]
    direction: Vector
    direction_bend: Scalar


class _Iterate(NamedTuple):
    step: Vector
    residual: Vector
    direction: Vector
    direction_bend: Scalar
    residual_norm2: Scalar
    products: Int[Array, ""]
    at_edge: Bool[Array, ""]


def steihaug(
    multiply: Callable[[Vector], Vector],
    downhill: Vector,
    metric: Vector,
    radius: Scalar,
    preconditioner: Vector,
    accuracy: Scalar,
) -> Descent:
    """Minimise sᵀHs/2 - downhillᵀs for `metric @ s**2 <= radius**2` (Steihaug 1983).

    It ends at the edge, where negative curvature also leads, or once the residual has shrunk to the
    fraction `accuracy`.
    """

    def iterate(last: _Iterate) -> _Iterate:
        product = multiply(last.direction)
        bend = last.direction @ product
        along, across = metric @ last.direction**2, metric @ (last.step * last.direction)
        room = jnp.maximum(radius**2 - metric @ last.step**2, 0)
        to_edge = (jnp.sqrt(across**2 + along * room) - across) / along
        at_edge = ~(last.residual_norm2 < bend * to_edge)
        length = jnp.where(at_edge, to_edge, last.residual_norm2 / bend)
        residual = last.residual - length * product
        norm2 = residual @ (residual / preconditioner)
        turned = residual / preconditioner + norm2 / last.residual_norm2 * last.direction
        return _Iterate(
            step=last.step + length * last.direction,
            residual=residual,
            direction=jnp.where(at_edge, last.direction, turned),
            direction_bend=bend,
            residual_norm2=norm2,
            products=last.products + 1,
            at_edge=at_edge,
        )

    first = _Iterate(
        step=jnp.zeros_like(downhill),
        residual=downhill,
        direction=downhill / preconditioner,
        direction_bend=jnp.ones_like(radius),
        residual_norm2=downhill @ (downhill / preconditioner),
        products=jnp.int32(0),
        at_edge=jnp.array(False),
    )
    target = accuracy**2 * first.residual_norm2

    def going(last: _Iterate) -> Bool[Array, ""]:
        return ~last.at_edge & (last.residual_norm2 > target) & (last.products < _MAX_PRODUCTS)

    last = lax.while_loop(going, iterate, first)
    return Descent(
        step=last.step,
        slope=downhill @ last.step,
        bend=(downhill - last.residual) @ last.step,
        solved=~last.at_edge & (last.residual_norm2 <= target),
        direction=last.direction,
        direction_bend=last.direction_bend,
    )
