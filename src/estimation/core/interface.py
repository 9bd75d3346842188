"""What an estimator of your own may ask of a model."""

import abc
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .data import Row
from .manifolds import State
from .model import Model
from .results import Moments


class System(eqx.Module):
    """A model as a `Filter`'s hooks get it: checked, and in the `dtype` of the data.

    A state here is the pair of the model's own state and a dict of the static parameters. Move it
    with `est.plus` and `est.minus`. Every row is one move and one comparison: a recording's first
    move is a draw from the prior, and on padding nothing moves and nothing is measured.
    """

    model: eqx.AbstractVar[Model]
    dtype: eqx.AbstractVar[np.dtype]

    @abc.abstractmethod
    def start(self) -> Moments:
        """The state before the first row. Only the static parameters have a variance yet."""

    @abc.abstractmethod
    def predict(self, state: State, row: Row) -> Moments:
        """Where the row's move takes `state`, and the square of its noise's scale."""

    @abc.abstractmethod
    def compare(self, state: State, row: Row) -> Moments:
        """Measurement minus prediction, and the square of its noise's scale.

        The sensors are stacked in the order of their names. A component that was not measured has
        a residual of zero, whatever the state, and unit variance.
        """

    @abc.abstractmethod
    def log_likelihood(self, state: State, row: Row) -> Float[Array, ""]:
        """The log density of the row's measurements at `state`, under the costs as they are."""

    @abc.abstractmethod
    def with_fields(self, values: Mapping[str, Any]) -> Self:
        """With the model's fields at some dotted paths replaced."""

    @abc.abstractmethod
    def with_scales(self, multipliers: Mapping[str, ArrayLike]) -> Self:
        """With the noise of some sensors, or of "transition", multiplied.

        A multiplier is one positive number, or one for each component.
        """

    @abc.abstractmethod
    def widened(self, cov: Float[ArrayLike, "n n"]) -> Self:
        """With this covariance of the model's own state added to the noise of each step."""
