"""A calibration, and its file."""

import dataclasses
import os
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pydantic
from jaxtyping import Float

import estimation as est
from estimation import io

from .config import RobotConfig, describe
from .robot import Robot
from .tracing import pytree

FORMAT = "estimation.mecanum-calibration"


class _Content(pydantic.BaseModel):
    format: str
    version: Literal[1]
    reference: Literal["optical", "imu"]
    kinematics: list[tuple[float, float, float]]
    robot: RobotConfig
    unexcited: list[str]
    parameters: dict[str, tuple[float, float]]
    cov: list[list[float]]


@pytree("reference", "unexcited")
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """A robot's fitted geometry. Print it for a table.

    Attributes:
        robot: the fitted wheels and mounts. Its own `kinematics` is in the chassis frame.
        reference: "optical" or "imu": the sensor that the wheels were compared with.
        cov: the covariance of `kinematics`, flattened row by row.
        parameters: (value, standard deviation) by name, in metres and radians.
        unexcited: the directions of motion that the drives lacked. A trace cannot name them, and
            tells of them in `status`.
        status: whether the fit succeeded, for a call under `jit`, `vmap` or `grad`.
        model, data: the `CalibrationModel`, with its learned noise, and its `est.Data`. A file
            holds neither.
    """

    robot: Robot
    reference: Literal["optical", "imu"]
    cov: Float[np.ndarray, "entries entries"]
    parameters: dict[str, tuple[float, float]]
    unexcited: tuple[str, ...]
    status: est.Status = dataclasses.field(default_factory=est.Status.success, repr=False)
    model: Any = dataclasses.field(default=None, repr=False)
    data: est.Data | None = dataclasses.field(default=None, repr=False)

    @property
    def kinematics(self) -> Float[np.ndarray, "wheels 3"]:
        """From (vx, vy, yaw rate) of the reference sensor's frame to wheel rates (eq. 5.21).

        Odometry with this matrix therefore follows the reference's own pose.
        """
        robot = self.robot
        return robot.kinematics_at(robot.imu if self.reference == "imu" else robot.marker)

    @property
    def kinematics_std(self) -> Float[np.ndarray, "wheels 3"]:
        """The standard deviation of each entry of `kinematics`."""
        return (self.cov.diagonal(0, -2, -1) ** 0.5).reshape(*self.cov.shape[:-2], -1, 3)

    def __str__(self) -> str:
        lines = [f"kinematics in the {self.reference} frame, from vx, vy and yaw rate:"]
        for name, *row in zip(self.robot.names, self.kinematics, self.kinematics_std, strict=True):
            cells = (f"{value:9.4f} ± {std:.4f}" for value, std in zip(*row, strict=True))
            lines.append(f"  {name:<14}" + " ".join(cells))
        lines.append("parameters:")
        for name, (value, std) in self.parameters.items():
            is_angle = name.endswith(("roller", "yaw", "pitch", "roll"))
            scale, unit = (180 / np.pi, "°") if is_angle else (1e3, " mm")
            lines.append(f"  {name:<14}{value * scale:9.2f} ± {std * scale:.2f}{unit}")
        return "\n".join([*lines, *(f"not excited: {name}" for name in self.unexcited)])

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write versioned JSON, or TOML if `path` ends in .toml."""
        content = {
            "reference": self.reference,
            "kinematics": self.kinematics,
            "robot": describe(self.robot),
            "unexcited": self.unexcited,
            "parameters": self.parameters,
            "cov": self.cov,
        }
        return io.save_document(path, content, format=FORMAT, version=1)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote. The matrix is computed anew from the file's `robot`."""
        io.load_document(path, format=FORMAT, version=1)
        content = io.load_config(path, _Content)
        robot = content.robot.robot(path)
        size = robot.kinematics.size
        if {len(content.cov), *map(len, content.cov)} != {size}:
            raise ValueError(f"{path}: cov must be a {size} by {size} matrix")
        return cls(
            robot=robot,
            reference=content.reference,
            cov=np.array(content.cov),
            parameters=content.parameters,
            unexcited=tuple(content.unexcited),
        )
