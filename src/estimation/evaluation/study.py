"""What a Monte Carlo study is, and one trial of it."""

import dataclasses
import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pydantic
from jaxtyping import Array, PRNGKeyArray

from ..core.status import Cause, EstimationError, never_throwing
from ..core.trees import suggestion
from .scores import standard_metrics

Condition = dict[str, bool | int | float | str]
RESERVED = ("trial", "estimator", "status")


class Trial(NamedTuple):
    """Everything about one trial: the draws, and each estimator's result and metrics."""

    truth: Any
    data: Any
    results: dict[str, Any]
    metrics: dict[str, dict[str, Any]]


def _names(function: Callable[..., Any], positional: int) -> list[str] | None:
    """The conditions that a function asks for, or None if it takes any."""
    parameters = list(inspect.signature(function).parameters.values())
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return None
    return [parameter.name for parameter in parameters[positional:]]


def call(function: Callable[..., Any], condition: Mapping[str, Any], *args: Any) -> Any:
    names = _names(function, len(args))
    return function(*args, **{k: v for k, v in condition.items() if names is None or k in names})


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """A simulator, the estimators to compare on its draws, and how to score them.

    Each function is also given, by keyword, the conditions that it names as arguments.

    Args:
        simulate: `simulate(key)` gives `(truth, data)`, as `est.simulate` does.
        estimators: `estimator(data)` gives a result, for each name.
        metrics: `metrics(result, truth)` gives a dict of numbers; or a dict of functions that each
            give one. The default is `standard_metrics`.
        conditions: the values to try for each name. Every combination is run, on the same keys.
            Floats are traced; any other value compiles again.
        bound: `bound()` gives the covariances of `cramer_rao_bound`, to show beside the RMSE.
        vectorised: whether the functions can run under `jit` and `vmap`. If not, they run one trial
            at a time, and may use NumPy.
    """

    simulate: Callable[..., tuple[Any, Any]]
    estimators: Mapping[str, Callable[..., Any]]
    _: dataclasses.KW_ONLY
    metrics: Callable[..., Mapping[str, Any]] | Mapping[str, Callable[..., Any]] = standard_metrics
    conditions: Mapping[str, Sequence[Any]] = dataclasses.field(default_factory=dict)
    bound: Callable[..., Any] | None = None
    vectorised: bool = True

    def __post_init__(self) -> None:
        if not (isinstance(self.estimators, Mapping) and self.estimators):
            raise ValueError('estimators must map names to functions, as in {"filter": function}')
        scorers = self.metrics.values() if isinstance(self.metrics, Mapping) else [self.metrics]
        asked = [
            _names(self.simulate, 1),
            *(_names(estimator, 1) for estimator in self.estimators.values()),
            *(_names(scorer, 2) for scorer in scorers),
        ]
        known = sorted({name for names in asked for name in names or ()})
        for name, values in self.conditions.items():
            if name in RESERVED or (None not in asked and name not in known):
                raise ValueError(
                    f"no function takes the condition {name!r}; {suggestion(name, known)}"
                )
            plain = np.ndim(values) == 1 and all(
                isinstance(_plain(v), int | float | str) for v in values
            )
            if not (plain and len(set(map(_plain, values))) == len(values) > 0):
                raise ValueError(
                    f"the condition {name!r} needs a list of distinct numbers or names"
                )

    def grid(self) -> list[Condition]:
        """Every combination of the conditions."""
        combinations = itertools.product(*self.conditions.values())
        return [dict(zip(self.conditions, map(_plain, c), strict=True)) for c in combinations]

    def replay(self, trial: int, *, seed: int = 0, condition: Condition | None = None) -> Trial:
        """Run one trial again, outside `jit`. A failure is in its result's `status`."""
        grid = self.grid()
        if condition is None and len(grid) > 1:
            raise ValueError(f"say which condition to replay, such as {grid[0]}")
        return self._run(trial_key(seed, trial), condition or grid[0])

    def _run(self, key: PRNGKeyArray, condition: Mapping[str, Any]) -> Trial:
        results: dict[str, Any] = {}
        metrics: dict[str, Any] = {}
        with never_throwing(self.vectorised):
            truth, data = call(self.simulate, condition, key)
            for name, estimator in self.estimators.items():
                try:
                    results[name] = call(estimator, condition, data)
                except EstimationError as error:
                    results[name], metrics[name] = error, {}
                else:
                    metrics[name] = self._score(results[name], truth, condition)
        return Trial(truth, data, results, metrics)

    def _score(self, result: Any, truth: Any, condition: Mapping[str, Any]) -> dict[str, Any]:
        if isinstance(self.metrics, Mapping):
            scores = {name: call(f, condition, result, truth) for name, f in self.metrics.items()}
        else:
            scores = call(self.metrics, condition, result, truth)
        if not isinstance(scores, Mapping):
            raise ValueError('metrics must give a dict of numbers, as in {"rmse": value}')
        for name, value in scores.items():
            if jnp.ndim(value):
                raise ValueError(
                    f"the metric {name!r} must be one number, not shape {jnp.shape(value)}"
                )
            if name in RESERVED or name in condition:
                raise ValueError(f"a metric cannot be called {name!r}: that column is taken")
        return dict(scores)


def _plain(value: Any) -> Any:
    return value.item() if hasattr(value, "item") else value


def trial_key(seed: Any, trial: Any) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.key(seed), trial)


def outcome(
    study: Study, key: PRNGKeyArray, condition: Mapping[str, Any]
) -> dict[str, dict[str, Array]]:
    """Each estimator's metrics, and under "status" the `Cause` of its failure."""
    trial, rows = study._run(key, condition), {}
    for name, metrics in trial.metrics.items():
        result = trial.results[name]
        raised = isinstance(result, EstimationError)
        status = getattr(result.result if raised else result, "status", None)
        code = getattr(status, "code", Cause.OK)
        usable = jnp.isfinite(jnp.array([*metrics.values(), 0.0])).all() & (not raised)
        rows[name] = metrics | {"status": jnp.where((code == 0) & ~usable, Cause.NOT_FINITE, code)}
    return rows


class StudyConfig(pydantic.BaseModel):
    """`study` names a function that takes `options` and returns a `Study`."""

    version: Literal[1] = 1
    study: str = pydantic.Field(pattern=r"^.+:\w+$")
    trials: pydantic.PositiveInt = 1000
    seed: pydantic.NonNegativeInt = 0
    options: dict[str, Any] = {}
    conditions: dict[str, list[Any]] = {}
