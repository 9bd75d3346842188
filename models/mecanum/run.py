"""One drive's measurements."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from .robot import Robot


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """Wheel angles, and optionally an optical pose and an IMU, each with stamps in seconds.

    Rows of the wheels or the IMU that hold a NaN are dropped, as are repeated stamps. Afterwards
    `pose_t` and `imu_t` are set for the streams that are present.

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
        t = np.asarray(getattr(self, source), float)
        if t.ndim != 1 or not np.isfinite(t).all():
            raise ValueError(f"{source} must be a vector of finite stamps in seconds")
        if (backward := np.diff(t) < 0).any():
            raise ValueError(f"time runs backward in {source} at row {backward.argmax() + 1}")
        arrays = {name: np.asarray(getattr(self, name), float) for name in names}
        width = "wheels" if clock == "t" else 3
        for name, array in arrays.items():
            if array.ndim != 2 or len(array) != len(t) or width not in ("wheels", array.shape[1]):
                advice = "" if source == clock else f"; pass {clock} if it has its own stamps"
                raise ValueError(
                    f"{name} has shape {array.shape}, but needs ({len(t)}, {width}){advice}"
                )
        measured = np.isfinite(np.hstack(list(arrays.values()))).all(axis=1)
        if clock == "pose_t":
            arrays["pose"] = np.where(measured[:, None], arrays["pose"], np.nan)
        rows = np.arange(len(t)) if clock == "pose_t" else np.flatnonzero(measured)
        rows = rows[np.diff(t[rows], prepend=-np.inf) > 0]
        if measured[rows].sum() < 2:
            raise ValueError(f"{names[0]} has fewer than two measured rows")
        for name, array in {clock: t, **arrays}.items():
            object.__setattr__(self, name, array[rows])


def check_run(run: Run, robot: Robot) -> None:
    if not isinstance(run, Run):
        raise TypeError(f"a run must be a mecanum.Run, not {type(run).__name__}")
    if (count := run.wheel_angle.shape[1]) != len(robot.names):
        raise ValueError(f"wheel_angle has {count} wheels, but the robot has {len(robot.names)}")


def namespace(array: Any) -> Any:
    """NumPy or JAX's NumPy, so that the Monte Carlo study can trace the same steps."""
    return array.__array_namespace__()


def interpolate(t: np.ndarray, values: Any, new_t: np.ndarray) -> Any:
    """Linear across any gap and constant beyond the ends, as suits cumulative quantities."""
    xp = namespace(values)
    return xp.stack([xp.interp(new_t, t, column) for column in values.T], axis=-1)


def running_sum(steps: Any) -> Any:
    """The cumulative sum from zero, with one more row than `steps`."""
    xp = namespace(steps)
    return xp.concatenate([xp.zeros_like(steps[:1]), xp.cumsum(steps, axis=0)])


def integral(t: np.ndarray, rates: Any) -> Any:
    """The running integral of (N, K) rates, by the trapezoid rule."""
    return running_sum((rates[1:] + rates[:-1]) / 2 * np.diff(t)[:, None])
