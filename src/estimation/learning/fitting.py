"""Maximum marginal likelihood: parameters from measurements alone."""

from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from ..core.data import Data
from ..core.model import Model
from ..core.system import Static
from ..core.trees import compiled
from ..core.trouble import Trouble, warn
from ..filters.base import Filter
from ..filters.run import as_method, filter, proper_priors
from .batches import as_examples
from .descent import Settings
from .fields import Free
from .tuned import Tuned
from .tuning import minimise

M = TypeVar("M", bound=Model)


def as_recordings(data: Data | Sequence[Data], label: str) -> list[Data]:
    recordings = as_examples(data, label)
    for recording in recordings:
        if not isinstance(recording, Data):
            raise TypeError(f"{label} must hold est.Data, not {type(recording).__name__}")
    return recordings


class _LikelihoodLoss(eqx.Module):
    method: Filter
    priors: dict[str, Any]

    def __call__(self, model: Model, example: tuple[Data, Array]) -> Float[Array, ""]:
        data, rows = example
        result = filter(model, data, self.method, static=self.priors, throw=False)
        return jnp.where(result.status.ok, -result.log_likelihood / rows, jnp.nan)


@compiled
def _trouble(model: Model, data: Data, loss: _LikelihoodLoss) -> Trouble | None:
    return filter(model, data, loss.method, static=loss.priors, throw=False).trouble


def _warn_of_trouble(model: Model, recordings: list[Data], loss: _LikelihoodLoss) -> None:
    """Only at the optimum, as trouble on the way there is no fault. One warning is enough."""
    longest = max(len(data.dt) for data in recordings)
    for data in recordings:
        if trouble := _trouble(model, data.pad(longest), loss):
            warn(trouble)
            return


def _rows(recordings: list[Data]) -> int:
    return sum(int(np.sum(data.active)) for data in recordings)


def _with_mean_length(recordings: list[Data]) -> list[tuple[Data, float]]:
    """Dividing all by one length gives every row the same weight."""
    rows = _rows(recordings)
    return [(data, rows / len(recordings)) for data in recordings]


def fit(
    model: M,
    data: Data | Sequence[Data],
    *,
    free: Free = None,
    method: Filter | str = "extended",
    static: Static = None,
    validation: Data | Sequence[Data] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    epochs: int = 200,
    batch_size: int | None = None,
    patience: int | None = 20,
    tolerance: float = 1e-8,
    seed: int = 0,
    progress: bool | None = None,
) -> Tuned[M]:
    """Maximise the likelihood of one recording or several, with the states integrated out.

    It needs no ground truth. The loss is minus the log likelihood per row, from `est.filter` with
    this `method` and `static`. The other arguments are those of `est.tune`, and the fitted model
    is the result's `params`. Its `standard_errors` and `covariance` come from the observed
    information; where there are none, they are infinite or NaN, and `caveats` says why.

    Warns:
        TroubleWarning: if the fitted model's filter is in trouble on one of the recordings.
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be an instance of est.Model, not {model!r:.80}")
    settings = Settings(optimizer, epochs, batch_size, patience, tolerance, seed, progress)
    loss = _LikelihoodLoss(as_method(method), proper_priors(static))
    recordings = as_recordings(data, "data")
    held_out = [] if validation is None else as_recordings(validation, "validation")

    def explain(example: tuple[Data, float]) -> str:
        status = filter(model, example[0], method, static=static, throw=False).status
        return "a measurement is impossible under the model" if status else status.message

    examples = _with_mean_length(recordings), _with_mean_length(held_out)
    fitted = minimise(model, loss, *examples, free, settings, explain, _rows(recordings))
    _warn_of_trouble(fitted.params, recordings, loss)
    return fitted
