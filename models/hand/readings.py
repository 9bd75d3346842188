"""One inertial sensor's arrays, checked and made ready for the models."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike
from scipy import ndimage

import estimation as est
from estimation import io

Vectors = Float[np.ndarray, "n 3"]

_LEAST_ROWS = 3072


class Readings(NamedTuple):
    """Rows that were not `measured` are filled in, and get a `doubt` of up to 1.

    `mag` has unit length, or is zero where it was not measured.
    """

    t: Float[np.ndarray, " n"]
    gyr: Vectors
    acc: Vectors
    mag: Vectors
    measured: Bool[np.ndarray, " n"]
    doubt: Float[np.ndarray, " n"]
    rest: Bool[np.ndarray, " n"]

    @property
    def step(self) -> float:
        return float(np.median(np.diff(self.t)))


def as_seconds(t: ArrayLike, name: str = "t") -> Float[np.ndarray, " n"]:
    try:
        seconds = est.Data(t, {}).t
    except ValueError as error:
        raise ValueError(f"bad time stamps in {name}: {error}") from None
    if len(seconds) < 2 or not np.median(np.diff(seconds)) > 0:
        raise ValueError(f"{name} must hold two or more increasing stamps, in seconds")
    return seconds


def as_rows(values: ArrayLike, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """A copy in which every vector is either finite or all NaN."""
    array = np.ma.filled(np.asanyarray(values, float), np.nan)
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, but needs {shape}: a row for each stamp")
    return np.where(np.isfinite(array).all(axis=-1, keepdims=True), array, np.nan)


def latest(happened: Bool[np.ndarray, " n"]) -> np.ndarray:
    """For each row, the last row up to it where something happened; 0 before the first."""
    return np.maximum.accumulate(np.where(happened, np.arange(len(happened)), 0))


def step_means(values: np.ndarray) -> np.ndarray:
    return (values + np.concatenate([values[:1], values[:-1]])) / 2


def trailing_mean(values: np.ndarray, width: int) -> np.ndarray:
    return ndimage.uniform_filter1d(values, width, axis=0, origin=(width - 1) // 2, mode="nearest")


def _at_rest(gyr: Vectors, acc: Vectors, width: int) -> Bool[np.ndarray, " n"]:
    def scatter(values: Vectors) -> np.ndarray:
        variances = trailing_mean(values**2, width) - trailing_mean(values, width) ** 2
        return np.sqrt(np.abs(variances.sum(axis=1)))

    slow = np.linalg.norm(gyr, axis=1) < 0.16  # A bias of 5°/s on every axis.
    return slow & (scatter(gyr) < 0.015) & (scatter(acc) < 0.15) & (np.arange(len(gyr)) >= width)


def checked(
    t: ArrayLike, gyr: ArrayLike, acc: ArrayLike, mag: ArrayLike | None, check: bool
) -> Readings:
    t = as_seconds(t)
    shape, step = (len(t), 3), np.median(np.diff(t))
    gyr, acc = as_rows(gyr, "gyr", shape), as_rows(acc, "acc", shape)
    mag = np.zeros(shape) if mag is None else np.nan_to_num(as_rows(mag, "mag", shape))
    # Devices send zeros before their first reading.
    measured = np.isfinite(gyr[:, 0]) & (np.abs(acc).sum(axis=1) > 0)
    if not measured.any():
        raise ValueError("no row has both a gyroscope's and an accelerometer's reading")
    if check:
        try:
            io.check_imu(t, gyr=gyr, acc=acc)
        except ValueError as error:
            advice = "Give s, rad/s and m/s², or pass check=False if these are right"
            raise ValueError(f"{error}. {advice}") from None

    held = np.maximum(latest(measured), measured.argmax())
    age = np.abs(t - t[held])
    gyr, acc = np.where(age[:, None] < 0.1, gyr[held], 0), acc[held]
    blind = np.maximum(age, np.diff(t, prepend=t[0]) - step)
    # An impact is too short for the samples to give its change of velocity.
    shock = np.linalg.norm(np.diff(acc, axis=0, prepend=acc[:1]), axis=1)
    doubt = np.clip(np.maximum(blind / 0.3, (shock - 10) / 50), 0, 1)
    rest = _at_rest(gyr, acc, max(round(1 / step), 5)) & measured
    strength = np.linalg.norm(mag, axis=1, keepdims=True)
    mag /= np.where(strength > 0, strength, 1)
    return Readings(t, gyr, acc, mag, measured, doubt, rest)


def pad(data: est.Data) -> est.Data:
    """Short recordings all get one length: compiling takes far longer than the extra rows."""
    return data.pad(_LEAST_ROWS if len(data.dt) <= _LEAST_ROWS else None)


def require_finite(status: est.Status, t: np.ndarray) -> None:
    code, row = int(status.code), int(status.row)
    if code in (est.Cause.NOT_CONVERGED, est.Cause.STALLED):
        warnings.warn("the smoother did not settle; this is its best estimate", stacklevel=4)
    elif code != est.Cause.OK:
        when = f" at t = {t[min(row, len(t) - 1)]:.3f} s" if row >= 0 else ""
        raise est.EstimationError(f"tracking failed{when} ({status})")


def traced(model: Any) -> Any:
    """With its numbers as arrays, a model's new values need no new compile."""
    return jax.tree.map(lambda x: np.asarray(x, float), model)


def rows_of(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda x: np.asarray(x)[rows], tree)
