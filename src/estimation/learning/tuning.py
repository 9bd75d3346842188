"""Minimise any loss over the free fields of any pytree."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PyTree
from rich import progress as bars
from rich.console import Console

from .batches import Examples, as_examples
from .fields import Free, Space
from .objective import Loss, Objective, batch_width
from .scales import scale_finder
from .stepping import Stepper, default_adam
from .tuned import Tuned

Params = TypeVar("Params")
_STILL_EPOCHS = 3


@dataclasses.dataclass(frozen=True)
class Settings:
    optimizer: optax.GradientTransformation | None
    epochs: int
    batch_size: int | None
    patience: int | None
    tolerance: float
    seed: int
    progress: bool | None

    def __post_init__(self) -> None:
        for name, least in (("epochs", 0), ("batch_size", 1), ("patience", 1)):
            value = getattr(self, name)
            if value is None and name != "epochs":
                continue
            if not (isinstance(value, int | np.integer) and value >= least):
                raise ValueError(f"{name} must be an integer of {least} or more, not {value!r}")
        if not self.tolerance >= 0:
            raise ValueError(f"tolerance must not be negative, but is {self.tolerance}")
        if not isinstance(self.optimizer, optax.GradientTransformation | None):
            raise TypeError(
                f"optimizer must be one of optax's, such as optax.adam(0.1), not {self.optimizer!r}"
            )


def tune(
    params: Params,
    loss: Loss,
    examples: Sequence[PyTree],
    *,
    free: Free = None,
    validation: Sequence[PyTree] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    epochs: int = 200,
    batch_size: int | None = None,
    patience: int | None = 20,
    tolerance: float = 1e-5,
    seed: int = 0,
    progress: bool | None = None,
) -> Tuned[Params]:
    """Minimise the mean of `loss(params, example)` over the examples, by its gradient.

    Args:
        params: any pytree, such as a model, or a dict of a model and a filter.
        loss: runs any estimator, and returns one number or one value for each row. Rows are
            averaged without the padding; a single number must leave the padding out itself.
        examples: one pytree for each recording, such as `(data, truth)`. They are padded to one
            length and run together. Arrays repeat their last row, except that booleans get False.
        free: the dotted paths that may change, by default every floating field; or {path: rule}.
            A rule is "real", "positive", "triangular", `(low, high)` or "auto", the default,
            which keeps the scales, dof and thresholds of costs valid. Zero scales stay zero.
        validation: examples that only choose the epoch to return, and when to stop.
        optimizer: any of optax's, acting on logarithms or relative changes. The default is
            L-BFGS, or with `batch_size` Adam.
        epochs: the most passes over the examples. Without `batch_size`, each is one update.
        batch_size: the number of examples for each update, shuffled with `seed`.
        patience: stop after this many epochs without a better loss (on `validation`, if given).
        tolerance: stop once the loss's relative change has been below this for three epochs.
        progress: whether to show a bar on standard error; by default, if that is a terminal.

    Returns:
        The best parameters met, even after Ctrl-C, and the history of the losses.
    """
    settings = Settings(optimizer, epochs, batch_size, patience, tolerance, seed, progress)
    held_out = [] if validation is None else as_examples(validation, "validation")

    def advice(_: PyTree) -> str:
        return "look for NaN in the targets, and at the estimator's status"

    return minimise(
        params, loss, as_examples(examples, "examples"), held_out, free, settings, advice
    )


def minimise(
    params: Params,
    loss: Loss,
    training: list[PyTree],
    validation: list[PyTree],
    free: Free,
    settings: Settings,
    explain: Callable[[PyTree], str],
) -> Tuned[Params]:
    """`explain` says why the loss of an example is not finite."""
    if not callable(loss):
        raise TypeError(f"loss must be a function of (params, example), not {loss!r:.80}")
    count, everything = len(training), training + validation
    names = [f"recording {i}" for i in range(count)]
    names += [f"validation recording {i}" for i in range(len(validation))]
    examples = Examples(everything, names)
    space = Space.of(params, free, scale_finder(params, training[0]))
    width = batch_width(min(settings.batch_size or count, count))
    groups = [range(count), range(count, len(everything))]
    objectives = [Objective(space, loss, examples, group, width) for group in groups if group]
    history = _History(objectives, settings)

    with _bar(settings.progress) as bar:
        line = bar.add_task("compiling", total=settings.epochs)
        start = np.zeros(space.size, jnp.result_type(float))
        for objective in objectives:
            objective.check_start(start, lambda index: explain(everything[index]))
        history.record(start)
        try:
            stop = _descend(
                history,
                start,
                count,
                lambda: bar.update(line, completed=history.epoch, description=str(history)),
            )
        except KeyboardInterrupt:
            stop = "interrupted"

    losses = np.array(history.losses).T
    result = Tuned(
        params=space.concrete(history.best_offsets),
        free=tuple(space.slices()),
        losses=losses[0],
        validation_losses=losses[1] if validation else None,
        best_epoch=history.best_epoch,
        stop=stop,
    )
    if stop in ("not_finite", "interrupted"):
        warnings.warn(f"{result.message}; returning the best parameters so far", stacklevel=3)
    if idle := [path for path, own in space.slices().items() if not history.felt[own].any()]:
        warnings.warn(f"the loss has no gradient by {idle}, so nothing tuned them", stacklevel=3)
    return result


class _History:
    """The losses after each epoch, and the best point by the last of the objectives."""

    def __init__(self, objectives: list[Objective], settings: Settings) -> None:
        self.objectives, self.settings = objectives, settings
        self.losses: list[list[float]] = []
        self.best_epoch, self.best_offsets = 0, np.zeros(0)
        self.felt: Any = False

    @property
    def epoch(self) -> int:
        return len(self.losses) - 1

    def record(self, offsets: np.ndarray) -> None:
        self.felt = self.felt | self.objectives[0](offsets).gradients.any(0)
        self.losses.append([objective(offsets).value for objective in self.objectives])
        if self.losses[-1][-1] < self.losses[self.best_epoch][-1]:
            self.best_epoch, self.best_offsets = self.epoch, offsets

    def still(self, epochs: int) -> bool:
        recent = [losses[0] for losses in self.losses[-epochs - 1 :]]
        # The second term ends the approach to a loss of exactly zero.
        size = abs(recent[-1]) + 1e-12 * abs(self.losses[0][0])
        return self.epoch >= epochs and max(recent) - min(recent) <= self.settings.tolerance * size

    def __str__(self) -> str:
        pairs = zip(("loss", "validation"), self.losses[-1], strict=False)
        return "  ".join(f"{name} {value:.6g}" for name, value in pairs)


def _descend(history: _History, offsets: np.ndarray, count: int, show: Callable[[], None]) -> str:
    """Run the epochs, and return why they ended."""
    settings, training = history.settings, history.objectives[0]
    updates = math.ceil(count / (settings.batch_size or count))
    optimizer = settings.optimizer
    if optimizer is None and updates > 1:
        optimizer = default_adam(settings.epochs * updates)
    stepper = Stepper(optimizer, offsets, training(offsets).gradient)
    shuffle = np.random.default_rng(settings.seed)

    show()
    for _ in range(settings.epochs):
        for indices in np.array_split(shuffle.permutation(count), updates):
            objective = training if updates == 1 else training.subset(indices.tolist())
            if (moved := stepper.step(objective, offsets)) is None:
                return "not_finite"
            offsets, blocked = moved, stepper.blocked
        history.record(offsets)
        show()
        if not training(offsets).finite:
            return "not_finite"
        if history.still(_STILL_EPOCHS):
            return "not_finite" if blocked else "converged"
        if history.epoch - history.best_epoch >= (settings.patience or math.inf):
            return "patience"
        if optimizer is None and history.losses[-1][0] >= history.losses[-2][0]:
            # A failed line search means that the remembered curvature is wrong.
            stepper = Stepper(None, offsets, training(offsets).gradient)
    return "epochs"


def _bar(shown: bool | None) -> bars.Progress:
    console = Console(stderr=True)
    return bars.Progress(
        bars.BarColumn(24),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
        bars.TextColumn("{task.description}"),
        console=console,
        redirect_stdout=False,
        disable=not (console.is_terminal or console.is_jupyter if shown is None else shown),
    )
