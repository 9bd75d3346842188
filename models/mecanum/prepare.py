"""From measurements to the models' rows. A recording and a live stream share these steps."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

import estimation as est

from .model import FEWEST_TO_BLAME, InertialInput, WheelInput
from .noise import Noise
from .robot import Mount, Robot
from .run import integral, interpolate, namespace

SLIP = 4.0  # standard deviations
LONGEST_WINDOW = 0.5  # s between two wheel readings that the IMU can still bridge


def aligned(gyr: np.ndarray, acc: np.ndarray, mount: Mount) -> Float[np.ndarray, "... 6"]:
    """(gyr, acc) in the chassis's axes."""
    rotation = Rotation.from_euler("xyz", [mount.roll, mount.pitch, mount.yaw]).as_matrix()
    return np.concatenate([gyr @ rotation.T, acc @ rotation.T], axis=-1)


def wheel_rates(
    t: np.ndarray, angles: Any, noise: Noise, angle_std: float
) -> tuple[Float[Any, "intervals wheels"], Float[Any, " intervals"]]:
    """The mean rates between successive readings, and their standard deviation."""
    xp, spans = namespace(angles), np.diff(t)
    rates = xp.diff(angles, axis=0) / spans[:, None]
    # The median keeps a spinning wheel from widening its own tolerance.
    creep = noise.creep**2 * xp.median(rates**2, axis=1)
    return rates, xp.sqrt(noise.wheel_rate**2 + creep + 2 * (angle_std / spans) ** 2)


def wheel_input(robot: Robot, rates: np.ndarray, std: Any) -> WheelInput:
    """For one row or for all. The part of the rates that no motion explains measures the slip."""
    matrix, limit = robot.kinematics, (SLIP * np.asarray(std)[..., None]) ** 2
    redundant = np.eye(len(matrix)) - matrix @ np.linalg.pinv(matrix)
    misfit = rates @ redundant
    conflict = np.sum(misfit**2, axis=-1, keepdims=True)
    # A wheel is to blame if the others agree without it, and that holds for no other wheel.
    excess = misfit / np.maximum(np.diag(redundant), 1e-9)
    suspect = (conflict > limit) & (conflict - excess * misfit < limit)
    blamed = suspect & (suspect.sum(axis=-1, keepdims=True) == 1)
    unlocated = (conflict > limit) & (len(matrix) < FEWEST_TO_BLAME)
    speed = np.where(unlocated, np.sqrt(conflict) * robot.radius.mean() / 2, 0.0)[..., 0]
    return WheelInput(std, speed, np.where(blamed, excess, 0.0))  # type: ignore[arg-type]


def means_between(t: np.ndarray, totals: Any, edges: np.ndarray) -> Any:
    """The mean rates between the edges, from running integrals at `t`."""
    at_edges = interpolate(t, totals, edges)
    return (at_edges[1:] - at_edges[:-1]) / np.diff(edges)[:, None]


def inertial_data(
    t: np.ndarray, imu: Any, wheel_t: np.ndarray, angles: Any, noise: Noise, angle_std: float
) -> est.Data:
    """One row per IMU sample, which takes the last wheel reading made since the row before."""
    xp, rows = namespace(imu), np.searchsorted(t, wheel_t)
    taken = (wheel_t >= t[0]) & (rows < len(t)) & (np.diff(rows, append=len(t) + 1) > 0)
    stamps, rows = wheel_t[taken], rows[taken][1:]
    short = np.diff(stamps) <= LONGEST_WINDOW
    if not short.any():
        raise ValueError(
            f"the IMU covers {t[0]:.2f} to {t[-1]:.2f} s and the wheels {wheel_t[0]:.2f} to "
            f"{wheel_t[-1]:.2f} s; they must overlap, with wheel readings at "
            f"{1 / LONGEST_WINDOW:g} Hz or more. Synchronize their clocks first"
        )
    interval = np.full(len(t), -1)
    interval[rows[short]] = np.flatnonzero(short)
    read = interval >= 0
    steps = xp.concatenate([imu[:1], (imu[1:] + imu[:-1]) / 2])
    rates, std = wheel_rates(stamps, angles[taken], noise, angle_std)
    inputs = InertialInput(
        step=steps,
        window=xp.where(read[:, None], means_between(t, integral(t, imu), stamps)[interval], steps),
        lag=xp.where(read, t - (stamps[interval] + stamps[interval + 1]) / 2, 0.0),
        wheel_std=xp.where(read, std[interval], 1.0),
    )
    return est.Data(t, {"wheels": tuple(xp.where(read, rates[interval].T, np.nan))}, inputs)
