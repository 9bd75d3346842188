"""One drive's measurements."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

import estimation as est
from estimation.arrays import concrete, is_traced, namespace

from .robot import Robot

_BURST = 0.25  # of a longish step


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """Wheel angles, and optionally an optical pose and an IMU, each with stamps in seconds.

    Rows of the wheels or the IMU that hold a NaN are dropped, as are repeated stamps. Afterwards
    `pose_t` and `imu_t` are set for the streams that are present.

    The readings may be traced, and the stamps may not. A trace cannot drop rows, so there a NaN in
    the wheels or the IMU fails the result's `status`.

    Attributes:
        t: (N,) stamps of the wheels.
        wheel_angle: (N, wheels) cumulative rotation in radians.
        pose: (M, 3) x, y and yaw, wrapped or not; NaN where the markers are hidden.
        pose_t: its stamps; by default `t`.
        gyr, acc: (L, 3) in rad/s and m/s², in the IMU's own frame.
        imu_t: their stamps; by default `t`.
    """

    t: Float[np.ndarray, " n"]
    wheel_angle: Float[np.ndarray, "n wheels"]
    _: dataclasses.KW_ONLY
    pose: Any = None
    pose_t: Any = None
    gyr: Any = None
    acc: Any = None
    imu_t: Any = None

    def __post_init__(self) -> None:
        if (self.gyr is None) != (self.acc is None):
            raise ValueError("an IMU needs both gyr and acc")
        # The wheels come last, since the others may borrow their stamps.
        for clock, names in (("pose_t", ["pose"]), ("imu_t", ["gyr", "acc"])):
            if getattr(self, names[0]) is not None:
                self._tidy(clock, names)
            elif getattr(self, clock) is not None:
                raise ValueError(f"{clock} was given without {names[0]}")
        self._tidy("t", ["wheel_angle"])

    def _tidy(self, clock: str, names: list[str]) -> None:
        source = clock if getattr(self, clock) is not None else "t"
        remedy = "close over them, and trace only the readings"
        t = np.asarray(concrete(getattr(self, source), f"the stamps {source}", remedy), float)
        if t.ndim != 1 or not np.isfinite(t).all():
            raise ValueError(f"{source} must be a vector of finite stamps in seconds")
        if (backward := np.diff(t) < 0).any():
            raise ValueError(f"time runs backward in {source} at row {backward.argmax() + 1}")
        given = {name: getattr(self, name) for name in names}
        xp, arrays = namespace(given), {k: namespace(x).asarray(x, float) for k, x in given.items()}
        width = "wheels" if clock == "t" else 3
        for name, array in arrays.items():
            if array.ndim != 2 or len(array) != len(t) or width not in ("wheels", array.shape[1]):
                advice = "" if source == clock else f"; pass {clock} if it has its own stamps"
                raise ValueError(
                    f"{name} has shape {array.shape}, but needs ({len(t)}, {width}){advice}"
                )
        measured = xp.isfinite(xp.hstack(list(arrays.values()))).all(axis=1)
        if clock == "pose_t":
            arrays["pose"] = xp.where(measured[:, None], arrays["pose"], np.nan)
        if is_traced(measured):
            measured = np.ones(len(t), bool)
        rows = np.arange(len(t)) if clock == "pose_t" else np.flatnonzero(measured)
        rows = rows[np.diff(t[rows], prepend=-np.inf) > 0]
        if measured[rows].sum() < 2:
            raise ValueError(f"{names[0]} has fewer than two measured rows")
        for name, array in {clock: t, **arrays}.items():
            object.__setattr__(self, name, array[rows])


def check_run(run: Run, robot: Robot) -> est.Status:
    if not isinstance(run, Run):
        raise TypeError(f"a run must be a mecanum.Run, not {type(run).__name__}")
    if (count := run.wheel_angle.shape[1]) != len(robot.names):
        raise ValueError(f"wheel_angle has {count} wheels, but the robot has {len(robot.names)}")
    readings = [x for x in (run.wheel_angle, run.gyr, run.acc) if x is not None]
    missing = sum((~namespace(x).isfinite(x)).sum() for x in readings) > 0
    return est.Status.success().flagged(missing, est.Cause.INPUT_NOT_FINITE)


def on_time(t: np.ndarray) -> Bool[np.ndarray, " n"]:
    """Readings that are stamped on arrival come in bursts, of which only the last is on time."""
    return np.diff(t, append=np.inf) >= _BURST * np.percentile(np.diff(t), 75)


def interpolate(t: np.ndarray, values: Any, new_t: np.ndarray) -> Any:
    """Linear across any gap and constant beyond the ends, as suits cumulative quantities."""
    place = np.interp(new_t, t, np.arange(len(t)))
    before = place.astype(int)
    start, end = values[before], values[np.minimum(before + 1, len(t) - 1)]
    return start + (place - before)[:, None] * (end - start)


def running_sum(steps: Any) -> Any:
    """The cumulative sum from zero, with one more row than `steps`."""
    xp = namespace(steps)
    return xp.concatenate([xp.zeros_like(steps[:1]), xp.cumsum(steps, axis=0)])
