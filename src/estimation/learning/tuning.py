"""Minimise any loss over the free fields of any pytree."""

import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PyTree
from rich import progress as bars
from rich.console import Console

from .batches import Examples, as_examples
from .descent import Descent, Settings
from .fields import Free, Space
from .information import uncertainty, unknown
from .objective import Loss, Objective, batch_width
from .scales import scale_finder
from .tuned import Tuned

Params = TypeVar("Params")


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
        tolerance: stop once the loss's relative change has been below this for three epochs,
            and a probe along each field and by the curvature finds nothing lower.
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
    rows: float | None = None,
) -> Tuned[Params]:
    """`explain` says why the loss of an example is not finite.

    If the loss is minus a log likelihood over `rows`, the result has standard errors.
    """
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
    descent = Descent(space, objectives, settings)

    with _bar(settings.progress) as bar:
        line = bar.add_task("compiling", total=settings.epochs)
        start = np.zeros(space.size, jnp.result_type(float))
        for objective in objectives:
            objective.check_start(start, lambda index: explain(everything[index]))
        descent.record(start)
        errors = None if rows is None else unknown(space, "the fit was interrupted")
        try:
            stop = descent.run(
                start,
                count,
                lambda: bar.update(line, completed=descent.epoch, description=str(descent)),
            )
            if rows is not None:
                errors = uncertainty(descent.surroundings, space, descent.best_offsets, rows)
        except KeyboardInterrupt:
            stop = "interrupted"

    losses = np.array(descent.losses).T
    result = Tuned(
        params=space.concrete(descent.best_offsets),
        free=tuple(space.slices()),
        losses=losses[0],
        validation_losses=losses[1] if validation else None,
        best_epoch=descent.best_epoch,
        stop=stop,
        flat=tuple(descent.flat),
        **(errors._asdict() if errors else {}),
    )
    if stop in ("not_finite", "interrupted"):
        warnings.warn(f"{result.message}; returning the best parameters so far", stacklevel=3)
    if result.flat:
        warnings.warn(
            f"the loss has no gradient by {list(result.flat)}, so they are not tuned. Leave them "
            "out of `free`, or start them where they matter",
            stacklevel=3,
        )
    return result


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
