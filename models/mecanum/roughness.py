"""The noise of a run's sensors, from how much each sample departs from its neighbours."""

import dataclasses
from typing import Any

import numpy as np

from estimation.arrays import namespace

from .noise import Noise
from .prepare import aligned, imu_is_usable, readings_taken, wheel_rates
from .preprocessing import angle_noise
from .robot import as_robot
from .run import Run, check_run
from .tracing import number

_FEWEST_SAMPLES = 10
# Three quarters of the second differences of white noise lie below this many deviations.
_QUARTILE = 1.15 * np.sqrt(6)
_CLEARLY_ABOVE = 1.5  # times a default level
_ROLLING = 0.25  # of the mean square of the wheels' rates


def measure_noise(run: Run, robot: Any) -> Noise:
    """The default `Noise`, with every level raised that the readings show to be clearly higher.

    It judges `gyr`, `acc`, `rocking` and `creep`, and widens `wheel_rate` for a rough IMU.
    Vibration, motion that is too quick for the IMU's
    rate and the jitter of the stamps all count as noise. Without an IMU it gives the defaults.
    """
    robot, usual = as_robot(robot), Noise()
    check_run(run, robot)
    if not imu_is_usable(run) or (taken := readings_taken(run)).sum() < _FEWEST_SAMPLES:
        return usual
    xp, imu = namespace(vars(run), robot), _roughness(aligned(run, robot.imu))
    scatter, root_step = xp.percentile(imu, 75, axis=0), np.sqrt(np.median(np.diff(run.imu_t)))

    rates, (rolling, resolution) = wheel_rates(
        run.t[taken], run.wheel_angle[taken], angle_noise(run, robot)
    )
    rolling = (rolling[:-2] + rolling[1:-1] + rolling[2:]) / 3
    # The median over the wheels keeps a slip out of it.
    excess = xp.median(_roughness(rates) ** 2, axis=1) - usual.wheel_rate**2 - resolution[1:-1]
    shares = excess / xp.maximum(rolling, usual.wheel_rate**2)
    creep = xp.nanpercentile(xp.where(rolling >= _ROLLING * rolling.mean(), shares, np.nan), 75)
    measured = {
        "gyr": scatter[2] * root_step,
        "acc": scatter[3:5].max() * root_step,
        "rocking": scatter[:2].max(),
        "creep": xp.sqrt(xp.maximum(creep, usual.creep**2)),
    }
    raised = {
        name: number(xp.where(x > _CLEARLY_ABOVE * getattr(usual, name), x, getattr(usual, name)))
        for name, x in measured.items()
    }
    # The wheels are compared with the IMU's means over their interval, so its noise counts there.
    span, gains = np.median(np.diff(run.t[taken])), (robot.kinematics**2).mean(axis=0)
    added = gains[2] * (raised["gyr"] ** 2 - usual.gyr**2) / span
    added += gains[0] * (raised["acc"] ** 2 - usual.acc**2) * span / 3
    wheel_rate = number(usual.wheel_rate * xp.sqrt(1 + added / usual.wheel_rate**2))
    return dataclasses.replace(usual, wheel_rate=wheel_rate, **raised)


def _roughness(values: Any) -> Any:
    """Sizes whose upper quartile is the deviation of white noise."""
    return abs(values[:-2] - 2 * values[1:-1] + values[2:]) / _QUARTILE
