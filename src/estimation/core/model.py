"""What a user writes: a state-space model."""

import abc
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from .costs import Cost, Gaussian
from .manifolds import State


class Model(eqx.Module):
    """A state-space model. It is an equinox Module, so its fields are its parameters.

    A state is any pytree of arrays, jaxlie groups and `Manifold` elements. Wherever a method
    returns a cost, it may instead return a pytree with one cost for each part of the value.
    """

    @abc.abstractmethod
    def initial(self) -> tuple[State, PyTree[Cost]]:
        """The prior's centre and cost at `t[0]`, before `y[0]`."""

    @abc.abstractmethod
    def transition(self, x: Any, u: Any, dt: Float[Array, ""]) -> tuple[State, PyTree[Cost]]:
        """The state at `t[k]` from the state at `t[k-1]` and `u[k]`, and the cost of its noise."""

    @abc.abstractmethod
    def observe(self, x: Any, u: Any) -> dict[str, Any]:
        """For each sensor `(prediction, cost)` or `(prediction, cost, when)`, or a `Constraint`.

        A measurement counts only where the boolean `when` is true. A sensor that the data lack
        is left out.
        """


class Constraint(eqx.Module):
    """An entry of `Model.observe` that needs no data: `residual` is zero wherever `when` is true.

    It is hard by default, and soft with a cost of non-zero scale.
    """

    residual: Any
    cost: Any = eqx.field(default_factory=lambda: Gaussian(0.0))
    when: Any = True
