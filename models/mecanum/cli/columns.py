"""Find the wheels and the pose among a table's columns."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from estimation import inertial, io
from estimation.cli import note

from ..preprocessing import cluster_pose, planar_pose, wheel_angles
from ..robot import Robot

_SCALES = {"rad": 1.0, "deg": math.pi / 180, "rad/s": 1.0, "deg/s": math.pi / 180}
_SCALES |= {"rpm": math.tau / 60, "ticks": 1.0, "ticks/s": 1.0}
_WHEEL_WORDS = {"wheel", "w", "tick", "ticks", "count", "counts", "enc", "encoder", "joint"}
_WHEEL_WORDS |= {"phi", "dphi", "motor"}
_RATE_WORDS = {"rate", "speed", "vel", "velocity"}
_CORNERS = {"front": "f", "rear": "r", "back": "r", "left": "l", "right": "r"}
_POSE_PREFIXES = ("gt_", "ref_", "mocap_", "optical_", "pose_", "pos_", "position_", "")
_LARGEST_ROOM = 200.0  # m


def _words(header: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", header)]


def _tell(table: io.Table, message: str) -> None:
    note(f"note: {Path(table.source).name}: {message}")


def has_imu(table: io.Table) -> bool:
    """Whether there are gyroscope columns, as gyr_x, gx, omega_x or angular_velocity.x."""
    pattern = r"gyr|angular.?vel|^(imu.?)?(g|w|omega).?[xyz](?![a-z])"
    return sum(bool(re.search(pattern, header.lower())) for header in table) >= 3


def wheels(
    table: io.Table,
    robot: Robot,
    names: Sequence[str] | None,
    unit: str | None,
    increments: bool | None,
) -> Float[np.ndarray, "n wheels"]:
    """Cumulative radians, with NaN in the rows that lack a reading."""
    count = len(robot.names)
    if unit is not None and unit not in _SCALES:
        raise ValueError(f"--wheel-unit must be one of {', '.join(_SCALES)}, not {unit!r}")
    if names is not None and len(names) != count:
        raise ValueError(f"--wheel-columns has {len(names)} names, but the robot {count} wheels")
    if names is None:
        headers = _wheel_headers(table, robot)
    else:
        headers = [table.find(f"joint_{n}" if f"joint_{n}" in table else n) for n in names]
    table.stack(headers)  # refuses text
    values = np.column_stack([table[header] for header in headers]).astype(float)
    known = np.isfinite(values).all(axis=1)
    if known.sum() < 2:
        raise ValueError(f"{table.source} has fewer than two rows with all of {', '.join(headers)}")
    units = {unit or _wheel_unit(table, header, values[known]) for header in headers}
    if len(units) > 1:
        raise ValueError(f"{table.source}: the wheels' units differ: {', '.join(sorted(units))}")
    (unit,) = units
    if increments is None:
        increments = bool({"d", "delta", "dphi", "dticks"} & set(_words(headers[0])))
    is_rate = unit.endswith(("/s", "rpm"))
    kind = "rates" if is_rate else "increments" if increments else "totals"
    pairs = ", ".join(f"{name} = {h}" for name, h in zip(robot.names, headers, strict=True))
    _tell(table, f"read the wheels {pairs}, as {kind} in {unit}")

    totals = values[known] * _SCALES[unit]
    if is_rate or increments:
        totals = (
            inertial.integral(table["t"][known], totals) if is_rate else np.cumsum(totals, axis=0)
        )
    if unit.startswith("ticks"):
        totals = wheel_angles(totals, robot)
    elif kind == "totals" and np.ptp(totals) <= math.tau + 0.01:
        totals = np.unwrap(totals, axis=0)
    values[known], values[~known] = totals, np.nan
    return values


def _wheel_headers(table: io.Table, robot: Robot) -> list[str]:
    """Columns that carry the wheels' names, or else one column per wheel in the file's order."""
    labels = {header: _labels(header) for header in table}
    likely = [h for h in table if _WHEEL_WORDS & labels[h] and not {*"xyz", "q"} & labels[h]]
    # Angles are preferred, since rates lose what happens between samples.
    angles = [header for header in table if not _is_rate(table, header)]
    for among in (angles, list(table)):
        named = [header for header in among if not header.isdecimal()]
        marked = [header for header in among if header in likely]
        for headers in (marked, named):
            matches = [[h for h in headers if _names_wheel(n, labels[h])] for n in robot.names]
            if all(len(found) == 1 for found in matches):
                return [found[0] for found in matches]
        if len(marked) == len(robot.names):
            return marked
    raise ValueError(
        f"{table.source}: cannot tell which columns hold the {len(robot.names)} wheels "
        f"({', '.join(robot.names)}); it has {', '.join(table)[:300]}. Name them with "
        "--wheel-columns"
    )


def _labels(header: str) -> set[str]:
    """A header's words, with "fl" for front left and the like."""
    words = _words(header)
    ends = [_CORNERS[word] for word in words if word in ("front", "rear", "back")]
    sides = [_CORNERS[word] for word in words if word in ("left", "right")]
    short = {"lf": "fl", "rf": "fr", "lr": "rl", "bl": "rl", "br": "rr", "lb": "rl", "rb": "rr"}
    return {*words, *(end + side for end in ends for side in sides), *map(short.get, words, words)}


