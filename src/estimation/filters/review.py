"""The trouble of an estimate that was found all at once: a trajectory, or static parameters."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core import loops
from ..core.data import Row
from ..core.manifolds import State, tangent_names
from ..core.system import System
from ..core.trees import cast, stop_gradient, take
from ..core.trouble import NOWHERE, ROUNDED, Findings, Trouble, trouble_of
from .extended import Extended
from .rejection import Rejection
from .rounding import blurs_a_sensor, epsilons, is_coarse, is_unresolved, rounding_std
from .run import watched_sweep
from .watch import Watch, epsilons_of


def review_trajectory(
    system: System, given: Row, states: State, params: dict[str, State]
) -> Findings:
    """`given` are the rows in their own dtypes."""
    system, rows = stop_gradient((system, cast(given, system.dtype)))
    precisions = epsilons_of(given, system)
    watch = Watch.start(system, take(rows, 0), precisions, rejection=False, blind_spots=False)
    if watch.checks:
        # Rounding errors add up for as long as the estimate remembers, which a filter tells.
        watch = watched_sweep(system, Extended(), rows, watch, precisions)[1]
    rejections = _rejections(system, rows, *stop_gradient((states, params)))
    return {**watch.findings(), **rejections}


def _rejections(system: System, rows: Row, states: State, params: dict[str, State]) -> Findings:
    like = jax.eval_shape(lambda: system.observe((take(states, 0), params), take(rows, 0)))
    if (start := Rejection.start(like, live=False)) is None:
        return {}

    def visit(check: Rejection, inputs: tuple[Row, Array, State]) -> tuple[Rejection, None]:
        row, index, state = inputs
        readings = system.observe((state, params), row)
        whitened = {name: reading.whitened() for name, reading in readings.items()}
        weights = {name: r.noise.weights(whitened[name] ** 2) for name, r in readings.items()}
        return check.after(row, index, readings, whitened, weights), None

    indices = jnp.arange(len(rows.dt), dtype=jnp.int32)
    return loops.scan(visit, start, (rows, indices, states))[0].findings()


def review_parameters(
    system: System, given: Row, params: dict[str, State], cov: Float[Array, "p p"]
) -> Trouble:
    """For a model with an empty state and one parameter, whose inputs are the samples."""
    system, rows, params, cov = stop_gradient((system, cast(given, system.dtype), params, cov))
    state, precisions = (system.prior({})[0], params), epsilons(given.u, system.dtype)
    if system.dtype == np.float64 and not is_coarse(precisions):
        return trouble_of({})

    def visit(row: Row) -> tuple[Array, Array]:
        hard = [reading.hard.any() for reading in system.observe(state, row).values()]
        blurred = is_coarse(precisions) and blurs_a_sensor(system, state, row, precisions)
        return jnp.asarray(blurred), jnp.stack(hard).any()

    blurred, hard = loops.map(visit, rows)
    rounding = rounding_std(params, epsilons(params, system.dtype)) ** 2
    # What a hard constraint pins has a variance made of rounding errors.
    unresolved = is_unresolved(rounding, jnp.diag(cov)) & ~hard.any()
    findings = {(ROUNDED, "the data"): jnp.where(blurred.any(), jnp.argmax(blurred), NOWHERE)}
    for i, name in enumerate(tangent_names(*params.values())):
        findings[ROUNDED, name] = jnp.where(unresolved[i], 0, NOWHERE)
    return trouble_of(findings)
