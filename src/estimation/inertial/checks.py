"""Checks of the arrays that users pass in. Shapes are checked always, and values when known."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from .. import io
from ..arrays import concrete, namespace
from ..core.data import Data
from ..core.status import Status
from .rotations import Quaternions
from .vectors import Vectors, dot, floats


def as_stamps(
    t: ArrayLike, name: str = "t", *, rows: int | None = None, repeats: bool = False
) -> Float[np.ndarray, " n"]:
    """Two or more increasing stamps, as float64 seconds. They cannot be traced.

    Args:
        t: seconds, or `datetime64` values.
        name: what the errors call them.
        rows: how many there must be.
        repeats: whether a stamp may equal the one before; the usual step must still be positive.
    """
    if t is None or np.ndim(t) == 0:
        raise ValueError(
            f"{name} must hold a time stamp in seconds for each sample; no rate is ever assumed. "
            f"For a known sample rate, pass {name} = np.arange(samples) / rate"
        )
    concrete(t, f"the stamps {name}", "close over them, and trace only the readings")
    try:
        seconds = Data(t, {}).t
    except ValueError as error:
        raise ValueError(f"{name} must increase and be finite, in seconds: {error}") from None
    if len(seconds) < 2 or rows not in (None, len(seconds)):
        values = "" if rows is None else f" and its values have {rows} rows"
        raise ValueError(
            f"{name} has shape {seconds.shape}{values}; give one row per stamp, and at least two"
        )
    steps = np.diff(seconds)
    if not repeats and not steps.all():
        raise ValueError(f"{name} must increase strictly, but does not at row {steps.argmin() + 1}")
    if repeats and not np.median(steps) > 0:
        raise ValueError(f"most stamps in {name} are equal; give each sample's time in seconds")
    return seconds


def as_readings(
    values: ArrayLike, name: str, shape: tuple[int | None, ...], meaning: str = ""
) -> Float[Any, "..."]:
    """Floats of one shape, with NaN for each entry that is masked or infinite.

    None in `shape` allows any size, and `meaning` tells the user what the entries are.
    """

    def fits(found: tuple[int, ...]) -> bool:
        pairs = zip(shape, found, strict=False)
        return len(found) == len(shape) and all(need in (None, size) for need, size in pairs)

    if values is None:
        raise ValueError(f"{name} is needed, but is None")
    array, xp = floats(values), namespace(values)
    if not fits(array.shape):
        needed = str(tuple(shape)).replace("None", "N")
        raise ValueError(
            f"{name} has shape {array.shape}, but needs {needed}"
            + (f": {meaning}" if meaning else "")
            + ("; transpose it" if fits(array.shape[::-1]) else "")
        )
    return xp.where(xp.isinf(array), np.nan, array)


def as_vectors(
    values: ArrayLike, name: str, rows: int | None = None, *, zero_is_missing: bool = False
) -> Float[Any, "n 3"]:
    """(N, 3) floats in which each row is either finite or all NaN.

    With `zero_is_missing`, rows of zeros become NaN too, as suits accelerometers and magnetometers.
    """
    vectors = as_readings(values, name, (rows, 3), "x, y, z for each stamp")
    xp = namespace(vectors)
    known = is_measured(vectors) if zero_is_missing else xp.isfinite(vectors).all(axis=-1)
    return xp.where(known[:, None], vectors, np.nan)


def as_quaternions(quat: ArrayLike, name: str = "quat") -> Quaternions:
    """(..., 4) floats of unit length, with NaN for each row that is zero or not finite."""
    values, xp = floats(quat), namespace(quat)
    if values.shape[-1:] != (4,):
        raise ValueError(f"{name} must hold quaternions, as (N, 4), but has shape {values.shape}")
    known = is_measured(values)[..., None]
    values = xp.where(known, values, 1)
    return xp.where(known, values / xp.sqrt(dot(values, values))[..., None], np.nan)


def is_measured(vectors: Vectors) -> Bool[Any, "..."]:
    """Whether each vector is finite and not zero, which devices send before their first reading."""
    vectors = floats(vectors)
    return namespace(vectors).isfinite(vectors).all(axis=-1) & (vectors != 0).any(axis=-1)


def check_units(t: ArrayLike, *, gyr: Any = None, acc: Any = None) -> Status:
    """Refuse an IMU that has no reading, or that `io.check_imu` finds not to be in SI units.

    A trace cannot raise, so there the same test runs on the host, and the status that is returned
    is `IMPLAUSIBLE` if it fails. `jit` drops the test if the status is not read.
    """
    seconds = np.asarray(concrete(t, "the stamps t", "close over them"), float)
    return Status.of_check(_require_si, seconds, gyr, acc)


# A sensor may need this many rows to send its first reading.
_WAKING_ROWS = 10


def _require_si(t: np.ndarray, gyr: Any, acc: Any) -> None:
    gyr, acc = (None if x is None else floats(np.asanyarray(x)) for x in (gyr, acc))
    if len(t) > _WAKING_ROWS and acc is not None and not (np.abs(acc) > 0).any():
        raise ValueError("the accelerometer has no reading: all its rows are zero or NaN")
    if len(t) > _WAKING_ROWS and gyr is not None and np.isnan(gyr).all():
        raise ValueError("the gyroscope has no reading: all its rows are NaN")
    try:
        io.check_imu(t, gyr=gyr, acc=acc)
    except ValueError as error:
        advice = "Give s, rad/s and m/s², or pass check=False if these are right"
        raise ValueError(f"{error}. {advice}") from None
