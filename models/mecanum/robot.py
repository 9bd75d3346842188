"""A robot's geometry, and the kinematic matrix that follows from it (Ricci, eq. 5.15–5.21)."""

import dataclasses
import math
from typing import Any, Self

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from estimation.arrays import is_traced, namespace

from .tracing import number, pytree


@pytree()
@dataclasses.dataclass(frozen=True, kw_only=True)
class Mount:
    """Where a sensor sits on the chassis, whose x is forward, y left and z up.

    `x` and `y` are its lever arm in metres. Rz(yaw) · Ry(pitch) · Rx(roll) turns its vectors into
    the chassis frame; the angles are in radians.
    """

    x: float = 0.0
    y: float = 0.0
    yaw: float = 0.0
    pitch: float = 0.0
    roll: float = 0.0

    def __post_init__(self) -> None:
        if not is_traced(self) and not np.isfinite(dataclasses.astuple(self)).all():
            raise ValueError(f"a mount must be finite, not {self}")


@pytree("names", "ticks_per_turn", "gear_ratio", "counter_bits")
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Robot:
    """Three or more Mecanum or omni wheels. One number for a wheel property serves all wheels.

    Attributes:
        position: (wheels, 2) contact points in the chassis frame, in metres.
        radius: in metres.
        heading: the direction in which a wheel's positive rotation rolls, from the x axis.
        roller: the angle from that direction to the axis of the roller on the floor: ±π/4 for a
            Mecanum wheel and 0 for an omni wheel.
        names: as in the log's columns or joints; by default "1", "2", ...
        ticks_per_turn: encoder counts per turn of the motor, if the log holds counts.
        gear_ratio: turns of the motor per turn of the wheel.
        counter_bits: the width of a counter that wraps around.
        imu, marker: the mounts of the IMU and of the optical system's frame.
    """

    position: Float[np.ndarray, "wheels 2"]
    radius: Any
    heading: Any = 0.0
    roller: Any = 0.0
    names: tuple[str, ...] = ()
    ticks_per_turn: float | None = None
    gear_ratio: float = 1.0
    counter_bits: int | None = None
    imu: Mount = Mount()
    marker: Mount = Mount()

    def __post_init__(self) -> None:
        xp = namespace(self.position, self.radius, self.heading, self.roller)
        position = xp.array(self.position, float)
        if position.ndim != 2 or position.shape[1] != 2 or len(position) < 3:
            two = ". Two wheels, as in a differential drive, are not supported"
            raise ValueError(
                f"position needs x and y for three or more wheels, but has shape {position.shape}"
                + two * (position.shape == (2, 2))
            )
        count, values = len(position), {"position": position}
        for name in ("radius", "heading", "roller"):
            value = xp.asarray(getattr(self, name), float)
            if value.shape not in ((), (count,)):
                raise ValueError(f"{name} has shape {value.shape}, but there are {count} wheels")
            values[name] = xp.full(count, value)
        vars(self).update(values, names=tuple(self.names or map(str, range(1, count + 1))))
        if len(self.names) != count or len(set(self.names)) != count:
            raise ValueError(f"{count} wheels need {count} different names, not {self.names}")
        if xp is not np:
            return
        for name, value in values.items():
            if not np.isfinite(value).all():
                raise ValueError(f"{name} must be finite, not {value.tolist()}")
        for name in ("radius", "gear_ratio", "ticks_per_turn", "counter_bits"):
            if (value := getattr(self, name)) is not None and not np.all(np.asarray(value) > 0):
                raise ValueError(f"{name} must be positive, not {value}")
        if (np.abs(self.roller) > 1.5).any():
            raise ValueError(f"roller must lie within ±1.5 rad (86°), not {self.roller} rad")
        _require_full_rank(self.kinematics)

    @classmethod
    def mecanum(cls, *, radius: ArrayLike, wheelbase: float, track: float, **fields: Any) -> Self:
        """The usual four wheels: front left, front right, rear left, rear right.

        `wheelbase` and `track` are the full distances between axles and between sides.
        """
        corners = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
        return cls(
            position=corners * namespace(wheelbase, track).array([wheelbase, track]) / 2,
            radius=radius,
            roller=-math.pi / 4 * corners.prod(axis=1),
            **{"names": ("fl", "fr", "rl", "rr"), **fields},
        )

    @classmethod
    def from_kinematics(cls, kinematics: ArrayLike) -> Self:
        """A robot with this matrix: Mecanum if every row pushes diagonally, and otherwise omni.

        A matrix fixes only each wheel's lever, so the wheels are put nearest to the centre.
        """
        xp = namespace(kinematics)
        matrix = xp.asarray(kinematics, float)
        if matrix.ndim != 2 or matrix.shape[1] != 3 or (xp is np and not np.isfinite(matrix).all()):
            raise ValueError(
                "the kinematics must be a finite (wheels, 3) matrix from (vx, vy, yaw rate) to "
                f"wheel rates, but has shape {matrix.shape}"
            )
        push = matrix[:, 0] + 1j * matrix[:, 1]
        if xp is np:
            _require_full_rank(matrix)
            if not push.all():
                raise ValueError("a row of the kinematics has zero for both vx and vy")
        diagonal = (xp.abs(xp.sin(2 * xp.angle(push))) > 0.9).all()
        heading = xp.where(diagonal, np.pi * (push.real < 0), xp.angle(push))
        along = push * xp.exp(-1j * heading)
        position = -1j * matrix[:, 2] / push.conj()
        return cls(
            position=xp.stack([position.real, position.imag], axis=1),
            radius=1 / along.real,
            heading=heading,
            roller=xp.angle(along),
        )

    @property
    def kinematics(self) -> Float[np.ndarray, "wheels 3"]:
        """The matrix from the chassis's (vx, vy, yaw rate) to wheel rates in rad/s."""
        return wheel_matrix(self.position, self.radius, self.heading, self.roller)

    def kinematics_at(self, mount: Mount) -> Float[np.ndarray, "wheels 3"]:
        """The same from the velocity of a sensor, in its own levelled frame."""
        return self.kinematics @ twist_map(mount.x, mount.y, mount.yaw)

    @property
    def size(self) -> float:
        """The root mean square distance of the wheels from the centre."""
        return number((self.position**2).sum(axis=-1).mean(axis=-1) ** 0.5)

    @property
    def tick(self) -> float | None:
        """The wheel's rotation in radians per encoder count, if the counts are known."""
        if self.ticks_per_turn is None:
            return None
        return 2 * math.pi / (self.ticks_per_turn * self.gear_ratio)


