"""A loss over many examples and its gradient, from one compiled function."""

import math
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..core.status import EstimationError
from ..core.trees import compiled, is_floating
from .batches import Batch, Examples
from .fields import Space

Loss = Callable[[Any, Any], Float[Array, "..."]]
# Enough to fill the SIMD lanes of a few threads, while a gradient's memory stays bounded.
_WIDEST_BATCH = 16


@compiled
def _losses(offsets: Any, space: Space, loss: Loss, batch: Batch) -> tuple[Array, Array]:
    def one(offsets: Array, arrays: PyTree, real: dict[int, Array]) -> Array:
        value = loss(space.at(offsets), eqx.combine(arrays, batch.constants))
        if not is_floating(value):
            raise TypeError(f"the loss must return a float, or one for each row, not {value!r:.80}")
        value = jnp.asarray(value)
        if not value.ndim or not real:
            return value.mean()
        if len(value) not in real:
            raise ValueError(
                f"the loss must return one number, or a value for each of the {max(real)} rows, "
                f"but has shape {value.shape}"
            )
        return value.reshape(len(value), -1).mean(where=real[len(value)][:, None])

    return jax.vmap(jax.value_and_grad(one), (None, 0, 0))(offsets, batch.arrays, batch.real)


class Evaluation(NamedTuple):
    """The loss and gradient of each example, or the message of an estimator that raised."""

    losses: Float[np.ndarray, " examples"]
    gradients: Float[np.ndarray, "examples n"]
    failure: str = ""

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.losses).all() and np.isfinite(self.gradients).all())

    @property
    def value(self) -> float:
        return float(self.losses.mean()) if self.finite else math.inf

    @property
    def gradient(self) -> Float[np.ndarray, " n"]:
        return self.gradients.mean(0) if self.finite else np.zeros_like(self.gradients[0])


def batch_width(count: int) -> int:
    """The narrowest batch that covers `count` examples in the fewest calls."""
    return math.ceil(count / math.ceil(count / _WIDEST_BATCH))


class Objective:
    """The mean loss of some examples. All objectives of one `width` share their compiled code."""

    def __init__(
        self, space: Space, loss: Loss, examples: Examples, indices: Sequence[int], width: int
    ) -> None:
        self._space, self._loss, self._examples, self._width = space, loss, examples, width
        self._indices = list(indices)
        filled = np.resize(self._indices, (math.ceil(len(indices) / width), width))
        self._batches = [examples.batch(row) for row in filled]
        self._last: tuple[bytes, Evaluation] | None = None
        # The offsets that have had a gradient anywhere so far.
        self.felt = np.zeros(space.size, bool)

    def __call__(self, offsets: np.ndarray) -> Evaluation:
        # A line search ends at the point from which the next step starts.
        if self._last is None or self._last[0] != offsets.tobytes():
            self._last = offsets.tobytes(), self._evaluate(offsets, self._batches)
            if self._last[1].finite:
                self.felt |= self._last[1].gradients.any(0)
        return self._last[1]

    def _evaluate(self, offsets: np.ndarray, batches: list[Batch]) -> Evaluation:
        count = len(self._indices)
        try:
            parts = [jax.device_get(_losses(offsets, self._space, self._loss, b)) for b in batches]
        except eqx.EquinoxRuntimeError as error:
            found = re.search(r"^\S*EquinoxRuntimeError: (?!Above)(.+)", str(error), re.MULTILINE)
            failure = found[1].partition(" (With throw")[0] if found else str(error)
            return Evaluation(np.full(count, np.nan), np.zeros((count, len(offsets))), failure)
        losses, gradients = (np.concatenate(arrays)[:count] for arrays in zip(*parts, strict=True))
        return Evaluation(losses, gradients)

    def subset(self, indices: Sequence[int]) -> "Objective":
        return Objective(self._space, self._loss, self._examples, indices, self._width)

    def check_start(self, offsets: np.ndarray, explain: Callable[[int], str]) -> None:
        """Raise unless all is finite. `explain` gives the cause of an example's failure."""
        at = self(offsets)
        if at.failure:
            raise EstimationError(f"the estimator fails at the starting parameters: {at.failure}")
        if not np.isfinite(at.losses).all():
            failed = np.asarray(self._indices)[~np.isfinite(at.losses)]
            raise EstimationError(
                f"the loss is not finite at the starting parameters for {self._list(failed)}: "
                f"{explain(failed[0])}"
            )
        if (broken := ~np.isfinite(at.gradients)).any():
            fields = [path for path, own in self._space.slices().items() if broken[:, own].any()]
            raise EstimationError(
                f"the loss is finite, but its gradient by {fields} is not, for "
                f"{self._list(np.asarray(self._indices)[broken.any(1)])}. Replace NaN targets "
                "before any arithmetic (est.learning.mean_squared_error does), look for a root "
                "or a norm at zero, and run est.check_model"
            )
        self._check_padding(offsets)

    def _check_padding(self, offsets: np.ndarray) -> None:
        if (index := self._examples.most_padded) not in self._indices:
            return
        usual = self(offsets).losses[self._indices.index(index)]
        refilled = self._examples.batch([index] * self._width, fill="wrap")
        other = self._evaluate(offsets, [refilled]).losses[0]
        if abs(other - usual) > 1e-6 * abs(usual):
            warnings.warn(
                f"the loss of {self._examples.names[index]} depends on its padding. Return one "
                "value for each row, or leave out the rows where data.active is false",
                stacklevel=5,
            )

    def _list(self, indices: Sequence[int] | np.ndarray) -> str:
        more = f" and {len(indices) - 5} more" if len(indices) > 5 else ""
        return ", ".join(self._examples.names[i] for i in indices[:5]) + more
