"""Between the command's files and the trackers' arrays."""

from pathlib import Path
from typing import Any

import numpy as np

from estimation import inertial, io, report
from estimation.cli import note

from ...calibration import CalibratedReader
from ..estimate import Track
from ..glove import ANGLES, SEGMENTS, Glove, Motion
from ..model import GRAVITY
from ..plausibility import felt_force, marker_acceleration

_MARKER_NAMES = ("pos", "position", "marker", "wrist", "cam_pos", "")
_METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}
_AXES = dict(zip(("x", "y", "z", "-x", "-y", "-z"), [*np.eye(3), *-np.eye(3)], strict=True))


def read_imus(
    reader: CalibratedReader, file: Path, finger: tuple[str, str] | None
) -> list[io.Recording]:
    """The hand's sensor, and the finger's two if there are any."""
    options = dict(reader.options)
    chosen, need = options.pop("sensor", None), ("gyr", "acc")
    if finger and all(Path(name).exists() for name in finger):
        recordings = []
        for segment, path in zip(SEGMENTS, [file, *map(Path, finger)], strict=False):
            own = reader.calibration(segment)
            one = CalibratedReader([own] if own else [], **options)
            recordings.append(one.read(path, need=need, sensor=chosen if path is file else None))
        return recordings

    sensors = CalibratedReader(reader.calibrations, **options).read_sensors(file)
    if len(sensors) == 1 and not finger:
        return [reader.read(file, need=need)]

    def named(word: str) -> list[str]:
        word = word.lower()
        return [word] if word in sensors else [name for name in sensors if word in name]

    if finger is None and named("proximal") and named("middle"):
        finger = ("proximal", "middle")
    names = []
    for word in (chosen or "hand", *(finger or ())):
        if len(named(word)) != 1:
            raise ValueError(
                f"{file} has no one sensor called {word!r}; it has {', '.join(sensors) or 'one'}. "
                "--sensor names the hand's, and --finger takes two names or two files"
            )
        names += named(word)
    if len(set(names)) < len(names):
        raise ValueError(f"the hand and the phalanges need a sensor each, not {', '.join(names)}")
    for name in names:
        if sensors[name].gyr is None or sensors[name].acc is None or sensors[name].gravity_removed:
            raise ValueError(f"{file}: {name} needs a gyroscope, and an accelerometer with gravity")
    return [sensors[name] for name in names]


def stacked(recordings: list[io.Recording], quantity: str) -> np.ndarray:
    """(N, sensors, 3) on the first one's stamps; NaN for a sensor without it."""
    t, parts = recordings[0].t, []
    for one in recordings:
        if one.t[0] > t[-1] or one.t[-1] < t[0]:
            raise ValueError("the sensors' stamps do not overlap; they must share a clock")
        values = getattr(one, quantity)
        if values is None:
            parts.append(np.full((len(t), 3), np.nan))
        else:
            parts.append(values if one.t is t else inertial.resample(one.t, values, t))
    return np.stack(parts, axis=1)


def read_position(table: io.Table, names: str | None, unit: str | None) -> np.ndarray:
    """The marker's columns in metres. `names` is their common stem, or all three with signs."""

    def columns(stem: str) -> list[str]:
        return [f"{stem}_{axis}" if stem else axis for axis in "xyz"]

    if names is None:
        stems = [stem for stem in _MARKER_NAMES if all(name in table for name in columns(stem))]
        if len(stems) != 1:
            found = f"several positions ({', '.join(stems)})" if stems else "no pos_x, pos_y, pos_z"
            raise ValueError(
                f"{table.source} has {found}; name the marker's columns with --position, or its "
                "file with --marker"
            )
        names = stems[0]
    parts = [part.strip() for part in names.split(",")] if "," in names else columns(names)
    if len(parts) != 3:
        raise ValueError(f"--position takes one stem or three columns, not {names!r}")
    headers = [table.find(part.removeprefix("-")) for part in parts]
    position = table.stack(headers)
    if unit is not None:
        position = np.column_stack([table[header] for header in headers]) * _METRES[unit]
    elif not all(table.units[header] for header in headers):
        note(f"note: {Path(table.source).name}: assumed metres (--position-unit says otherwise)")
    return position * [-1 if part.startswith("-") else 1 for part in parts]


def clock_offset(imu: io.Recording, t: np.ndarray, position: np.ndarray) -> float:
    """What to add to the marker's stamps `t`, so that both feel the same strength of force."""
    grid, acceleration = marker_acceleration(t, position)
    felt = felt_force(imu.t, stacked([imu], "acc")[:, 0])
    fit = inertial.synchronize(grid, acceleration + GRAVITY, imu.t, felt, skew=False)
    if fit.ambiguous:
        note("warning: the motion repeats, so another clock offset fits about as well")
    return fit.offset


def mounting(axes: str) -> np.ndarray:
    """From "x,z": the sensor's axes toward the fingertip and out of the back of the hand."""
    found = [_AXES.get(word.strip().lower().removeprefix("+")) for word in axes.split(",")]
    if len(found) != 2 or found[0] is None or found[1] is None or found[0] @ found[1]:
        raise ValueError(f"--axes takes two different axes, as in x,z or -y,z, not {axes!r}")
    matrix = [found[0], np.cross(found[1], found[0]), found[1]]
    return inertial.quat_from_matrix(np.array(matrix))


def _std(cov: np.ndarray) -> np.ndarray:
    return np.sqrt(cov.diagonal(0, 1, 2))


def track_columns(track: Track) -> dict[str, Any]:
    return {
        "pos": track.position,
        "qw,qx,qy,qz": track.quat,
        "pos_std": _std(track.position_cov),
        "rot_std": _std(track.cov),
        "seen": track.seen,
        "rejected": track.rejected,
    }


def motion_columns(motion: Motion) -> dict[str, Any]:
    columns = {"pos": motion.joints[:, 0], "qw,qx,qy,qz": motion.quat[:, 0]}
    if motion.wrist is not None:
        columns = track_columns(motion.wrist)
    columns[",".join(ANGLES)] = motion.angles
    if motion.angle_std is not None:
        columns[",".join(f"{name}_std" for name in ANGLES)] = motion.angle_std
    return columns | {"tip": motion.joints[:, -1], "flexed": motion.flexed}


def write_replay(
    path: Path, t: np.ndarray, result: Track | Motion, fixes: np.ndarray, glove: Glove, title: str
) -> None:
    points = {"marker": fixes}
    if isinstance(result, Track):
        report.write_replay(path, t, result.quat, result.position, points=points, title=title)
        return
    points["fingertip, while flexed"] = np.where(
        result.flexed[:, None], result.joints[:, -1], np.nan
    )
    report.write_replay(
        path,
        t,
        result.quat,
        result.joints[:, :-1],
        names=SEGMENTS,
        bones=np.outer(glove.lengths, [1, 0, 0]),
        widths=[0.8 * glove.lengths[0], 0.016, 0.014, 0.012],
        points=points,
        title=title,
    )