def wheel_matrix(position: Any, radius: Any, heading: Any, roller: Any) -> Any:
    """A roller turns freely, so only the velocity along its axis turns the wheel."""
    xp = namespace(position, radius, heading, roller)
    push_x, push_y = (f(heading + roller) / (radius * xp.cos(roller)) for f in (xp.cos, xp.sin))
    turning = position[..., 0] * push_y - position[..., 1] * push_x
    return xp.stack([push_x, push_y, turning], axis=-1)


def twist_map(x: Any, y: Any, yaw: Any) -> Any:
    """From a mounted frame's (vx, vy, yaw rate) to the chassis's."""
    xp = namespace(x, y, yaw)
    cos, sin = xp.cos(yaw), xp.sin(yaw)
    entries = xp.stack(xp.broadcast_arrays(cos, -sin, y, sin, cos, -x, 0.0, 0.0, 1.0), axis=-1)
    return entries.reshape(*entries.shape[:-1], 3, 3)


def pseudo_inverse(matrix: Float[Any, "wheels 3"]) -> Float[Any, "3 wheels"]:
    """From the wheels' rotation to the body's travel. By cofactors, which compile quickly."""
    xp, (a, b, c) = namespace(matrix), matrix.T @ matrix
    cofactors = xp.stack([xp.cross(b, c), xp.cross(c, a), xp.cross(a, b)])
    return cofactors @ matrix.T / (a @ cofactors[0])


def as_robot(robot: Any) -> Robot:
    """From a `Robot`, a `Calibration` or a matrix."""
    robot = getattr(robot, "robot", robot)
    return robot if isinstance(robot, Robot) else Robot.from_kinematics(robot)


def _require_full_rank(matrix: np.ndarray) -> None:
    if np.linalg.matrix_rank(matrix, rtol=1e-6) < 3:
        raise ValueError(
            "these wheels cannot tell forward, sideways and turning motion apart; check their "
            "positions, headings and the signs of the roller angles. Wheels without rollers, as in "
            "a differential, skid-steer or car-like drive, are not supported"
        )
