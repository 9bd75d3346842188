"""From the sensors of a calibrated skeleton to its motion."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

import estimation as est
from estimation.arrays import is_traced, namespace
from estimation.inertial import as_quaternions, quat_inverse, quat_multiply, rotate

from .angles import Range, angle_std, joint_angles, near_lock, range_of_motion
from .estimate import Link, link_oriented
from .model import JointModel, SkeletonModel
from .prepare import about_vertical
from .sensors import Oriented, Sensors, by_segment, on_one_clock, on_time, oriented
from .skeleton import FACING_NORTH, Joint, Skeleton
from .stored import BodyCalibration
from .votes import Anatomy

_WEAK_HEADING = np.radians(25.0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Motion:
    """A skeleton over time.

    Attributes:
        t: (N,) in seconds.
        quat: (N, segments, 4), from each segment to east-north-up. Without a magnetometer on the
            root, the person starts out facing north.
        angle_std: by the angle's name, its standard deviation in radians, from the mountings, the
            heading and the inclination. It leaves out the movement of skin and straps.
        links: by the joint's name, what `track` found for its two sensors.
        status: the first failure in `track`. A heading that is hardly known is `UNDETERMINED`.
    """

    skeleton: Skeleton = dataclasses.field(metadata={"static": True})
    t: Float[Any, " n"]
    quat: Float[Any, "n segments 4"]
    angle_std: Mapping[str, Float[Any, " n"]] = dataclasses.field(default_factory=dict)
    links: Mapping[str, Link] = dataclasses.field(default_factory=dict)
    status: est.Status | None = None

    @property
    def model(self) -> SkeletonModel | None:
        """All the `links`' models as one, for the framework's estimators."""
        joints = {name: link.model for name, link in self.links.items()}
        return SkeletonModel(joints) if joints else None

    @property
    def data(self) -> est.Data | None:
        """All the `links`' data as one."""
        if not self.links:
            return None
        inputs = {name: link.data.u for name, link in self.links.items()}
        return eqx.tree_at(lambda data: data.u, next(iter(self.links.values())).data, inputs)

    @property
    def position(self) -> Float[Any, "n segments 3"]:
        """Of each segment's origin, in m. The root stays in place."""
        return self.skeleton.positions(self.quat)

    def _joint_angles(self, child: str) -> Float[Any, "n 3"]:
        first, second = map(self.skeleton.names.index, (self.skeleton.parents[child], child))
        return joint_angles(self.quat[:, first], self.quat[:, second], self.skeleton.joints[child])

    @functools.cached_property
    def angles(self) -> dict[str, Float[Any, " n"]]:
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
    rest = quat_multiply(quat_multiply(quat_inverse(parent), joint.rotation()), child)
    if joint.play is None:
        return Anatomy(rest)
    axes = rotate(quat_inverse(namespace(parent, child).stack([parent, child])), joint.axes[::2])
    return Anatomy(rest, axes, np.radians(joint.play))


def _facing_north(root: Oriented, mounting: np.ndarray) -> Oriented:
    """Turn the root to start out facing north, unless its magnetometer has given it a heading."""
    w, _, _, z = quat_multiply(quat_multiply(FACING_NORTH, mounting), quat_inverse(root.quat[0]))
    turn = 2 * namespace(w).arctan2(z, w)
    if root.mag is not None:
        turn *= ~(abs(root.mag) > 0).any()
    return root._replace(quat=quat_multiply(about_vertical(turn), root.quat))


def _heading_status(link: Link, joint: Joint) -> est.Status:
    typical = namespace(link.heading_std).median(link.heading_std)
    subject = f"the heading across {joint.name}"
    if not is_traced(typical) and typical > _WEAK_HEADING:
        warnings.warn(
            f"{subject} is known only to ±{np.degrees(typical):.0f}°, and leans on its rest "
            "posture: its centre hardly accelerates, and no usable magnetic field helps",
            stacklevel=3,
        )
    status = est.Status.success().flagged(typical > _WEAK_HEADING, est.Cause.UNDETERMINED)
    return dataclasses.replace(status, slots=(subject,))


def track(
    calibration: BodyCalibration,
    sensors: Sensors,
    *,
    model: JointModel | None = None,
    use_mag: bool = True,
    latency: float | None = None,
    check: bool = True,
    cost: est.Cost | None = None,
) -> Motion:
    """Orient each segment, and link it to its parent with the joint-constrained smoother.

    Like `link`, it works under `jit`, `vmap` and `grad`.

    Args:
        sensors: as `io.read_sensors` gives them, on one clock. A segment without one is left out.
        model: other costs or noise levels for the joints. Their `slack` is the skeleton's.
        use_mag: whether magnetometers count.
        latency: the seconds by which readings lag their stamps; by default half a step.
        check: whether to refuse values that cannot be in SI units.
        cost: for every joint, as for `link`.
    """
    own = on_one_clock(by_segment(calibration.skeleton.sensors, sensors), use_mag)
    skeleton = calibration.skeleton.only(own)
    if absent := [name for name in calibration.skeleton.names if name not in own]:
        warnings.warn(f"there is no sensor for {', '.join(absent)}", stacklevel=2)
    root, model = skeleton.names[0], model or JointModel()
    mountings = {
        name: as_quaternions(calibration.mountings[name].quat, "a mounting") for name in own
    }
    poses = oriented(own, north=root, check=check)
    poses[root] = _facing_north(poses[root], mountings[root])
    quat = {root: quat_multiply(on_time(poses[root], latency), quat_inverse(mountings[root]))}
    status, links = poses[root].status, {}
    std: dict[str, Any] = {}
    for child, joint in skeleton.joints.items():
        parent = skeleton.parents[child]
        links[joint.name] = link = link_oriented(
            poses[parent],
            poses[child],
            dataclasses.replace(model, slack=joint.slack),
            cost=cost,
            anatomy=_anatomy(joint, mountings[parent], mountings[child]),
            name=joint.name,
        )
        assert link.status is not None
        status = status.then(link.status).then(_heading_status(link, joint))
        poses[child] = poses[child]._replace(quat=link.child)
        quat[child] = quat_multiply(on_time(poses[child], latency), quat_inverse(mountings[child]))

        tilt = poses[parent].tilt_variance + poses[child].tilt_variance
        variances = namespace(link).stack([tilt, tilt, link.heading_std**2], axis=1)
        cov = variances[:, None] * np.eye(3)
        for name in (parent, child):
            if (mounting_cov := calibration.mountings[name].cov) is not None:
                axes = rotate(quat[name][:, None], np.eye(3))
                cov = cov + axes.mT @ mounting_cov @ axes
        spreads = angle_std(quat[parent], quat[child], joint, cov)
        std |= dict(zip(joint.columns, spreads.T, strict=True))
    quats = namespace(quat).stack(list(quat.values()), axis=1)
    return Motion(skeleton, own[root].t, quats, std, links, status)
