"""Navigation one sample at a time."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import estimation as est
from estimation.arrays import take

from .model import InertialInput, WheelInput
from .navigation import Navigation, described
from .noise import Noise
from .prepare import LONGEST_WINDOW, UNREAD, build_model, means_between, to_chassis, wheel_rates
from .robot import as_robot

_MEMORY = 4 * LONGEST_WINDOW  # s of the IMU's past, for wheel readings that come late


class Navigator:
    """The filter of `navigate(..., causal=True)`, for a robot that is driving.

    The encoders' resolution is taken from the robot's `ticks_per_turn`; without that, allow for
    it in `noise.wheel_rate`. A sample that is refused leaves the navigator as it was.

    Args:
        robot: a `Calibration`, a `Robot` or a kinematic matrix.
        imu: whether every step brings `gyr` and `acc`. If not, each brings `wheel_angle`.
        cost: the kind of the wheels' noise, as in `navigate`.
    """

    def __init__(
        self,
        robot: Any,
        *,
        imu: bool = True,
        noise: Noise | None = None,
        start: ArrayLike = (0.0, 0.0, 0.0),
        cost: est.Cost | None = None,
    ) -> None:
        self._robot, self._imu = as_robot(robot), imu
        self._model = build_model(self._robot, noise or Noise(), start, cost, imu=imu)
        self._to_chassis = to_chassis(self._robot.imu)
        # A wheel that is rejected for long is slipping, which each step reports.
        self._stream = est.Stream(self._model, dtype=np.float64, watch=False)
        self._slip = np.zeros(len(self._robot.names), bool)
        self._reading: tuple[float, np.ndarray] | None = None
        self._sample = np.zeros(6)
        self._history = np.zeros((0, 7))  # stamps, and the integrals of gyr and acc

    def step(
        self,
        t: float,
        *,
        gyr: ArrayLike | None = None,
        acc: ArrayLike | None = None,
        wheel_angle: ArrayLike | None = None,
        wheel_t: float | None = None,
    ) -> Navigation:
        """Take in the sample at `t`, with the newest wheel reading, made at `wheel_t` or else `t`.

        Leave `wheel_angle` out between readings. One that is no newer than the last is ignored.
        """
        count, reading = len(self._slip), self._reading
        rates, encoders, edges = np.full(count, np.nan), UNREAD, None
        if wheel_angle is not None or not self._imu:
            stamp = t if wheel_t is None or not self._imu else wheel_t
            angles = _vector(wheel_angle, count, "wheel_angle")
            if not -math.inf < stamp <= t:
                raise ValueError(f"wheel_t must be finite and no later than t = {t}, not {stamp}")
            if reading is not None and stamp > reading[0]:
                edges, both = np.array([reading[0], stamp]), np.stack([reading[1], angles])
                resolution = (self._robot.tick or 0) / math.sqrt(12)
                rates, encoders = take(wheel_rates(edges, both, resolution), 0)
            if reading is None or stamp > reading[0]:
                reading = stamp, angles

        u: Any
        sample, history = self._sample, self._history
        if self._imu:
            sample = self._to_chassis @ np.append(_vector(gyr, 3, "gyr"), _vector(acc, 3, "acc"))
            mean, history = self._integrated(t, sample)
            window, lag = mean, 0.0
            if edges is None or edges[0] < history[0, 0] or np.ptp(edges) > LONGEST_WINDOW:
                rates = np.full(count, np.nan)
            else:
                (window,) = means_between(history[:, 0], history[:, 1:], edges)
                lag = t - edges.mean()
            u = InertialInput(mean, window, lag, encoders)  # type: ignore[arg-type]
        elif gyr is not None or acc is not None:
            raise ValueError("this navigator was made with imu=False, but got an IMU sample")
        else:
            u = WheelInput(np.nan_to_num(rates), encoders)  # type: ignore[arg-type]

        result = self._stream.step(t, {"wheels": tuple(rates)}, u)
        self._reading, self._sample, self._history = reading, sample, history
        found = described(self._model, result.mean, result.cov, u, rates)
        if np.isfinite(rates[0]):
            self._slip = found["slip"]
        found |= {"t": t, "slip": self._slip}
        return Navigation(**found, model=self._model, status=result.status)

    def _integrated(self, t: float, sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean over the step, and the history with it."""
        if not len(self._history):
            return sample, np.append(t, np.zeros(6))[None]
        mean, last = (sample + self._sample) / 2, self._history[-1]
        recent = self._history[self._history[:, 0] >= last[0] - _MEMORY]
        return mean, np.vstack([recent, np.append(t, last[1:] + (t - last[0]) * mean)])


def _vector(value: Any, size: int, name: str) -> np.ndarray:
    vector = np.array(value, float)
    if vector.shape != (size,) or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be {size} finite numbers, not {value}")
    return vector
