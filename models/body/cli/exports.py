"""A motion in the formats of spreadsheets, animation tools and OpenSim, and as a 3D replay."""

from collections.abc import Iterator
from os import PathLike
from pathlib import Path

import numpy as np

from estimation import io, report
from estimation.inertial import quat_inverse, quat_multiply, slerp

from ..angles import joint_angles
from ..motion import Motion
from ..skeleton import FACING_NORTH, Joint, Segment, Skeleton

_CENTIMETRES = 100
# From the ISB's axes to those of animation, where y is up and a figure faces +z.
_TO_BVH = np.sqrt([0.5, 0, 0.5, 0]) * [1, 0, -1, 0]
_CHANNELS = Joint(name="channels", sequence="ZXY")


def write_csv(path: str | PathLike[str], motion: Motion) -> Path:
    """t; the angles and their standard deviations; each segment's quaternion and origin."""
    columns = {"t": motion.t}
    columns |= {f"{name}_deg": np.degrees(x) for name, x in motion.angles.items()}
    columns |= {f"{name}_std_deg": np.degrees(x) for name, x in motion.angle_std.items()}
    position = motion.position
    for index, name in enumerate(motion.skeleton.names):
        columns[",".join(f"{name}_q{part}" for part in "wxyz")] = motion.quat[:, index]
        columns[",".join(f"{name}_{axis}_m" for axis in "xyz")] = position[:, index]
    return io.write_table(path, columns)


def _lines(rows: np.ndarray, digits: int, separator: str) -> list[str]:
    layout = separator.join([f"%.{digits}f"] * rows.shape[1])
    return [layout % tuple(row) for row in rows.tolist()]


def _bvh_point(point: tuple[float, float, float]) -> np.ndarray:
    forward, up, right = point
    return _CENTIMETRES * np.array([-right, up, forward]) + 0.0


def _offset(point: tuple[float, float, float]) -> str:
    return "OFFSET " + " ".join(f"{x:.4f}" for x in _bvh_point(point))


def _hierarchy(skeleton: Skeleton, segment: Segment, order: list[str]) -> Iterator[str]:
    """Appends the segments to `order` as their channels come."""
    order.append(segment.name)
    turns = "Zrotation Xrotation Yrotation"
    if segment.parent is None:
        yield f"ROOT {segment.name}"
        inner = [_offset((0, 0, 0)), f"CHANNELS 6 Xposition Yposition Zposition {turns}"]
    else:
        yield f"JOINT {segment.name}"
        inner = [_offset(segment.origin), f"CHANNELS 3 {turns}"]
    children = [one for one in skeleton.segments if one.parent == segment.name]
    for child in children:
        inner += _hierarchy(skeleton, child, order)
    if not children:
        inner += ["End Site", "{", f"\t{_offset(segment.bone)}", "}"]
    yield from ["{", *(f"\t{line}" for line in inner), "}"]


def write_bvh(path: str | PathLike[str], motion: Motion) -> Path:
    """In centimetres, with y up and north along +z. Frames are even, at the usual step."""
    skeleton, span = motion.skeleton, motion.t[-1] - motion.t[0]
    frames = round(span / np.median(np.diff(motion.t))) + 1
    t, order = np.linspace(motion.t[0], motion.t[-1], frames), list[str]()
    lines = ["HIERARCHY", *_hierarchy(skeleton, skeleton.segments[0], order)]
    quats = {
        name: quat_multiply(
            slerp(motion.t, motion.quat[:, i], t, max_gap=np.inf), quat_inverse(_TO_BVH)
        )
        for i, name in enumerate(skeleton.names)
    }
    ground = quat_multiply(FACING_NORTH, quat_inverse(_TO_BVH))
    channels = [np.tile(_bvh_point(skeleton.segments[0].origin), (frames, 1))]
    for name in order:
        parent = quats[skeleton.parents[name]] if name in skeleton.parents else ground
        channels.append(np.degrees(np.unwrap(joint_angles(parent, quats[name], _CHANNELS), axis=0)))
    lines += ["MOTION", f"Frames: {frames}", f"Frame Time: {span / (frames - 1):.9f}"]
    return io.write_text(path, "\n".join([*lines, *_lines(np.hstack(channels), 4, " "), ""]))


def write_sto(path: str | PathLike[str], motion: Motion, *, orientations: bool = False) -> Path:
    """An OpenSim table of the joint angles in degrees, with time from zero.

    With `orientations`, it is instead OpenSense's table of quaternions: one column SEGMENT_imu
    for each segment, from its frame to OpenSim's ground, where x is north and y up.
    """
    time = _lines((motion.t - motion.t[0])[:, None], 6, "")
    if orientations:
        labels = [f"{name}_imu" for name in motion.skeleton.names]
        header = [f"DataRate={1 / np.median(np.diff(motion.t)):.6f}", "DataType=Quaternion"]
        header += ["version=3", "OpenSimVersion=4.4"]
        quats = quat_multiply(quat_inverse(FACING_NORTH), motion.quat)
        cells = [_lines(quats[:, i], 9, ",") for i in range(len(labels))]
    else:
        labels = list(motion.angles)
        header = ["Coordinates", "version=1", f"nRows={len(time)}", f"nColumns={len(labels) + 1}"]
        header += ["inDegrees=yes"]
        cells = [_lines(np.degrees(angle)[:, None], 6, "") for angle in motion.angles.values()]
    rows = map("\t".join, [("time", *labels), *zip(time, *cells, strict=True)])
    return io.write_text(path, "\n".join([*header, "endheader", *rows, ""]))


def write_replay(path: str | PathLike[str], motion: Motion, *, title: str = "Body") -> Path:
    """One HTML file that plays the skeleton offline."""
    names, bones = motion.skeleton.names, [one.bone for one in motion.skeleton.segments]
    return report.write_replay(
        path, motion.t, motion.quat, motion.position, names=names, bones=bones, title=title
    )
