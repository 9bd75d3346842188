"""From measurements to the models' rows. A recording and a live stream share these steps."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from .model import FEWEST_TO_BLAME, WheelInput
from .noise import Noise
from .robot import Mount, Robot
from .run import interpolate

SLIP = 4.0  # standard deviations
LONGEST_WINDOW = 0.5  # s between two wheel readings that the IMU can still bridge


def aligned(gyr: np.ndarray, acc: np.ndarray, mount: Mount) -> Float[np.ndarray, "... 6"]:
    """(gyr, acc) in the chassis's axes."""
    rotation = Rotation.from_euler("xyz", [mount.roll, mount.pitch, mount.yaw]).as_matrix()
    return np.concatenate([gyr @ rotation.T, acc @ rotation.T], axis=-1)


def wheel_rates(
    t: np.ndarray, angles: np.ndarray, noise: Noise, angle_std: float
) -> tuple[Float[np.ndarray, "intervals wheels"], Float[np.ndarray, " intervals"]]:
    """The mean rates between successive readings, and their standard deviation."""
    spans = np.diff(t)
    rates = np.diff(angles, axis=0) / spans[:, None]
    # The median keeps a spinning wheel from widening its own tolerance.
    creep = noise.creep * np.sqrt(np.median(rates**2, axis=1))
    return rates, np.sqrt(noise.wheel_rate**2 + creep**2 + 2 * (angle_std / spans) ** 2)


def wheel_input(robot: Robot, rates: np.ndarray, std: Any) -> WheelInput:
    """For one row or for all. The part of the rates that no motion explains measures the slip."""
    matrix = robot.kinematics
    conflict = np.linalg.norm(rates - rates @ (matrix @ np.linalg.pinv(matrix)), axis=-1)
    slips = (conflict > SLIP * std) & (len(matrix) < FEWEST_TO_BLAME)
    return WheelInput(std, np.where(slips, conflict * robot.radius.mean() / 2, 0.0))  # type: ignore[arg-type]


def means_between(t: np.ndarray, totals: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The mean rates between the edges, from running integrals at `t`."""
    return np.diff(interpolate(t, totals, edges), axis=0) / np.diff(edges)[:, None]
