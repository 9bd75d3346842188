"""The epochs of a search, and the decision that it has converged."""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import optax

from .fields import Space
from .objective import Objective
from .probing import Probe
from .stepping import Stepper, default_adam
from .surroundings import Surroundings

_STILL_EPOCHS = 3
# A loss that has fallen to this share of its start may be on its way to exactly zero.
_VANISHED = 1e-12
# The share of the loss that a jump must gain to overrule a stop that claims no optimum.
_CLEAR_GAIN = 1e-3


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


class Descent:
    """The losses after each epoch, and the best point by the last of the objectives."""

    def __init__(self, space: Space, objectives: list[Objective], settings: Settings) -> None:
        self._space, self._objectives, self._settings = space, objectives, settings
        self.surroundings = Surroundings(objectives[0], jnp.result_type(float))
        self.losses: list[list[float]] = []
        self.best_epoch, self.best_offsets = 0, np.zeros(0)
        self._level: np.ndarray = np.zeros(space.size, bool)
        self._leg_start = 0  # the epoch of the last jump

    @property
    def epoch(self) -> int:
        return len(self.losses) - 1

    @property
    def flat(self) -> list[str]:
        """The fields that never had a gradient, or do not change the loss where it converged."""
        return self._space.names(self._level | ~self._objectives[0].felt)

    def record(self, offsets: np.ndarray) -> None:
        self.losses.append([objective(offsets).value for objective in self._objectives])
        if not self.epoch or self.losses[-1][-1] < self.losses[self.best_epoch][-1]:
            self.best_epoch, self.best_offsets = self.epoch, offsets

    def run(self, offsets: np.ndarray, count: int, show: Callable[[], None]) -> str:
        """Run the epochs over `count` examples, and return why they ended."""
        settings, training = self._settings, self._objectives[0]
        updates = math.ceil(count / (settings.batch_size or count))
        optimizer = settings.optimizer
        if optimizer is None and updates > 1:
            optimizer = default_adam(settings.epochs * updates)
        stepper = Stepper(optimizer, offsets, training(offsets))
        shuffle = np.random.default_rng(settings.seed)

        show()
        while self.epoch < settings.epochs:
            before = offsets
            for indices in np.array_split(shuffle.permutation(count), updates):
                objective = training if updates == 1 else training.subset(indices.tolist())
                if (moved := stepper.step(objective, offsets)) is None:
                    return "not_finite"
                offsets = moved
            # A failed line search means that the remembered curvature is wrong.
            has_failed = optimizer is None and training(offsets).value >= self.losses[-1][0]
            offsets = before if has_failed else offsets
            self.record(offsets)
            show()
            if not training(offsets).finite:
                return "not_finite"
            if stop := self._reason_to_stop(stepper.blocked):
                if (lower := self._lower_point(offsets, stop)) is None:
                    return "flat" if stop == "converged" and self.flat else stop
                if self.epoch == settings.epochs:
                    break
                offsets = lower
                self.record(offsets)
                self._leg_start = self.epoch
            if optimizer is None and (has_failed or stop):
                stepper = Stepper(None, offsets, training(offsets))
        return "epochs"

    def _reason_to_stop(self, is_blocked: bool) -> str | None:
        if self._is_still():
            return "not_finite" if is_blocked else "converged"
        waited = self.epoch - max(self.best_epoch, self._leg_start)
        return "patience" if waited >= (self._settings.patience or math.inf) else None

    def _is_still(self) -> bool:
        leg = [losses[0] for losses in self.losses[self._leg_start :]]
        recent, size = leg[-_STILL_EPOCHS - 1 :], abs(leg[-1]) + _VANISHED * abs(leg[0])
        change = max(recent) - min(recent)
        return len(leg) > _STILL_EPOCHS and change <= self._settings.tolerance * size

    def _lower_point(self, offsets: np.ndarray, stop: str) -> np.ndarray | None:
        """Where to go on from, if the reason to stop is only a plateau or a saddle."""
        if stop == "patience" and len(self._objectives) > 1:
            return None
        first, last = self.losses[0][0], self.losses[-1][0]
        # A constant in the loss makes every change look small, but does not add to the progress.
        size = min(abs(last), abs(first - last))
        self.surroundings.forget()
        if stop == "converged":
            margin = self._settings.tolerance * size
            probe = Probe(self.surroundings, self._space, offsets, margin).everywhere()
            self._level = np.asarray(probe.level.all(0) & (not probe.has_moved))
        else:
            probe = Probe(self.surroundings, self._space, offsets, _CLEAR_GAIN * size)
            probe.across_plateaus()
        return probe.point if probe.has_moved else None

    def __str__(self) -> str:
        pairs = zip(("loss", "validation"), self.losses[-1], strict=False)
        return "  ".join(f"{name} {value:.6g}" for name, value in pairs)
