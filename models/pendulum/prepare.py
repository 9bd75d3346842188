"""From the arrays that users pass to `est.Data`. Under a trace, a failed check is a status."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import estimation as est
from estimation.arrays import is_traced, namespace, stop_gradient
from estimation.inertial import as_readings

from .model import ACCELEROMETER

# No reading in SI units is larger.
_LARGEST = 1e5
# In g: typical readings that lack gravity, and that are in too large or too small a unit.
_WEIGHTLESS, _TOO_SMALL, _TOO_LARGE = 0.07, 0.3, 50
# No sensor is nearer to the axle than this many metres, which bounds its centripetal force.
_NEAREST = 0.005
# In seconds.
_LONGEST_STEP = 1.0


def _refuse(status: est.Status, failed: Any, message: str, *values: Any) -> est.Status:
    if is_traced(failed):
        return status.flagged(failed, est.Cause.IMPLAUSIBLE)
    if failed:
        raise ValueError(message.format(*values))
    return status


def _checked(
    status: est.Status, name: str, values: Any, shape: tuple[int, ...], meaning: str
) -> tuple[Any, est.Status]:
    array = as_readings(values, name, shape, meaning)
    xp = namespace(array)
    largest = xp.abs(xp.nan_to_num(stop_gradient(array))).max()
    message = name + " holds {:g}; use SI units, and NaN for a gap"
    return array, _refuse(status, largest > _LARGEST, message, largest)


def check_units(status: est.Status, acc: Any, gravity: Any) -> est.Status:
    """Refuse readings whose typical size no swing under `gravity` would give."""
    xp, (acc, gravity) = namespace(acc, gravity), stop_gradient((acc, gravity))
    missing = xp.isnan(acc[:, -1])
    message = "acc holds no reading along the link: its last column is all NaN"
    status = _refuse(status, missing.all(), message)
    sizes = xp.where(missing, np.nan, xp.sqrt(xp.nansum(acc**2, axis=1)))
    low, high = xp.nanpercentile(sizes, np.array([10, 75]))
    message = "acc is near zero: gravity seems to have been removed, but is needed"
    status = _refuse(status, high < _WEIGHTLESS * gravity, message)
    message = (
        "acc is typically {:.2g}, where {:g} m/s² is expected: it seems to be in g, or to lack "
        "the axis along the link"
    )
    status = _refuse(status, high < _TOO_SMALL * gravity, message, high, gravity)
    message = "acc stays above {:.0f}: it seems to be mg or raw, not m/s²"
    return _refuse(status, low > _TOO_LARGE * gravity, message, low)


def planar_rows(
    shape: tuple[int, ...], acc: Any, gyr: Any, pivot_acc: Any, gravity: Any
) -> tuple[dict[str, Any], dict[str, Any], est.Status]:
    """A `Pendulum`'s measurements and inputs: for many rows, or with an empty `shape` for one."""
    xp, meaning = namespace(acc, pivot_acc, gravity), "along increasing angle and toward the pivot"
    acc, status = _checked(est.Status.success(), "acc", acc, (*shape, 2), meaning)
    if shape:
        status = check_units(status, acc, gravity)
    y, u = {}, {}
    if gyr is not None:
        y["gyro"], status = _checked(status, "gyr", gyr, shape, "the rate of the angle in rad/s")
    if pivot_acc is not None:
        pivot, status = _checked(status, "pivot_acc", pivot_acc, acc.shape, "horizontal and up")
        # Without the pivot's reading, the link's cannot be interpreted.
        missing = xp.isnan(pivot).any(axis=-1, keepdims=True)
        acc = xp.where(missing, np.nan, acc)
        u["pivot"] = xp.where(missing, 0, pivot - xp.asarray([0, gravity]))
    return y | {name: acc[..., axis] for axis, name in enumerate(ACCELEROMETER)}, u, status


def _data(t: Any, y: dict[str, Any], u: dict[str, Any], status: est.Status) -> tuple:
    data = est.Data(t, y, u)
    step = namespace(data.dt).median(data.dt) * (len(data.dt) > 2)
    message = "t advances by {:g} a row, too much to follow a swing; give seconds"
    return data, _refuse(status, step >= _LONGEST_STEP, message, step)


def planar(
    t: ArrayLike, acc: Any, gyr: Any, pivot_acc: Any, gravity: Any
) -> tuple[est.Data, est.Status]:
    y, u, status = planar_rows(est.Data(t, {}).dt.shape, acc, gyr, pivot_acc, gravity)
    xp = namespace(y, u)
    if "gyro" in y:
        sizes = stop_gradient({name: xp.abs(xp.nan_to_num(x)) for name, x in y.items()})
        peak, force = xp.percentile(sizes["gyro"], 98), xp.maximum(*map(sizes.get, ACCELEROMETER))
        message = "gyr reaches {:.0f}, which acc does not show: it seems to be in deg/s"
        status = _refuse(status, _NEAREST * peak**2 > force.max(), message, peak)
    if "pivot" in u:
        up = gravity + xp.median(u["pivot"][:, 1])
        message = "pivot_acc must read about (0, {:g}) m/s² at rest"
        status = _refuse(status, up <= _TOO_SMALL * gravity, message, gravity)
    return _data(t, y, u, status)


def spherical(t: ArrayLike, acc: Any, gravity: Any) -> tuple[est.Data, est.Status]:
    shape = len(est.Data(t, {}).dt), 3
    acc, status = _checked(est.Status.success(), "acc", acc, shape, "with z along the link")
    status = check_units(status, acc, gravity)
    return _data(t, {"tangential": acc[:, :2], "radial": acc[:, 2]}, {}, status)
