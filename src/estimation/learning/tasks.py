"""Tuning as a config describes it."""

import dataclasses
import importlib
import importlib.util
import inspect
import sys
import typing
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import optax
import pydantic
from jaxtyping import PyTree

from ..filters.base import Filter
from ..io.output import protect
from ..trees import suggestion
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
    function = _find(config.task, folder)
    settings = config.model_dump(
        include={"epochs", "batch_size", "patience", "tolerance", "seed"}, exclude_none=True
    )
    settings["optimizer"] = config.optimizer and config.optimizer.build()
    options = _checked(function, config.options, folder) | _checked(function, overrides, Path())
    try:
        inspect.signature(function).bind(**options)
    except TypeError as error:
        raise ValueError(f"the options of {config.task}: {error}") from None
    task = function(**options)
    if not isinstance(task, Task):
        raise ValueError(f"{config.task} must return an est.learning.Task, not {task!r:.60}")

    params = with_values(task.params, config.start) if config.start else task.params
    free = dotted(config.free) if isinstance(config.free, dict) else config.free
    settings |= {"free": task.free if free is None else free, "validation": task.validation or None}
    if task.loss is None:
        return fit(params, task.examples, method=task.method, **settings)
    return tune(params, task.loss, task.examples, **settings)


def _find(reference: str, folder: Path) -> Callable[..., Any]:
    """The function at "package.module:name" or "file.py:name"."""
    source, _, name = reference.rpartition(":")
    if source.endswith(".py"):
        path = folder / source
        protect(path)
        spec: Any = importlib.util.spec_from_file_location(f"_tuning_task_{path.stem}", path)
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        # As for a script, the file's neighbours can be imported.
        sys.path.append(str(path.parent.resolve()))
        spec.loader.exec_module(module)
    else:
        module = importlib.import_module(source)
    functions = {n: f for n, f in vars(module).items() if inspect.isfunction(f)}
    if not callable(function := getattr(module, name, None)):
        raise ValueError(f"{source} has no function {name!r}; {suggestion(name, functions)}")
    return function


def _checked(function: Callable[..., Any], options: Mapping[str, Any], folder: Path) -> dict:
    """Options converted to the types of the function's arguments, with paths under `folder`."""
    parameters = inspect.signature(function).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    try:
        hints = typing.get_type_hints(function, include_extras=True)
    except NameError:
        hints = {}
    lenient, checked = pydantic.ConfigDict(arbitrary_types_allowed=True), {}
    for name, value in options.items():
        if name not in parameters and not takes_any:
            raise ValueError(f"the task has no option {name!r}; {suggestion(name, parameters)}")
        fields: Any = {"value": (hints.get(name, Any), ...)}
        try:
            option = pydantic.create_model("Option", __config__=lenient, **fields)(value=value)
        except pydantic.ValidationError as error:
            raise ValueError(f"option {name}: {error.errors()[0]['msg']} (got {value!r})") from None
        checked[name] = _under(folder, option.value)
    return checked


def _under(folder: Path, value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_under(folder, item) for item in value)
    if isinstance(value, dict):
        return {key: _under(folder, item) for key, item in value.items()}
    return folder / value.expanduser() if isinstance(value, Path) else value
