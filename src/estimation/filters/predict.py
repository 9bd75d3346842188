"""Prediction ahead of the last measurement."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..core import loops
from ..core.data import Row, as_arrays
from ..core.factors import factorise
from ..core.manifolds import State, tangent_size
from ..core.model import Model
from ..core.readings import as_state
from ..core.results import Moments
from ..core.status import Status, checked, success
from ..core.system import SLOTS, System, check_row, keep_first, working_dtype
from ..core.trees import cast, compiled
from .base import Belief, Filter
from .kalman import Kalman
from .run import as_method


@compiled
def _predict(
    model: Model, start: Moments, dt: Array, u: PyTree, method: Kalman
) -> tuple[Moments, Status]:
    system = System(model, {}, working_dtype(start.cov))
    method, moving = cast(method, system.dtype), jnp.ones(len(dt), bool)

    def step(carry: tuple[Belief, Status], inputs: tuple[Row, Array]) -> tuple[tuple, Moments]:
        row, index = inputs
        moved = method._move(system, carry[0], row)
        belief = moved.with_noise()
        status = keep_first(carry[1], check_row(row, moved.noise, {}, belief), index)
        return (belief, status), Moments(belief.mean[0], belief.factor.dense())

    belief = Belief(
        (as_state(start.mean, system.dtype), {}), loops.call(lambda: factorise(start.cov))
    )
    rows = cast(Row(dt, {}, u, ~moving, moving), system.dtype)
    (_, status), ahead = loops.scan(step, (belief, success(SLOTS)), (rows, jnp.arange(len(dt))))
    return ahead, status


def predict(
    model: Model,
    mean: State,
    cov: Float[ArrayLike, "n n"],
    dt: Float[ArrayLike, " steps"],
    u: PyTree = None,
    *,
    method: Filter | str = "extended",
    throw: bool = True,
) -> Moments:
    """Run one estimate forward through the steps `dt`, with a row of `u` for each.

    Returns the mean and covariance after every step. `method` is "extended" or "unscented". A
    heavy-tailed transition counts as a Gaussian of the same scale.
    """
    method, size = as_method(method), tangent_size(mean)
    steps, cov = as_arrays((dt, cov), floating=True)
    if not isinstance(method, Kalman):
        raise ValueError("predict needs the extended or the unscented method")
    if steps.ndim != 1 or jnp.shape(cov) != (size, size):
        raise ValueError(
            f"predict needs a vector of steps and the estimate of one row, but dt has shape "
            f"{steps.shape}, the mean has {size} dimensions and cov has shape {jnp.shape(cov)}"
        )
    u = as_arrays(u)
    if any(x.shape[:1] != steps.shape for x in jax.tree.leaves(u)):
        raise ValueError(f"u needs one row for each of the {len(steps)} steps")
    ahead, status = _predict(model, Moments(mean, jnp.asarray(cov)), steps, u, method)
    return checked(ahead, status, throw)
