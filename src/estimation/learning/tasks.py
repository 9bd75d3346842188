"""Tuning as a config describes it."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import optax
import pydantic
from jaxtyping import PyTree

from ..core.references import call_reference
from ..filters.base import Filter
from .fields import Free
from .fitting import fit
from .objective import Loss
from .storage import dotted, with_values
from .tuned import Tuned
from .tuning import tune


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Task:
    """What the function that a tuning config names must return.

    With a `loss`, the fields are the arguments of `est.tune`. Without one, `params` is a model,
    `examples` are its data, and `est.fit` runs with `method`. A config's `free` overrides this one.
    """

    params: PyTree
    examples: Sequence[PyTree]
    loss: Loss | None = None
    validation: Sequence[PyTree] | None = None
    free: Free = None
    method: Filter | str = "extended"


class OptimizerConfig(pydantic.BaseModel, extra="allow"):
    """A function of optax, and its arguments."""

    name: str

    def build(self) -> optax.GradientTransformation:
        if not hasattr(optax, self.name):
            known = ("adam", "adamw", "lbfgs", "rmsprop", "sgd")
            raise ValueError(f"optax has no optimizer {self.name!r}; some that it has: {known}")
        try:
            optimizer = getattr(optax, self.name)(**(self.model_extra or {}))
        except TypeError as error:
            raise ValueError(f"optimizer: {error}") from None
        if not isinstance(optimizer, optax.GradientTransformation):
            raise ValueError(f"optax.{self.name} is not an optimizer")
        return optimizer


class TuneConfig(pydantic.BaseModel):
    version: Literal[1] = 1
    task: str = pydantic.Field(pattern=r"^.+:\w+$")
    out: Path | None = None
    options: dict[str, Any] = {}
    start: dict[str, Any] = {}
    free: list[str] | dict[str, Any] | None = None
    optimizer: OptimizerConfig | None = None
    epochs: pydantic.NonNegativeInt | None = None
    batch_size: pydantic.PositiveInt | None = None
    patience: pydantic.PositiveInt | None = None
    tolerance: pydantic.NonNegativeFloat | None = None
    seed: pydantic.NonNegativeInt | None = None


def run(config: TuneConfig, folder: Path, overrides: Mapping[str, Any]) -> Tuned:
    """Paths in the config are relative to `folder`; those in `overrides` of its options are not."""
    settings = config.model_dump(
        include={"epochs", "batch_size", "patience", "tolerance", "seed"}, exclude_none=True
    )
    settings["optimizer"] = config.optimizer and config.optimizer.build()
    task = call_reference(config.task, config.options, folder, overrides)
    if not isinstance(task, Task):
        raise ValueError(f"{config.task} must return an est.learning.Task, not {task!r:.60}")

    params = with_values(task.params, config.start) if config.start else task.params
    free = dotted(config.free) if isinstance(config.free, dict) else config.free
    settings |= {"free": task.free if free is None else free, "validation": task.validation or None}
    if task.loss is None:
        return fit(params, task.examples, method=task.method, **settings)
    return tune(params, task.loss, task.examples, **settings)
