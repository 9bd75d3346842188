"""What a calibration may change, and what is known of it beforehand.

A wheel's radius, roller angle and distance from the centre are the three numbers of its row in the
matrix, so any matrix can be reached. The prior makes it physical: the wheels may differ from their
nominal values by much together, and by little from each other.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import linalg

from . import solving
from .robot import Mount, Robot, twist_map, wheel_matrix

# Prior standard deviations of the log radius, the roller angle and the log distance.
_SHARED_SPREAD = (0.15, 0.05, 0.15)
_OWN_SPREAD = (0.02, 0.02, 0.02)
_MOUNT_SPREAD = (0.2, 0.2, 0.3)

Unknowns = Float[np.ndarray, " unknowns"]


class Equations(NamedTuple):
    """Whitened conditions `design @ matrix.ravel() = target`, in samples of one per wheel."""

    design: Float[np.ndarray, "samples wheels entries"]
    target: Float[np.ndarray, "samples wheels"]


class Parameters(NamedTuple):
    """A map from unknowns with a unit normal prior to a robot and the mount of one sensor.

    `factor` gives the changes in the log radii, the roller angles, the log distances and the
    mount's x, y and yaw.
    """

    robot: Robot
    mount: Mount
    factor: Float[np.ndarray, "changes unknowns"]

    @classmethod
    def around(cls, robot: Robot, mount: Mount, *, wheels: bool) -> Self:
        """With `wheels=False`, only the mount is unknown."""
        ones = np.ones(len(robot.names))
        patterns = ones, np.sin(2 * robot.roller), ones
        blocks = [
            np.linalg.cholesky(shared**2 * np.outer(pattern, pattern) + own**2 * np.diag(ones))
            for pattern, shared, own in zip(patterns, _SHARED_SPREAD, _OWN_SPREAD, strict=True)
        ]
        factor = linalg.block_diag(*blocks, np.diag(_MOUNT_SPREAD))
        factor[:-3] *= wheels
        return cls(robot, mount, factor)

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        robot, mount = self.robot, np.array([self.mount.x, self.mount.y, self.mount.yaw])
        return robot.position, robot.radius, robot.heading, robot.roller, mount, self.factor

    def matrix(self, unknowns: Unknowns) -> Float[np.ndarray, "wheels 3"]:
        """The kinematics in the sensor's frame."""
        return _matrix(self._arrays, unknowns, np)

    def slope(self, unknowns: Unknowns) -> Float[np.ndarray, "entries unknowns"]:
        """The derivative of the flattened matrix, exact by a complex step."""
        steps = unknowns + 1e-20j * np.eye(len(unknowns))
        return np.stack([self.matrix(step).imag.ravel() * 1e20 for step in steps], axis=1)

    def physical(self, unknowns: Unknowns) -> tuple[Robot, Mount]:
        position, radius, _, roller, (x, y, yaw) = _changed(self._arrays, unknowns, np)
        wrapped = float(np.angle(np.exp(1j * yaw)))
        return (
            dataclasses.replace(self.robot, position=position, radius=radius, roller=roller),
            dataclasses.replace(self.mount, x=float(x), y=float(y), yaw=wrapped),
        )

    def solve(self, equations: Equations, dof: float) -> tuple[Unknowns, np.ndarray]:
        """The most probable unknowns and their covariance, with a Student-t cost on each sample."""
        # There are three more unknowns than entries, so the prior always settles some.
        return solving.least_squares(
            _residual, self._arrays, tuple(equations), unknowns=len(self.factor), dof=dof
        )


def _changed(arrays: tuple, unknowns: Any, xp: Any) -> tuple:
    position, radius, heading, roller, mount, factor = arrays
    changes = factor @ unknowns
    size, twist, reach = changes[:-3].reshape(3, -1)
    position, radius = position * xp.exp(reach)[:, None], radius * xp.exp(size)
    return position, radius, heading, roller + twist, mount + changes[-3:]


def _matrix(arrays: tuple, unknowns: Any, xp: Any) -> Any:
    position, radius, heading, roller, (x, y, yaw) = _changed(arrays, unknowns, xp)
    return wheel_matrix(position, radius, heading, roller, xp) @ twist_map(x, y, yaw, xp)


def _residual(arrays: tuple, unknowns: Array, sample: tuple[Array, Array]) -> Array:
    design, target = sample
    return target - design @ _matrix(arrays, unknowns, jnp).ravel()
