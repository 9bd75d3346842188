"""Read a run from tables or a ROS bag."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from estimation import io
from estimation.cli import Reader, note

from ..config import load_robot
from ..robot import Robot, as_robot
from ..run import Run
from ..stored import FORMAT, Calibration
from . import bags, columns

PathLike = str | os.PathLike[str]


def read_run(
    log: PathLike,
    robot: Any,
    *,
    pose: PathLike | None = None,
    imu: PathLike | None = None,
    wheel_columns: Sequence[str] | None = None,
    wheel_unit: str | None = None,
    increments: bool | None = None,
    pose_columns: Sequence[str] | None = None,
    topics: Sequence[str] = (),
    reader: Reader | None = None,
) -> Run:
    """Read the wheels, and any pose and IMU, printing every assumption on standard error.

    Args:
        log: a table with a column per wheel, or a bag with sensor_msgs/JointState messages. A pose
            and an IMU in it are read too.
        pose, imu: files that hold those streams instead, on clocks of their own.
        wheel_columns: the wheels' columns or joints, in the robot's order, if their names and
            order do not tell.
        wheel_unit: "ticks", "rad", "deg", or for rates "rad/s", "deg/s", "rpm" or "ticks/s".
        increments: whether each row holds the rotation since the last, not the total.
        pose_columns: x, y and yaw; or x, y, z and w, x, y, z; or x, y, z of three markers.
        topics: which to use, in a bag with several of a kind.
        reader: the options for files, such as the time's unit and the IMU's columns.
    """
    robot, reader = as_robot(robot), reader or Reader()
    streams: dict[str, Any] = {}
    if bags.is_bag(Path(log)):
        found = bags.read_tables(log, topics)
        if found.wheels is None:
            raise ValueError(f"{log} has no sensor_msgs/JointState messages for the wheels")
        table, pose_table, has_imu = found.wheels, found.pose, found.imu is not None
        sensor = {"sensor": found.imu}
    else:
        table = pose_table = reader.table(Path(log), timed=True)
        has_imu, sensor = columns.has_imu(table), {}
    angles = columns.wheels(table, robot, wheel_columns, wheel_unit, increments)

    if pose is not None and bags.is_bag(Path(pose)):
        pose_table = bags.read_tables(pose, topics).pose
    elif pose is not None:
        pose_table = reader.table(Path(pose), timed=True)
    poses = None if pose_table is None else columns.pose(pose_table, pose_columns)
    if pose_table is not None and poses is not None:
        streams |= {"pose": poses, "pose_t": pose_table["t"]}
    elif pose is not None:
        raise ValueError(
            f"{pose} has no pose that was recognised: x, y and yaw, or x, y, z and a quaternion, "
            "or three markers; name them with --pose-columns"
        )

    if imu is not None or has_imu:
        recording = reader.read(Path(imu or log), need=("gyr", "acc"), **({} if imu else sensor))
        streams |= {"gyr": recording.gyr, "acc": recording.acc, "imu_t": recording.t}
    run = Run(table["t"], angles, **streams)
    if dropped := np.count_nonzero(~np.isfinite(angles).all(axis=1)):
        note(f"note: {Path(log).name}: {dropped:,} row(s) have no wheel reading")
    return run


def read_any_robot(path: PathLike) -> Robot:
    """A calibration or a description, whichever the file holds."""
    try:
        io.load_document(path, format=FORMAT, version=2**31)
    except ValueError:
        return load_robot(path)
    return Calibration.load(path).robot
