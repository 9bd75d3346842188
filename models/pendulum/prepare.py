"""Checks on the arrays that users pass, and their conversion to rows."""

import numpy as np
from numpy.typing import ArrayLike

from .member import Rows

_LARGEST = 1e5


def as_series(name: str, values: ArrayLike, shape: tuple[int, ...], meaning: str) -> np.ndarray:
    array: np.ndarray = np.ma.filled(np.ma.asarray(values, float), np.nan)
    if array.shape != shape:
        raise ValueError(f"{name} needs shape {shape}, {meaning}, but has shape {array.shape}")
    if (wild := np.abs(array) > _LARGEST).any():
        raise ValueError(f"{name} holds {array[wild][0]:g}; use SI units, and NaN for a gap")
    return array


def check_units(acc: np.ndarray, gravity: float) -> None:
    """Refuse readings whose typical size no swing under `gravity` would give."""
    sizes = np.sqrt(np.nansum(acc**2, axis=1))[~np.isnan(acc[:, -1])]
    if not sizes.size:
        raise ValueError("acc holds no reading along the link: its last column is all NaN")
    low, high = np.percentile(sizes, [10, 75]) / gravity
    if high < 0.07:
        raise ValueError("acc is near zero: gravity seems to have been removed, but is needed")
    if high < 0.3:
        raise ValueError(
            f"acc is typically {high * gravity:.2g}, where {gravity:g} m/s² is expected: it seems "
            "to be in g, or to lack the axis along the link"
        )
    if low > 50:
        raise ValueError(f"acc stays above {low * gravity:.0f}: it seems to be mg or raw, not m/s²")


def _check_gyro(gyr: np.ndarray, acc: np.ndarray) -> None:
    """No sensor is within 1 cm of the axle, so it must feel at least that centripetal force."""
    peak = np.percentile(np.abs(np.nan_to_num(gyr)), 98)
    if 0.01 * peak**2 > 2 * np.nanmax(np.abs(acc)):
        raise ValueError(
            f"gyr reaches {peak:.0f}, which acc does not show: it seems to be in deg/s"
        )


def planar_rows(
    dt: np.ndarray,
    acc: ArrayLike,
    gyr: ArrayLike | None,
    pivot_acc: ArrayLike | None,
    gravity: float,
) -> Rows:
    """The rows of a `Pendulum`: many, or one without a leading axis if `dt` has none."""
    acc = as_series("acc", acc, (*dt.shape, 2), "along increasing angle and toward the pivot")
    if dt.ndim:
        check_units(acc, gravity)
    rows = Rows(dt, {"tangential": acc[..., 0], "radial": acc[..., 1]}, {})
    if gyr is not None:
        rows.y["gyro"] = as_series("gyr", gyr, dt.shape, "the rate of the angle in rad/s")
        if dt.ndim:
            _check_gyro(rows.y["gyro"], acc)
    if pivot_acc is not None:
        pivot = as_series("pivot_acc", pivot_acc, acc.shape, "horizontal and up")
        if dt.ndim and not np.median(np.nan_to_num(pivot[:, 1], nan=gravity)) > 0.3 * gravity:
            raise ValueError(f"pivot_acc must read about (0, {gravity:g}) m/s² at rest")
        # Without the pivot's reading, the link's cannot be interpreted.
        missing = np.isnan(pivot).any(axis=-1)
        for name in ("tangential", "radial"):
            rows.y[name] = np.where(missing, np.nan, rows.y[name])
        rows.u["pivot"] = np.nan_to_num(pivot - [0, gravity])
    return rows
