"""Robots in files. The files use degrees; the API uses radians."""

import math
import os
from typing import Any, Literal

import numpy as np
import pydantic

from estimation import io

from .robot import Mount, Robot


class _Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", allow_inf_nan=False)


class _Wheel(_Section):
    name: str
    x: float
    y: float
    radius: pydantic.PositiveFloat
    heading_deg: float = 0.0
    roller_deg: float = pydantic.Field(default=0.0, gt=-85, lt=85)


class _Encoder(_Section):
    ticks_per_turn: pydantic.PositiveFloat | None = None
    gear_ratio: pydantic.PositiveFloat = 1.0
    counter_bits: int | None = pydantic.Field(default=None, ge=2, le=64)


class _Marker(_Section):
    x: float = 0.0
    y: float = 0.0
    yaw_deg: float = 0.0


class _Imu(_Marker):
    pitch_deg: float = 0.0
    roll_deg: float = 0.0


class RobotConfig(_Section):
    version: Literal[1] = 1
    wheel: list[_Wheel] = pydantic.Field(min_length=1)
    encoder: _Encoder = _Encoder()
    imu: _Imu = _Imu()
    marker: _Marker = _Marker()

    def robot(self, path: str | os.PathLike[str]) -> Robot:
        try:
            return self._robot()
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None

    def _robot(self) -> Robot:
        def mount(section: _Marker) -> Mount:
            return Mount(
                **{
                    key.removesuffix("_deg"): math.radians(value) if "_deg" in key else value
                    for key, value in section
                }
            )

        return Robot(
            position=np.array([[wheel.x, wheel.y] for wheel in self.wheel]),
            radius=[wheel.radius for wheel in self.wheel],
            heading=np.radians([wheel.heading_deg for wheel in self.wheel]),
            roller=np.radians([wheel.roller_deg for wheel in self.wheel]),
            names=tuple(wheel.name for wheel in self.wheel),
            imu=mount(self.imu),
            marker=mount(self.marker),
            **dict(self.encoder),
        )


def describe(robot: Robot) -> dict[str, Any]:
    """The content of a config for this robot."""

    def section(mount: Mount, *angles: str) -> dict[str, float]:
        degrees = {f"{name}_deg": math.degrees(getattr(mount, name)) for name in angles}
        return {"x": mount.x, "y": mount.y, **degrees}

    rows = np.column_stack(
        [robot.position, robot.radius, np.degrees(robot.heading), np.degrees(robot.roller)]
    )
    return {
        "wheel": [
            dict(zip(_Wheel.model_fields, [name, *row], strict=True))
            for name, row in zip(robot.names, rows.tolist(), strict=True)
        ],
        "encoder": {name: getattr(robot, name) for name in _Encoder.model_fields},
        "imu": section(robot.imu, "yaw", "pitch", "roll"),
        "marker": section(robot.marker, "yaw"),
    }


def load_robot(path: str | os.PathLike[str]) -> Robot:
    """Read a robot's description, such as those in configs/robots."""
    return io.load_config(path, RobotConfig).robot(path)
