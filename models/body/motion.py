"""From the sensors of a calibrated skeleton to its motion."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from ..validation.quaternions import as_unit, exp, inverse, multiply
from .angles import Range, angle_std, joint_angles, near_lock, range_of_motion
from .estimate import link_oriented
from .hints import Anatomy
from .model import JointModel
from .sensors import Oriented, Sensors, by_segment, on_one_clock, on_time, oriented, rotate
from .skeleton import FACING_NORTH, Joint, Skeleton
from .stored import BodyCalibration

_WEAK_HEADING = np.radians(25.0)


@dataclasses.dataclass(frozen=True, eq=False)
class Motion:
    """A skeleton over time.

    Attributes:
        t: (N,) in seconds.
        quat: (N, segments, 4), from each segment to east-north-up. Without a magnetometer on the
            root, the person starts out facing north.
        angle_std: by the angle's name, its standard deviation in radians, from the mountings, the
            heading and the inclination. It leaves out the movement of skin and straps.
    """

    skeleton: Skeleton
    t: Float[np.ndarray, " n"]
    quat: Float[np.ndarray, "n segments 4"]
    angle_std: Mapping[str, Float[np.ndarray, " n"]] = dataclasses.field(default_factory=dict)

    @property
    def position(self) -> Float[np.ndarray, "n segments 3"]:
        """Of each segment's origin, in m. The root stays in place."""
        return self.skeleton.positions(self.quat)

    def _joint_angles(self, child: str) -> Float[np.ndarray, "n 3"]:
        first, second = map(self.skeleton.names.index, (self.skeleton.parents[child], child))
        return joint_angles(self.quat[:, first], self.quat[:, second], self.skeleton.joints[child])

    @functools.cached_property
    def angles(self) -> dict[str, Float[np.ndarray, " n"]]:
        """In radians, by names such as "elbow_flexion"."""
        series = [angle for child in self.skeleton.joints for angle in self._joint_angles(child).T]
        return dict(zip(self.skeleton.columns, series, strict=True))

    def range_of_motion(self) -> dict[str, Range]:
        """Of every angle. Within 20° of gimbal lock, a joint's first and last do not count."""
        ranges: dict[str, Range] = {}
        for joint in self.skeleton.joints.values():
            angles = np.stack([self.angles[column] for column in joint.columns], axis=1)
            angles[near_lock(angles, joint), ::2] = np.nan
            ranges |= dict(zip(joint.columns, map(range_of_motion, angles.T), strict=True))
        return ranges


def _anatomy(joint: Joint, parent: np.ndarray, child: np.ndarray) -> Anatomy:
    """`parent` and `child` are the mountings."""
    rest = multiply(multiply(inverse(parent), joint.rotation()), child)
    if joint.play is None:
        return Anatomy(rest)
    axes = rotate(inverse(np.array([parent, child])), joint.axes[::2])
    return Anatomy(rest, axes, np.radians(joint.play))


def _facing_north(root: Oriented, mounting: np.ndarray) -> Oriented:
    w, _, _, z = multiply(multiply(FACING_NORTH, mounting), inverse(root.quat[0]))
    return root._replace(quat=multiply(exp(np.array([0, 0, 2 * np.arctan2(z, w)])), root.quat))


def track(
    calibration: BodyCalibration,
    sensors: Sensors,
    *,
    model: JointModel | None = None,
    use_mag: bool = True,
    latency: float | None = None,
    check: bool = True,
) -> Motion:
    """Orient each segment, and link it to its parent with the joint-constrained smoother.

    Args:
        sensors: as `io.read_sensors` gives them, on one clock. A segment without one is left out.
        model: other costs or noise levels for the joints. Their `slack` is the skeleton's.
        use_mag: whether magnetometers count.
        latency: the seconds by which readings lag their stamps; by default half a step.
        check: whether to refuse values that cannot be in SI units.
    """
    own = on_one_clock(by_segment(calibration.skeleton.sensors, sensors), use_mag)
    skeleton = calibration.skeleton.only(own)
    if absent := [name for name in calibration.skeleton.names if name not in own]:
        warnings.warn(f"there is no sensor for {', '.join(absent)}", stacklevel=2)
    root, model = skeleton.names[0], model or JointModel()
    mountings = {name: as_unit(calibration.mountings[name].quat, "a mounting") for name in own}
    poses = {
        name: oriented(name, one, north=name == root, check=check) for name, one in own.items()
    }
    if own[root].mag is None:
        poses[root] = _facing_north(poses[root], mountings[root])
    heading_std = {}
    for child, joint in skeleton.joints.items():
        parent = skeleton.parents[child]
        anatomy = _anatomy(joint, mountings[parent], mountings[child])
        loose = dataclasses.replace(model, slack=joint.slack)
        found = link_oriented(poses[parent], poses[child], loose, anatomy)
        poses[child], heading_std[child] = (
            poses[child]._replace(quat=found.child),
            found.heading_std,
        )
        if (typical := np.median(found.heading_std)) > _WEAK_HEADING:
            warnings.warn(
                f"the heading across {joint.name} is known only to ±{np.degrees(typical):.0f}°, "
                "and leans on its rest posture: its centre hardly accelerates, and no usable "
                "magnetic field helps",
                stacklevel=2,
            )
    quat = {n: multiply(on_time(poses[n], latency), inverse(mountings[n])) for n in own}
    std: dict[str, np.ndarray] = {}
    for child, joint in skeleton.joints.items():
        pair = (skeleton.parents[child], child)
        tilt = poses[pair[0]].tilt_variance + poses[child].tilt_variance
        cov = np.stack([tilt, tilt, heading_std[child] ** 2], axis=1)[:, None] * np.eye(3)
        for name in pair:
            if (mounting_cov := calibration.mountings[name].cov) is not None:
                axes = rotate(quat[name][:, None], np.eye(3))
                cov += axes.mT @ mounting_cov @ axes
        spreads = angle_std(quat[pair[0]], quat[child], joint, cov)
        std |= dict(zip(joint.columns, spreads.T, strict=True))
    return Motion(skeleton, own[root].t, np.stack(list(quat.values()), axis=1), std)