def _names_wheel(name: str, labels: set[str]) -> bool:
    corner = _labels(name) & {"fl", "fr", "rl", "rr"}
    return (corner or set(_words(name))) <= labels


def _stated_unit(table: io.Table, header: str) -> str | None:
    """The header's unit, recognised by the factor that takes it to radians."""
    stated = table.units[header].lower()
    if not re.search(r"rad|deg|°|dps|rpm", stated):
        return None
    base = "rpm" if "rpm" in stated else "rad" if "rad" in stated else "deg"
    per_second = base != "rpm" and re.search(r"[/_ p]s", stated)
    return f"{base}/s" if per_second else base


def _is_rate(table: io.Table, header: str) -> bool:
    unit = _stated_unit(table, header) or ""
    return unit.endswith(("/s", "rpm")) or bool(_RATE_WORDS & set(_words(header)))


def _wheel_unit(table: io.Table, header: str, values: np.ndarray) -> str:
    if stated := _stated_unit(table, header):
        return stated
    if _is_rate(table, header):
        raise ValueError(f"{table.source}: {header!r} is a rate without a unit; pass --wheel-unit")
    return "ticks" if (values == np.round(values)).all() and values.any() else "rad"


def pose(table: io.Table, names: Sequence[str] | None) -> Float[np.ndarray, "n 3"] | None:
    """x, y and yaw, or None if the table holds no pose."""
    headers = _pose_headers(table) if names is None else [table.find(name) for name in names]
    if not headers:
        return None
    if len(headers) not in (3, 7, 9):
        raise ValueError(
            "--pose-columns takes x,y,yaw, or x,y,z,qw,qx,qy,qz, or x,y,z of three markers, not "
            f"{len(headers)} names"
        )
    values = table.stack(headers)
    _tell(table, f"read the pose from {', '.join(headers)}")
    if not np.isfinite(values).all(axis=1).any():
        raise ValueError(f"{table.source}: no row has all of {', '.join(headers)}")
    if len(headers) == 9:
        poses = cluster_pose(values.reshape(-1, 3, 3))
    else:
        poses = planar_pose(values[:, :3], values[:, 3:]) if len(headers) == 7 else values
    extent = np.nanmax(poses[:, :2], axis=0) - np.nanmin(poses[:, :2], axis=0)
    if not table.units[headers[0]] and extent.max() > _LARGEST_ROOM:
        raise ValueError(
            f"{table.source}: the pose spans {extent.max():.0f} and has no unit; add one to the "
            f"headers, as in {headers[0]}_mm or {headers[0]}_m"
        )
    return poses


def _pose_headers(table: io.Table) -> list[str]:
    def first(options: Sequence[Sequence[str]]) -> list[str]:
        present = (names for names in options if all(name in table for name in names))
        return [table.find(name) for name in next(present, ())]

    for prefix in _POSE_PREFIXES:
        if not (place := first([[f"{prefix}x", f"{prefix}y"]])):
            continue
        yaws = [[p + name] for p in (prefix, "") for name in ("yaw", "theta", "heading")]
        if yaw := first(yaws):
            return place + yaw
        stems = [p + stem for p in (prefix, "") for stem in ("q", "quat_", "orientation_")]
        quat = first([[stem + axis for axis in "wxyz"] for stem in stems])
        if quat and (height := first([[f"{prefix}z"]])):
            return place + height + quat
    return first([[f"{stem}{n}_{a}" for n in "123" for a in "xyz"] for stem in ("marker", "m")])
