"""The wheels and the optical pose in a ROS bag, as tables."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from estimation import io
from estimation.cli import note

# nav_msgs/Odometry is mostly the robot's own dead reckoning, so it is read only when asked for.
_ON_REQUEST = "Odometry"
_KINDS = {
    "wheels": ("JointState",),
    "pose": ("PoseStamped", "PoseWithCovarianceStamped", "TransformStamped", _ON_REQUEST),
    "imu": ("Imu",),
}
_POSE_COLUMNS = ("x_m", "y_m", "z_m", "qw", "qx", "qy", "qz")


class Contents(NamedTuple):
    """`imu` is only the topic, which `estimation.io.read` takes."""

    wheels: io.Table | None
    pose: io.Table | None
    imu: str | None


def is_bag(path: Path) -> bool:
    return path.suffix.lower() in (".bag", ".db3", ".mcap") or (path / "metadata.yaml").is_file()


def read_tables(path: str | os.PathLike[str], wanted: Sequence[str]) -> Contents:
    types = {topic: kind.rpartition("/")[2] for topic, kind in io.bag_topics(path).items()}
    if absent := set(wanted) - set(types):
        raise ValueError(f"{path} has no topic {min(absent)}; it has {', '.join(types)}")
    chosen = {}
    for role, kinds in _KINDS.items():
        topics = [topic for topic, kind in types.items() if kind in kinds]
        topics = [t for t in topics if t in wanted] or [
            t for t in topics if types[t] != _ON_REQUEST
        ]
        if len(topics) > 1:
            raise ValueError(f"{path}: the {role} could be {' or '.join(topics)}; pass --topic")
        chosen[role] = topics[0] if topics else None

    rows: dict[Any, list[dict[str, float]]] = {chosen["wheels"]: [], chosen["pose"]: []}
    for topic, t, message in io.read_bag(path, topics=filter(None, rows)):
        if values := _joints(message) if topic == chosen["wheels"] else _pose(message):
            rows[topic].append({"t_s": t, **values})
    wheels, pose = (_table(path, rows[chosen[role]]) for role in ("wheels", "pose"))
    return Contents(wheels, pose, chosen["imu"])


def _joints(message: Any) -> dict[str, float]:
    """Drivers put either radians or counts into `position`, so it gets no unit."""
    values, unit = (message.position, "") if len(message.position) else (message.velocity, "_rad_s")
    names = message.name or [str(number + 1) for number in range(len(values))]
    return {f"joint_{name}{unit}": value for name, value in zip(names, values, strict=False)}


def _pose(message: Any) -> dict[str, float]:
    if hasattr(message, "transform"):
        place, turn = message.transform.translation, message.transform.rotation
    else:
        pose = getattr(message.pose, "pose", message.pose)
        place, turn = pose.position, pose.orientation
    values = place.x, place.y, place.z, turn.w, turn.x, turn.y, turn.z
    return dict(zip(_POSE_COLUMNS, values, strict=True))


def _table(path: str | os.PathLike[str], rows: list[dict[str, float]]) -> io.Table | None:
    if not rows:
        return None
    names = dict.fromkeys(name for row in rows for name in row)
    arrays = {name: np.array([row.get(name, np.nan) for row in rows]) for name in names}
    table = dataclasses.replace(io.read_table(arrays), source=str(path)).timed()
    for assumption in table.assumptions:
        note(f"note: {Path(path).name}: {assumption}")
    return table
