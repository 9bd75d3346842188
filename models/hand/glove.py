"""A hand and its index finger, from a glove with three sensors and a marker at the wrist."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

import estimation as est
from estimation import arrays, inertial

from .. import orientation
from .estimate import Track, track
from .finger import FingerModel, finger_angles
from .fixes import placed
from .model import UP, MarkerModel
from .papers.olarnnithipong import one_by_one
from .readings import Vectors, checked

SEGMENTS = ("hand", "proximal", "middle", "distal")
ANGLES = ("mcp_flexion", "mcp_abduction", "pip_flexion", "dip_flexion")
_DISTAL_SHARE = 2 / 3  # O-larnnithipong 2018, eq. 5.1
_LARGEST_TILT = np.radians(45)
_STILL_WITHIN = 0.5  # m/s²
_ALONG, _ACROSS = np.eye(3)[:2]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Glove:
    """The hand's size, and how the sensors sit on it.

    Attributes:
        lengths: in metres, from the marker to the knuckle, and of the three phalanges.
        mountings: (3, 4), or (4,) for all; w, x, y, z, from each sensor to its segment. A segment
            has x toward the fingertip and z out of the back of the hand.
        flex_angle, release_angle: a flexion starts when the knuckle's and the middle joint's
            angles add up to the first, and ends below the second; in radians.
    """

    lengths: Sequence[float] = (0.09, 0.045, 0.027, 0.022)
    mountings: ArrayLike = (1.0, 0.0, 0.0, 0.0)
    flex_angle: float = np.radians(70)
    release_angle: float = np.radians(50)

    def __post_init__(self) -> None:
        lengths, mountings = np.asarray(self.lengths, float), np.asarray(self.mountings, float)
        if lengths.shape != (4,) or not ((lengths > 0) & (lengths < 1)).all():
            raise ValueError(f"lengths must be four positive numbers in metres, not {self.lengths}")
        if mountings.shape not in ((4,), (3, 4)) or not (np.abs(mountings).sum(axis=-1) > 0).all():
            raise ValueError("mountings must be one quaternion or three, and none zero or NaN")
        if not self.release_angle < self.flex_angle < 4:
            raise ValueError("release_angle must be below flex_angle, and both in radians")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Motion:
    """One row per sample, in the marker's frame.

    Attributes:
        joints: the wrist, the knuckle, the middle and distal joints, and the fingertip.
        quat: w, x, y, z, of the hand and the three phalanges.
        angles: the knuckle's flexion and abduction, and the middle and distal joints' flexion.
        angle_std: without the errors of the mountings; None for an orientation method.
        flexed: whether the finger is flexed.
        flexions: when each flexion starts and ends; NaN if it lasts to the end. None under a trace.
        wrist: the fusion of the marker with the hand's sensor; None for an orientation method.
        status: under a trace, what a plain call would raise or warn of.
    """

    t: Float[Any, " n"]
    joints: Float[Any, "n 5 3"]
    quat: Float[Any, "n 4 4"]
    angles: Float[Any, "n 4"]
    angle_std: Float[Any, "n 4"] | None
    flexed: Bool[Any, " n"]
    flexions: Float[Any, "flexions 2"] | None
    wrist: Track | None
    status: est.Status = dataclasses.field(default_factory=est.Status.success)


def track_glove(
    t: ArrayLike,
    gyr: ArrayLike,
    acc: ArrayLike,
    mag: ArrayLike | None = None,
    *,
    position: ArrayLike,
    position_t: ArrayLike | None = None,
    glove: Glove | None = None,
    flat: tuple[float, float] | None = None,
    method: Any = "fused",
    causal: bool = False,
    model: MarkerModel | None = None,
    finger: FingerModel | None = None,
    cost: est.Cost | None = None,
    check: bool = True,
) -> Motion:
    """Track a hand and its index finger. The arguments not listed are those of `track`.

    Args:
        gyr, acc, mag: (N, 3, 3); the sensors on the hand, the proximal and the middle phalanx.
        flat: two times between which the hand lies flat, palm down. It corrects the sensors' tilt.
        method: "fused"; or any method of `orientation.estimate`, for O-larnnithipong's system.
            That takes each sensor alone and the marker's last fix as it is, and needs the hand and
            finger to start pointing along the marker frame's x.
        finger: other noises and costs for the finger.
    """
    glove, t = glove or Glove(), inertial.as_stamps(t, repeats=True)
    if isinstance(method, str) and method not in (names := ("fused", *orientation.METHODS)):
        raise ValueError(f"there is no method {method!r}; choose from {', '.join(names)}")
    shape, xp = (len(t), 3, 3), arrays.namespace(gyr, acc, mag)
    given = {"gyr": gyr, "acc": acc, "mag": np.full(shape, np.nan) if mag is None else mag}
    raw = xp.stack([inertial.as_readings(values, name, shape) for name, values in given.items()])
    mountings, status = _mountings(glove, t, raw[1], flat)
    turned = inertial.rotate(mountings, xp.nan_to_num(raw))
    turned = xp.where(xp.isnan(raw).any(axis=-1, keepdims=True), np.nan, turned)
    sensors = []
    for i, name in enumerate(SEGMENTS[:3]):
        try:
            sensor, own = checked(t, *turned[:, :, i], check)  # type: ignore[call-arg]
        except ValueError as error:
            raise ValueError(f"the {name} sensor: {error}") from None
        sensors.append(sensor)
        status = status.then(own)

    wrist, std = None, None
    if method == "fused":
        marker: dict[str, Any] = {"position": position, "position_t": position_t, "cost": cost}
        wrist = track(t, *turned[:, :, 0], **marker, causal=causal, model=model, check=check)
        place, hand, finger = wrist.position, wrist.quat, finger or FingerModel()
        angles, std, own = finger_angles(
            sensors, wrist.gyr_bias, glove.lengths, finger, bool(causal)
        )
        status = status.then(wrist.status).then(own)
    else:
        fixes, placing = placed(sensors[0], position, position_t)
        place = fixes.position[arrays.latest(fixes.seen)]
        hand, angles, own = one_by_one(sensors, method, causal)
        status = status.then(placing).then(own)

    angles = _with_distal(angles)
    quat, joints = _chain(place, hand, angles, glove.lengths)
    flexed = _flexed(angles[:, 0] + angles[:, 2], glove)
    return Motion(
        t=t,
        joints=joints,
        quat=quat,
        angles=angles,
        angle_std=None if std is None else _with_distal(std),
        flexed=flexed,
        flexions=None if arrays.is_traced(flexed) else _spans(t, flexed),
        wrist=wrist,
        status=status,
    )


def _with_distal(angles: Vectors) -> Float[Any, "n 4"]:
    return arrays.namespace(angles).column_stack([angles, _DISTAL_SHARE * angles[:, 2]])


def _mountings(
    glove: Glove, t: np.ndarray, acc: Float[Any, "n 3 3"], flat: tuple[float, float] | None
) -> tuple[Float[Any, "3 4"], est.Status]:
    mountings = inertial.as_quaternions(np.broadcast_to(glove.mountings, (3, 4)))
    if flat is None:
        return mountings, est.Status.success()
    xp, lying = arrays.namespace(acc), acc[(t >= flat[0]) & (t <= flat[1])]
    tilts = inertial.quat_between(inertial.rotate(mountings, xp.nansum(lying, axis=0)), UP)
    status = est.Status.of_check(_require_flat, t, flat, lying, inertial.quat_angle(tilts))
    return inertial.quat_multiply(tilts, mountings), status


def _require_flat(t: np.ndarray, flat: tuple[float, float], lying: Any, tilts: Any) -> None:
    lying = lying[np.isfinite(lying).all(axis=(1, 2))]
    if not len(lying):
        raise ValueError(
            f"the flat pose from {flat[0]:g} to {flat[1]:g} s has no samples; "
            f"the recording runs from {t[0]:g} to {t[-1]:g} s"
        )
    if lying.std(axis=0).max() > _STILL_WITHIN:
        raise ValueError(f"the hand moves during the flat pose, {flat[0]:g} to {flat[1]:g} s")
    for name, tilt in zip(SEGMENTS, tilts, strict=False):
        if tilt > _LARGEST_TILT:
            raise ValueError(
                f"the {name} sensor is {np.degrees(tilt):.0f}° from level in the flat pose; "
                "lay the palm down, or say how the sensors' axes point"
            )


def _chain(
    wrist: Vectors, hand: Float[Any, "n 4"], angles: Float[Any, "n 4"], lengths: Sequence[float]
) -> tuple[Float[Any, "n 4 4"], Float[Any, "n 5 3"]]:
    """Each segment's orientation, and each joint's position."""
    xp = arrays.namespace(wrist, hand, angles)
    spread = inertial.quat_multiply(hand, inertial.quat_exp(angles[:, 1:2] * UP))
    curls = xp.cumsum(angles[:, np.array([0, 2, 3])], axis=1)
    finger = inertial.quat_multiply(spread[:, None], inertial.quat_exp(curls[..., None] * _ACROSS))
    quat = inertial.quat_continuous(xp.concatenate([hand[:, None], finger], axis=1))
    bones = inertial.rotate(quat, np.outer(lengths, _ALONG))
    return quat, xp.concatenate([wrist[:, None], bones], axis=1).cumsum(axis=1)


def _flexed(curl: Float[Any, " n"], glove: Glove) -> Bool[Any, " n"]:
    """Between the two thresholds the last state holds, so that noise cannot make it flicker."""
    above = curl >= glove.flex_angle
    return above[arrays.latest(above | (curl < glove.release_angle))]


def _spans(t: np.ndarray, flexed: np.ndarray) -> Float[np.ndarray, "flexions 2"]:
    edges = np.flatnonzero(np.diff(flexed, prepend=False, append=False))
    return np.append(t, np.nan)[edges].reshape(-1, 2)
