"""Checks on the arrays that users pass in."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import estimation as est
from estimation import io

from .strapdown import Sample


class Samples(NamedTuple):
    """A recording in float64, with `t` and `dt` in seconds."""

    t: np.ndarray
    dt: np.ndarray
    gyr: np.ndarray
    acc: np.ndarray
    mag: np.ndarray | None

    def columns(self) -> Sample:
        mag = np.broadcast_to(0.0, self.acc.shape) if self.mag is None else self.mag
        return Sample(self.dt, self.gyr, self.acc, mag)


def _seconds(t: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    if t is None or np.ndim(t) == 0:
        raise ValueError(
            "t must hold a time stamp in seconds for each sample; no rate is ever assumed. "
            "For a known sample rate, pass t = np.arange(len(acc)) / rate"
        )
    data = est.Data(t, {})
    return data.t, data.dt


def _vectors(name: str, values: ArrayLike, count: int) -> np.ndarray:
    array = np.ma.filled(np.asanyarray(values, float), np.nan)
    if array.shape != (count, 3):
        hint = "; transpose it" if array.shape == (3, count) else ""
        raise ValueError(
            f"{name} has shape {array.shape}, but needs ({count}, 3): x, y, z for each stamp{hint}"
        )
    return array


def checked(t: ArrayLike, gyr: ArrayLike | None, acc: ArrayLike, mag: ArrayLike | None) -> Samples:
    """A missing gyroscope becomes NaN."""
    seconds, dt = _seconds(t)
    rates = np.full((len(dt), 3), np.nan) if gyr is None else _vectors("gyr", gyr, len(dt))
    fields = None if mag is None else _vectors("mag", mag, len(dt))
    if len(dt) > 10 and not dt.any():
        raise ValueError("all time stamps are equal; give the time of each sample in seconds")
    return Samples(seconds, dt, rates, _vectors("acc", acc, len(dt)), fields)


def check_units(samples: Samples, needs_gyr: bool = True) -> None:
    if len(samples.t) > 10 and not (np.abs(samples.acc) > 0).any():
        raise ValueError("the accelerometer has no reading: all its rows are zero or NaN")
    if len(samples.t) > 10 and needs_gyr and np.isnan(samples.gyr).all():
        raise ValueError("the gyroscope has no reading: all its rows are NaN")
    try:
        io.check_imu(samples.t, gyr=samples.gyr if needs_gyr else None, acc=samples.acc)
    except ValueError as error:
        raise ValueError(
            f"{error}. Give s, rad/s and m/s², or pass check=False if these are right"
        ) from None
