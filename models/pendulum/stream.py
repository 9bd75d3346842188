"""The causal estimate, one sample at a time."""

import os
import warnings

import numpy as np
from jaxtyping import ArrayLike, Float

import estimation as est
from estimation.arrays import float64

from .belief import Belief
from .follower import Follower
from .geometry import describe
from .model import GRAVITY, Pendulum
from .noise import Noise, as_noise
from .prepare import check_units, planar_rows
from .result import Estimate, summarise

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
        noise: Noise | None = None,
    ) -> None:
        self._geometry = describe(
            Pendulum, radius, hanging, mounting=mounting, bias=bias,
            radius_tolerance=radius_tolerance, gravity=gravity, cost=cost, gyro=gyro,
        )  # fmt: skip
        self._moving_pivot, self._gravity = moving_pivot, gravity
        self._unchecked: list[ArrayLike] | None = []
        with float64():
            method, priors = Follower(self._geometry, as_noise(noise)), self._geometry.priors()
        self._stream = est.Stream(
            self._geometry.model, method, static=priors, dtype=np.float64, watch=False
        )

    def step(
        self,
        t: float,
        acc: Float[ArrayLike, " 2"],
        *,
        gyr: float | None = None,
        pivot_acc: Float[ArrayLike, " 2"] | None = None,
    ) -> Estimate:
        """Take in the sample at time `t`. One that is refused leaves the stream as it was."""
        if gyr is not None and "gyro" not in self._geometry.sensors:
            raise ValueError("to pass gyr, make the stream with gyro=True")
        if (pivot_acc is not None) != self._moving_pivot:
            raise ValueError("pass pivot_acc if, and only if, the stream has moving_pivot=True")
        y, u, status = planar_rows((), acc, gyr, pivot_acc, self._gravity)
        belief = Belief.of(self._geometry, self._stream.step(t, y, u))
        self._check_units(np.array(acc, float))
        return summarise(self._geometry, belief, belief, status, None)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state to a readable, versioned file."""
        self._stream.save(path)

    def load(self, path: str | os.PathLike[str]) -> "Stream":
        """Carry on from the state of a stream that had the same arguments. Returns this stream."""
        self._stream.load(path)
        return self

    def _check_units(self, acc: np.ndarray) -> None:
        if self._unchecked is None:
            return
        self._unchecked.append(acc)
        if len(self._unchecked) == _CHECKED_ROWS:
            first, self._unchecked = np.array(self._unchecked), None
            try:
                check_units(est.Status.success(), first, self._gravity)
            except ValueError as error:
                warnings.warn(str(error), RuntimeWarning, stacklevel=3)
