"""Draw trajectories and measurements from a model."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..core import loops
from ..core.data import Data, Row, rows_of
from ..core.manifolds import State, elements, is_element, plus, tangent_size
from ..core.model import Constraint, Model
from ..core.noise import Noise
from ..core.readings import unpack
from ..core.status import Cause, Status, checked, flag, success
from ..core.system import (
    FIRST_SENSOR_SLOT,
    Joint,
    System,
    check_row,
    keep_first,
    slot_names,
    working_dtype,
)
from ..core.trees import cast, compiled, take
from ..core.trouble import INTEGER, Trouble, trouble_of


def _blank_unless(when: Array, measurement: State) -> State:
    tree, start, kept = jax.tree.structure(measurement, is_leaf=is_element), 0, []
    for element in elements(measurement):
        own = when[start : start + tangent_size(element)]
        start += len(own)
        own = own.all() if is_element(element) else own.reshape(element.shape)
        kept.append(jax.tree.map(lambda y, own=own: jnp.where(own, y, jnp.nan), element))
    return tree.unflatten(kept)


@compiled
def _simulate(
    model: Model, key: PRNGKeyArray, rows: Row
) -> tuple[State, dict[str, State], Status, Trouble]:
    system = System(model, {}, working_dtype(System(model, {}, working_dtype()).prior({})[0]))
    rows, origin = cast(rows, system.dtype), system.origin()[0]

    def sensors(state: Joint, u: PyTree) -> dict[str, tuple[State, Noise, Array]]:
        entries = system.entries(state, u).items()
        return {n: unpack(n, e, system.dtype) for n, e in entries if not isinstance(e, Constraint)}

    # Only the scale of a cost may depend on the state, so all draws can be made before the loop.
    def noises(row: Row) -> tuple[Noise, dict[str, Noise]]:
        by_sensor = {name: noise for name, (_, noise, _) in sensors(origin, row.u).items()}
        return system.transition(origin, row.u, row.dt)[1], by_sensor

    def draw(key: PRNGKeyArray, row: Row, normal: Array) -> tuple[Array, dict[str, Array]]:
        slots, tree = jax.tree.flatten(noises(row), is_leaf=lambda node: isinstance(node, Noise))
        draws, start = [], 0
        for i, noise in enumerate(slots):
            own = normal[start : start + len(noise.factor)]
            start += len(own)
            draws.append(noise.sample(jax.random.fold_in(key, i), own))
        return tree.unflatten(draws)

    move, measured = jax.eval_shape(noises, take(rows, 0))
    width = sum(len(noise.factor) for noise in (move, *measured.values()))
    normal_key, tail_key, prior_key = jax.random.split(key, 3)
    normal = jax.random.normal(normal_key, (len(rows.dt), width), system.dtype)
    moves, errors = jax.vmap(draw)(jax.random.split(tail_key, len(normal)), rows, normal)
    first = system.prior({})[1].sample(prior_key, normal[0, : moves.shape[1]])
    slots = slot_names(measured)

    def step(carry: tuple[Joint, Status], inputs: Any) -> tuple[tuple[Joint, Status], Any]:
        row, index, move, errors = inputs
        state, noise = system.advance(carry[0], jnp.where(row.first, first, move), row)
        status, y = check_row(row, noise, {}, state), {}
        for slot, (name, (prediction, noise, when)) in enumerate(
            sensors(state, row.u).items(), FIRST_SENSOR_SLOT
        ):
            y[name] = _blank_unless(when, plus(prediction, noise.factor @ errors[name]))
            status = flag(status, when.any() & ~noise.valid, Cause.INVALID_COST, slot)
        status = Status(status.code, status.row, status.slot, slots)
        return (state, keep_first(carry[1], status, index)), (state[0], y)

    inputs = (rows, jnp.arange(len(normal)), moves, errors)
    (_, status), (states, y) = loops.scan(step, (origin, success(slots)), inputs)
    integers = {(INTEGER, name): 0 for name in system.integer_parts(take(rows, 0))}
    return states, y, status, trouble_of(integers)


def simulate(
    model: Model, key: PRNGKeyArray, t: Any, u: PyTree = None, *, throw: bool = True
) -> tuple[State, Data]:
    """Draw one trajectory at the stamps `t`, and the data that it gives.

    Every sensor is measured at every stamp where its condition holds. Constraints do not act on
    the trajectory. With `throw=False`, a model that fails simply returns what it computed.
    """
    data = Data(t, {}, u)
    states, y, status, trouble = _simulate(model, key, rows_of(data))
    states, y = checked((states, y), status, throw, trouble=trouble)
    return states, eqx.tree_at(lambda data: data.y, data, y)
