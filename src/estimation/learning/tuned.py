"""What `fit` and `tune` return."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from ..io.output.atomic import PathLike
from . import storage
from .fields import named

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Params = TypeVar("Params")
Like = TypeVar("Like")

_STOPS = {
    "converged": "converged",
    "flat": "stopped, as the loss is flat in {flat} and no other field lowers it,",
    "patience": "stopped early, as the loss no longer improved,",
    "epochs": "reached the limit, without converging,",
    "not_finite": "stopped, as the loss or its gradient was not finite along the next step,",
    "interrupted": "interrupted",
}


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Tuned(Generic[Params]):
    """The best parameters met, and how they were found.

    Attributes:
        params: the whole pytree at `best_epoch`, which has the lowest validation loss, or without
            validation data the lowest loss.
        free: the paths of the fields that could change.
        losses, validation_losses: the mean loss at the start and after each epoch.
        stop: "converged", "flat", "patience", "epochs", "not_finite" or "interrupted". "flat"
            means converged, but for the fields in `flat`.
        flat: the free fields, or entries of them, that were not tuned as the loss is flat in them.
        standard_errors: from `fit`, for each free path, in the field's own units and shape; on a
            manifold, in the tangent space. Infinite or NaN where there is none.
        covariance: from `fit`, of the free fields' entries, flattened in the order of `free`.
        caveats: for each path that lacks a standard error, the reason.
    """

    params: Params
    free: tuple[str, ...]
    losses: Float[np.ndarray, " epochs"]
    validation_losses: Float[np.ndarray, " epochs"] | None
    best_epoch: int
    stop: str
    flat: tuple[str, ...] = ()
    standard_errors: dict[str, Any] | None = None
    covariance: Float[np.ndarray, "n n"] | None = None
    caveats: dict[str, str] = dataclasses.field(default_factory=dict)

    @property
    def values(self) -> dict[str, Any]:
        """The free fields, by path."""
        fields = named(self.params)
        return {path: fields[path] for path in self.free}

    @property
    def loss(self) -> float:
        """The loss at `params`."""
        return float(self.losses[self.best_epoch])

    @property
    def validation_loss(self) -> float | None:
        """The validation loss at `params`."""
        losses = self.validation_losses
        return None if losses is None else float(losses[self.best_epoch])

    @property
    def message(self) -> str:
        """Why the search ended, in words."""
        return (
            f"{_STOPS[self.stop].format(flat=list(self.flat))} after {len(self.losses) - 1} epochs"
        )

    def __str__(self) -> str:
        lines = [f"{self.message}; the best is epoch {self.best_epoch}"]
        for name, losses in (("loss", self.losses), ("validation loss", self.validation_losses)):
            if losses is not None:
                lines.append(f"{name}: {losses[0]:.6g} -> {losses[self.best_epoch]:.6g}")
        for path, value in self.values.items():
            line = f"{path or 'params'} = {_shown(value, digits=5)}"
            if self.standard_errors is not None:
                line += f" +/- {_shown(self.standard_errors[path], digits=3)}"
            lines.append(line + (f" ({self.caveats[path]})" if path in self.caveats else ""))
        return "\n".join(lines)

    def plot(self) -> "Figure":
        """The losses against the epoch. Write it with `estimation.report.save_figure`."""
        from .loss_plot import plot_losses

        return plot_losses(self.losses, self.validation_losses, self.best_epoch)

    def save(self, path: PathLike) -> Path:
        """Write the parameters and the history: TOML for .toml, and JSON otherwise."""
        names = [field.name for field in dataclasses.fields(self) if field.name != "params"]
        tuning = {name: getattr(self, name) for name in names}
        if self.covariance is not None and np.isnan(self.covariance).all():
            tuning["covariance"] = None
        return storage.write(path, self.params, tuning=tuning)

    @staticmethod
    def load(path: PathLike, like: Like) -> "Tuned[Like]":
        """Read what `save` wrote. `like` is a pytree of the same form, such as the first guess."""
        params, document = storage.read(path, like)
        try:
            stored = document["tuning"]
            held_out = stored.get("validation_losses")
            result = Tuned(
                params=params,
                free=tuple(stored["free"]),
                losses=np.asarray(stored["losses"], float),
                validation_losses=None if held_out is None else np.asarray(held_out, float),
                best_epoch=stored["best_epoch"],
                stop=stored["stop"],
                flat=tuple(stored.get("flat", ())),
                **_stored_uncertainty(stored),
            )
            str(result)  # It reads every field.
        except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"{path} has no complete table 'tuning' ({error!r}); "
                "est.learning.load_params reads the parameters alone"
            ) from None
        return result


def _shown(value: Any, digits: int) -> str:
    arrays = [np.asarray(leaf, float) for leaf in jax.tree.leaves(value)]
    texts = [np.array2string(a, formatter={"all": lambda x: f"{x:.{digits}g}"}) for a in arrays]
    return " ".join(" ".join(texts).split())


def _stored_uncertainty(stored: dict[str, Any]) -> dict[str, Any]:
    """A covariance that is all NaN is not stored, since it may be of any size."""
    if stored.get("standard_errors") is None:
        return {}
    errors = {path: np.asarray(stored["standard_errors"][path], float) for path in stored["free"]}
    size = sum(error.size for error in errors.values())
    covariance = np.asarray(stored.get("covariance"), float)
    return {
        "standard_errors": {path: e if e.ndim else float(e) for path, e in errors.items()},
        "covariance": np.broadcast_to(covariance, (size, size)),
        "caveats": dict(stored["caveats"]),
    }
