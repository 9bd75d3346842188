"""What the estimators return."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int, PyTree

from .manifolds import State, tangent_size
from .observability import Observability
from .status import Status
from .trouble import Trouble


class Moments(NamedTuple):
    """A state, and its covariance in the tangent space there."""

    mean: State
    cov: Float[Array, "... n n"]


class FilterResult(eqx.Module):
    """The estimate at every row, from the rows up to it; or at one row, from a streaming step.

    `innovations`, `whitened_innovations` and `weights` map each sensor to a vector per row, with
    NaN where it was not measured. The whitened ones are independent with unit variance if the
    model is right and Gaussian. A weight well below 1 marks an outlier.

    `params` and `params_cov` are empty without static parameters. `effective_sample_size` comes
    only from `Particle`, `lagged` from `FixedLag`, the members' `probabilities` and the leader's
    `fields` from `Bank`, and the learned `scales` from `Adaptive`; otherwise they are None.
    `extras` is for whatever a filter of your own reports.

    `trouble` holds the signs that the estimate is wrong although its `status` is ok. It is None
    for a streaming step that is not watched.
    """

    mean: State
    cov: Float[Array, "... n n"]
    log_likelihood: Float[Array, ""]
    status: Status
    innovations: dict[str, Float[Array, "... m"]]
    whitened_innovations: dict[str, Float[Array, "... m"]]
    weights: dict[str, Float[Array, "... m"]]
    params: dict[str, State]
    params_cov: Float[Array, "... p p"]
    effective_sample_size: Float[Array, "..."] | None = None
    lagged: Moments | None = None
    trouble: Trouble | None = None
    probabilities: Float[Array, "... members"] | None = None
    fields: dict[str, PyTree] | None = None
    scales: dict[str, Float[Array, "..."]] | None = None
    extras: dict[str, PyTree] | None = None


class SmoothResult(eqx.Module):
    """The most probable trajectory, or least-squares solution, with Laplace covariances.

    `residuals` (measurement minus prediction) and `weights` map each sensor to a vector per row,
    with NaN where it was not measured. `params` maps the static parameters' paths to their values;
    `params_cov` is their joint covariance, in the order of the sorted paths.

    `cost` is minus the log of the joint density, and `cost_history` its value at the start and
    after each iteration, the last repeated to the end. It starts at infinity unless the initial
    guess is a possible trajectory. `FixedLag` leaves these, `iterations` and `observability` None.
    Windows leave `cost_history` and `observability` None, and count the slowest one's iterations.

    `scales` holds any learned multipliers of the stated scales. `start_costs` has the cost that
    each of several starts reached, or infinity if it failed; the result is that of the least.
    With learned scales they are minus the log marginal likelihood, up to a constant.

    `trouble` holds the signs that the estimate is wrong although its `status` is ok.
    """

    mean: State
    cov: Float[Array, "... n n"]
    status: Status
    residuals: dict[str, Float[Array, "time m"]]
    weights: dict[str, Float[Array, "time m"]]
    params: dict[str, State]
    params_cov: Float[Array, "p p"]
    cost: Float[Array, ""] | None = None
    cost_history: Float[Array, " iterations"] | None = None
    iterations: Int[Array, ""] | None = None
    observability: Observability | None = None
    trouble: Trouble | None = None
    start_costs: Float[Array, " starts"] | None = None
    scales: dict[str, Float[Array, ""]] | None = None


def split_joint(
    state: tuple[State, dict[str, State]], cov: Float[Array, "k k"]
) -> tuple[Moments, Moments]:
    """The marginals of the state proper and of the static parameters."""
    size = tangent_size(state[0])
    return Moments(state[0], cov[:size, :size]), Moments(state[1], cov[size:, size:])
