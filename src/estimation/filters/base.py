"""The interface between the filters and the code that runs them."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..core.data import Row
from ..core.factors import Factor, gram
from ..core.manifolds import has_free_basis, plus, tangent_size, transport
from ..core.readings import Reading
from ..core.results import FilterResult, split_joint
from ..core.status import Status
from ..core.system import Joint, System
from .evidence import Clues

PerSensor = dict[str, Float[Array, " m"]]


class Filter(eqx.Module):
    """The base class of everything that `est.filter` takes as `method`."""

    # False for a step that holds loops of its own, which are then the ones to compile.
    _small_step: ClassVar[bool] = True
    # False for an update that learns only from the sensors' means.
    _sees_scales: ClassVar[bool] = True

    @abc.abstractmethod
    def _init(self, system: System, u: PyTree) -> Any:
        """The carry before the first row. `u` is an example of one row's input."""

    @abc.abstractmethod
    def _step(self, system: System, carry: Any, row: Row) -> tuple[Any, FilterResult, Clues]:
        """The next carry, and a result with this row's own log likelihood and status."""


class Belief(NamedTuple):
    mean: Joint
    factor: Factor


def recentred(mean: Joint, delta: Float[Array, " k"], factor: Factor) -> Belief:
    """The belief at `plus(mean, delta)`, from a covariance in the tangent basis of `mean`."""
    moved = plus(mean, delta)
    if not has_free_basis(mean):
        return Belief(moved, factor)
    return Belief(moved, gram((transport(mean, delta, moved) @ factor.lower).T, factor.diagonal))


def origin_belief(system: System) -> Belief:
    """The belief before the first row. A parameter without a prior is held at its value."""
    state, noise = system.origin()
    size = tangent_size(state[0])
    rows = jnp.pad(noise.factor.T, ((size, 0), (size, 0)))
    weights = jnp.pad(jnp.asarray(~system.flat(), system.dtype), (size, 0))
    if noise.diagonal:
        return Belief(state, Factor(jnp.eye(len(rows), dtype=rows.dtype), weights @ rows**2))
    return Belief(state, gram(rows, weights))


def row_result(
    state: Joint,
    cov: Float[Array, "k k"],
    log_likelihood: Float[Array, ""],
    status: Status,
    readings: dict[str, Reading],
    per_sensor: tuple[PerSensor, PerSensor, PerSensor],
    **extras: Any,
) -> FilterResult:
    """`per_sensor` is the innovations, the whitened innovations and the weights."""
    (mean, cov), (params, params_cov) = split_joint(state, cov)
    innovations, whitened, weights = (
        {name: reading.or_nan(values[name]) for name, reading in readings.items()}
        for values in per_sensor
    )
    return FilterResult(
        mean,
        cov,
        log_likelihood,
        status,
        innovations,
        whitened,
        weights,
        params,
        params_cov,
        **extras,
    )
