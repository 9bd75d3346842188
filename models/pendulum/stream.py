"""The causal estimate, one sample at a time."""

import math
import warnings

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

import estimation as est

from .geometry import describe
from .member import take
from .model import GRAVITY, Pendulum
from .prepare import check_units, planar_rows
from .result import Estimate, summarise
from .tracking import Tracker

_CHECKED_ROWS = 200


class Stream:
    """`estimate(..., causal=True)` as samples arrive, with the same numbers, in constant memory.

    `gyro` and `moving_pivot` say whether `step` gets `gyr` and `pivot_acc`. The other arguments are
    those of `estimate`.
    """

    def __init__(
        self,
        *,
        radius: float | None = 0.3,
        hanging: bool = False,
        gyro: bool = False,
        moving_pivot: bool = False,
        mounting: float | None = 0.0,
        bias: Float[ArrayLike, " 2"] | None = 0.0,
        radius_tolerance: float | None = None,
        gravity: float = GRAVITY,
        cost: est.Cost | None = None,
    ) -> None:
        self._geometry = describe(
            Pendulum, radius, hanging, mounting=mounting, bias=bias,
            radius_tolerance=radius_tolerance, gravity=gravity, cost=cost, gyro=gyro,
        )  # fmt: skip
        self._gyro, self._moving_pivot, self._gravity = gyro, moving_pivot, gravity
        self._time: float | None = None
        self._unchecked: list[ArrayLike] | None = []
        with jax.enable_x64(True):
            self._tracker = Tracker(self._geometry.candidates)

    def step(
        self,
        t: float,
        acc: Float[ArrayLike, " 2"],
        *,
        gyr: float | None = None,
        pivot_acc: Float[ArrayLike, " 2"] | None = None,
    ) -> Estimate:
        """Take in the sample at time `t`. One that is refused leaves the stream as it was."""
        dt = 0.0 if self._time is None else float(t) - self._time
        if not (math.isfinite(t) and dt >= 0):
            raise ValueError(f"time runs backward, or is not finite: from {self._time} to {t}")
        if gyr is not None and not self._gyro:
            raise ValueError("to pass gyr, make the stream with gyro=True")
        if (pivot_acc is not None) != self._moving_pivot:
            raise ValueError("pass pivot_acc if, and only if, the stream has moving_pivot=True")
        gyr = math.nan if self._gyro and gyr is None else gyr
        row = planar_rows(np.array(dt), acc, gyr, pivot_acc, self._gravity)
        with jax.enable_x64(True):
            belief, chosen = take(self._tracker.step(take(row, None)), 0)
        self._time = float(t)
        self._check_units(np.array(acc, float))
        return summarise(self._geometry, self._geometry.candidates[chosen].model, belief, belief)

    def _check_units(self, acc: np.ndarray) -> None:
        if self._unchecked is None:
            return
        self._unchecked.append(acc)
        if len(self._unchecked) == _CHECKED_ROWS:
            first, self._unchecked = np.array(self._unchecked), None
            try:
                check_units(first, self._gravity)
            except ValueError as error:
                warnings.warn(str(error), RuntimeWarning, stacklevel=3)
