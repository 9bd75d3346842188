"""PX4's ULog, through pyulog."""

import contextlib
import io
from pathlib import Path

import numpy as np

from ..sheet import Sheet, listing
from .binary import optional_module, table_from_arrays, unreadable_as

# For each vector, the topics and fields that may hold it, the most complete first.
_VECTORS = {
    "gyr_rad_s": (("sensor_combined", "gyro_rad"), ("sensor_gyro", "")),
    "acc_m_s2": (("sensor_combined", "accelerometer_m_s2"), ("sensor_accel", "")),
    "mag_gauss": (
        ("vehicle_magnetometer", "magnetometer_ga"),
        ("sensor_combined", "magnetometer_ga"),
        ("sensor_mag", ""),
    ),
}


def read_ulog(path: Path) -> dict[str, Sheet]:
    """The primary sensors in the body's forward-right-down axes, and the estimated attitude."""
    pyulog = optional_module("pyulog", "ULog files")
    wanted = [*{topic for places in _VECTORS.values() for topic, _ in places}, "vehicle_attitude"]
    # pyulog prints its complaints, and standard output is for results.
    with unreadable_as(path, "ULog file"), contextlib.redirect_stdout(io.StringIO()):
        log = pyulog.ULog(str(path), wanted)
    topics = {one.name: one.data for one in log.data_list if one.multi_id == 0}
    arrays: dict[str, dict[str, np.ndarray]] = {}
    for name, places in _VECTORS.items():
        for topic, field in places:
            keys = [f"{field}[{index}]" for index in range(3)] if field else list("xyz")
            if keys[0] in topics.get(topic, ()):
                arrays.setdefault(topic, {})[name] = np.stack([topics[topic][k] for k in keys], 1)
                break
    if not arrays:
        raise ValueError(f"{path} has no inertial samples, under any of {listing(sorted(wanted))}")
    if "q[0]" in topics.get("vehicle_attitude", ()):
        w, x, y, z = (topics["vehicle_attitude"][f"q[{index}]"] for index in range(4))
        # From north-east-down to east-north-up: a half turn about the bisector of north and east.
        turned = np.sqrt(0.5) * np.array([-x - y, w + z, w - z, y - x])
        arrays["vehicle_attitude"] = dict(zip(["qw", "qx", "qy", "qz"], turned, strict=True))
    notes = ("the log is damaged in places; read the rest",) if log.file_corruption else ()
    return {
        topic: table_from_arrays(
            {"timestamp_us": topics[topic]["timestamp"], **vectors}, {}, str(path), notes
        )
        for topic, vectors in arrays.items()
    }
