"""Smoothing from several starts: the best optimum, and whether another one rivals it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..core.factors import epsilon, ratio
from ..core.manifolds import State, magnitude, minus
from ..core.readings import as_state
from ..core.results import SmoothResult
from ..core.system import Joint, System
from ..core.trees import cast, get_field, shapes, take
from ..core.trouble import AMBIGUOUS, NOWHERE, Findings
from .problem import Problem
from .starts import Beginning, as_trajectory, from_filter, from_guess

# Another optimum is a rival if the odds against it are below 20, and it lies this many standard
# deviations away.
_RIVAL_WITHIN, _RIVAL_BEYOND = math.log(20), 5.0


class Start(eqx.Module):
    """One place for `est.smooth` to begin.

    Attributes:
        states: a trajectory with one row per stamp; by default the extended filter's.
        fields: values for fields of the model, by dotted path. For a static parameter this is a
            first guess, and its prior stays where it is. Any other field takes the value.
    """

    states: State = None
    fields: Mapping[str, Any] = eqx.field(default_factory=dict, converter=dict)


def as_starts(starts: Sequence[Start]) -> list[Start]:
    starts = list(starts)
    if not starts or not all(isinstance(start, Start) for start in starts):
        raise TypeError("starts must be a list of at least one est.Start(states=..., fields=...)")
    return starts


class Guess(NamedTuple):
    """A `Start` in the shape that all of them share. `states` is a stand-in unless `guided`."""

    states: State
    guided: Bool[Array, ""] | None
    params: dict[str, State]
    fields: dict[str, Any]

    @classmethod
    def stacked(cls, problem: Problem, starts: list[Start]) -> "Guess":
        system = problem.system
        given = {
            i: as_trajectory(problem, start.states)
            for i, start in enumerate(starts)
            if start.states is not None
        }
        paths = sorted({path for start in starts for path in start.fields})

        def complete(i: int, start: Start) -> "Guess":
            values = {path: _value(system, path, start, i) for path in paths}
            return cls(
                states=given.get(i, next(iter(given.values()), None)),
                guided=jnp.array(i in given) if 0 < len(given) < len(starts) else None,
                params={path: value for path, value in values.items() if path in system.priors},
                fields={path: value for path, value in values.items() if path not in system.priors},
            )

        return jax.tree.map(lambda *x: jnp.stack(x), *map(complete, range(len(starts)), starts))

    def beginning(self, problem: Problem) -> Beginning:
        if self.states is None:
            return from_filter(problem, self.params)
        if self.guided is None:
            return from_guess(problem, self.states, self.params)
        return lax.cond(
            self.guided,
            lambda: from_guess(problem, self.states, self.params),
            lambda: from_filter(problem, self.params),
        )


def _value(system: System, path: str, start: Start, number: int) -> Any:
    own = get_field(system.model, path)
    value = start.fields.get(path, own)
    if not all(map(eqx.is_array_like, jax.tree.leaves((own, value)))):
        raise ValueError(f"starts can differ only in numbers, which the field {path!r} is not")
    if isinstance(own, jax.Array):
        value = as_state(jnp.asarray(value), own.dtype)
    if jax.tree.structure(value) != jax.tree.structure(own) or shapes(value) != shapes(own):
        raise ValueError(
            f"start {number} gives the field {path!r} shape {shapes(value)}, "
            f"but the model has shape {shapes(own)}"
        )
    return cast(value, system.dtype)


def rivals(result: SmoothResult, ends: Joint, costs: Float[Array, " starts"]) -> Findings:
    """The starts that ended far from the best and fit about as well, and where they differ most."""
    best = take(ends, jnp.argmin(costs))
    by_row = jnp.diagonal(result.cov, axis1=1, axis2=2)
    shared = jnp.broadcast_to(jnp.diag(result.params_cov), (len(by_row), len(result.params_cov)))
    variances = jnp.concatenate([by_row, shared], axis=1)
    # What a hard constraint pins differs by rounding alone.
    variances += epsilon(variances) * jax.vmap(magnitude)(best) ** 2
    findings = {}
    for i, cost in enumerate(costs):
        distances2 = ratio(jax.vmap(minus)(take(ends, i), best) ** 2, variances).max(axis=1)
        rival = (cost - costs.min() < _RIVAL_WITHIN) & (distances2.max() > _RIVAL_BEYOND**2)
        findings[AMBIGUOUS, f"start {i}"] = jnp.where(rival, jnp.argmax(distances2), NOWHERE)
    return findings
