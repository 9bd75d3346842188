"""ROS 1 and ROS 2 bags, through the rosbags package."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..output.atomic import PathLike, protect
from ..sheet import Sheet, listing
from .binary import optional_module, table_from_arrays, unreadable_as

_INERTIAL_TYPES = ("sensor_msgs/msg/Imu", "sensor_msgs/msg/MagneticField")
_PEEKED_MESSAGES = 20
_YOUNG_CLOCK = 10.0  # s: a clock that reads less may really have started at zero


class BagMessage(NamedTuple):
    """A message, its topic, and `t` in seconds: its header's stamp, or else when it was logged."""

    topic: str
    t: float
    message: Any


def is_bag(path: Path) -> bool:
    if path.is_dir():
        return (path / "metadata.yaml").is_file()
    return path.suffix.lower() in (".bag", ".db3", ".mcap")


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    highlevel = optional_module("rosbags.highlevel", "ROS bags")
    typesys = optional_module("rosbags.typesys", "ROS bags")
    path.stat()
    protect(path, *(path.iterdir() if path.is_dir() else ()))
    # Older ROS 2 bags do not carry their message definitions.
    standard = None if path.suffix == ".bag" else typesys.get_typestore(typesys.Stores.LATEST)
    with unreadable_as(path, "ROS bag"):
        reader = highlevel.AnyReader([path], default_typestore=standard)
        reader.open()
    with contextlib.closing(reader):
        yield reader


def bag_topics(path: PathLike) -> dict[str, str]:
    """Return each topic of a ROS 1 or 2 bag with its type, such as "sensor_msgs/msg/Imu"."""
    with _opened(Path(path)) as reader:
        return {connection.topic: connection.msgtype for connection in reader.connections}


def read_bag(path: PathLike, *, topics: Iterable[str] | None = None) -> Iterator[BagMessage]:
    """Yield the messages of a ROS 1 or 2 bag in logged order, from `topics` or from all.

    Messages have their ROS fields as attributes, as in `message.pose.position.x`.
    """
    with _opened(Path(path)) as reader:
        present = {connection.topic for connection in reader.connections}
        wanted = present if topics is None else {topics} if isinstance(topics, str) else set(topics)
        if absent := wanted - present:
            raise ValueError(
                f"{path} has no topic {min(absent)}; it has {listing(sorted(present))}"
            )
        connections = [c for c in reader.connections if c.topic in wanted]
        with unreadable_as(path, "ROS bag"):
            leads = {connection.id: _lead(reader, connection) for connection in connections}
            for connection, logged, raw in reader.messages(connections) if connections else ():
                message = reader.deserialize(raw, connection.msgtype)
                lead = leads[connection.id]
                t = _stamp(message) or (0.0 if lead is None else logged / 1e9 + lead)
                yield BagMessage(connection.topic, t, message)


def _stamp(message: Any) -> float:
    stamp = getattr(getattr(message, "header", None), "stamp", None)
    return stamp.sec + stamp.nanosec / 1e9 if stamp else 0.0


def _lead(reader: Any, connection: Any) -> float | None:
    """How far a topic's stamps are ahead of the log's clock; None if a stamp of zero is real."""
    for _, logged, raw in itertools.islice(reader.messages([connection]), _PEEKED_MESSAGES):
        if stamp := _stamp(reader.deserialize(raw, connection.msgtype)):
            return None if stamp < _YOUNG_CLOCK else stamp - logged / 1e9
    return 0.0


def inertial_tables(path: Path) -> dict[str, Sheet]:
    """One table for each topic of IMU or magnetometer messages."""
    types = bag_topics(path)
    rows: dict[str, list[tuple[float, ...]]] = {
        topic: [] for topic, kind in types.items() if kind in _INERTIAL_TYPES
    }
    for topic, t, message in read_bag(path, topics=rows):
        if types[topic] == _INERTIAL_TYPES[1]:
            rows[topic].append((t, *_field(message, "magnetic_field", "xyz")))
        else:
            gyr = _field(message, "angular_velocity", "xyz")
            acc = _field(message, "linear_acceleration", "xyz")
            rows[topic].append((t, *gyr, *acc, *_field(message, "orientation", "wxyz")))
    imu = [f"{name}.{a}" for name in ("angular_velocity", "linear_acceleration") for a in "xyz"]
    imu += [f"orientation.{axis}" for axis in "wxyz"]
    tables = {}
    for topic, values in rows.items():
        if values:
            fields = imu if len(values[0]) > 4 else [f"magnetic_field.{axis}" for axis in "xyz"]
            arrays = dict(zip(["t_s", *fields], np.array(values).T, strict=True))
            tables[topic] = dataclasses.replace(table_from_arrays(arrays, {}), source=str(path))
    if not tables:
        raise ValueError(f"{path} has no sensor_msgs/Imu messages; its topics are {listing(types)}")
    return tables


def _field(message: Any, name: str, axes: str) -> list[float]:
    unavailable = getattr(message, f"{name}_covariance")[0] == -1  # the ROS mark for "no data"
    return [np.nan if unavailable else getattr(getattr(message, name), axis) for axis in axes]
