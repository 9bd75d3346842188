"""Checks on the arrays that users pass in."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

import estimation as est
from estimation import inertial
from estimation.arrays import is_traced

from .strapdown import Sample

# Samples that one packet may hold, all with the same stamp.
_FEW = 10


class Samples(NamedTuple):
    """A recording in float64, with `t` and `dt` in seconds."""

    t: Float[Any, " n"]
    dt: Float[Any, " n"]
    gyr: Float[Any, "n 3"]
    acc: Float[Any, "n 3"]
    mag: Float[Any, "n 3"] | None

    def columns(self) -> Sample:
        mag = np.broadcast_to(0.0, self.acc.shape) if self.mag is None else self.mag
        return Sample(self.dt, self.gyr, self.acc, mag)


def checked(t: ArrayLike, gyr: ArrayLike | None, acc: ArrayLike, mag: ArrayLike | None) -> Samples:
    """A missing gyroscope becomes NaN."""
    if t is None or np.ndim(t) == 0:
        inertial.as_stamps(t)  # for its message; unlike it, this takes a single sample
    stamps = est.Data(t, {})
    count = len(stamps.dt)
    if count > _FEW and not is_traced(stamps.dt) and not stamps.dt.any():
        raise ValueError("all time stamps are equal; give the time of each sample in seconds")

    def vectors(values: ArrayLike, name: str) -> Float[Any, "n 3"]:
        return inertial.as_readings(values, name, (count, 3), "x, y, z for each stamp")

    return Samples(
        t=stamps.t,
        dt=stamps.dt,
        gyr=np.full((count, 3), np.nan) if gyr is None else vectors(gyr, "gyr"),
        acc=vectors(acc, "acc"),
        mag=None if mag is None else vectors(mag, "mag"),
    )
