"""A hand and its index finger, from a glove with three sensors and a marker at the wrist."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from .. import orientation
from ..validation.quaternions import continuous
from .estimate import Track, track
from .finger import FingerModel, finger_angles
from .fixes import placed
from .model import MarkerModel
from .readings import Readings, Vectors, as_rows, as_seconds, checked, latest

SEGMENTS = ("hand", "proximal", "middle", "distal")
ANGLES = ("mcp_flexion", "mcp_abduction", "pip_flexion", "dip_flexion")
_DISTAL_SHARE = 2 / 3  # O-larnnithipong 2018, eq. 5.1
_LARGEST_TILT = np.radians(45)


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


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Motion:
    """One row per sample, in the marker's frame.

    Attributes:
        joints: the wrist, the knuckle, the middle and distal joints, and the fingertip.
        quat: w, x, y, z, of the hand and the three phalanges.
        angles: the knuckle's flexion and abduction, and the middle and distal joints' flexion.
        angle_std: without the errors of the mountings; None for an orientation method.
        flexed: whether the finger is flexed.
        flexions: when each flexion starts and ends; NaN if it lasts to the end.
        wrist: the fusion of the marker with the hand's sensor; None for an orientation method.
    """

    t: Float[np.ndarray, " n"]
    joints: Float[np.ndarray, "n 5 3"]
    quat: Float[np.ndarray, "n 4 4"]
    angles: Float[np.ndarray, "n 4"]
    angle_std: Float[np.ndarray, "n 4"] | None
    flexed: Bool[np.ndarray, " n"]
    flexions: Float[np.ndarray, "flexions 2"]
    wrist: Track | None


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
    glove, t = glove or Glove(), as_seconds(t)
    if isinstance(method, str) and method not in (names := ("fused", *orientation.METHODS)):
        raise ValueError(f"there is no method {method!r}; choose from {', '.join(names)}")
    shape = (len(t), 3, 3)
    given = {"gyr": gyr, "acc": acc, "mag": np.full(shape, np.nan) if mag is None else mag}
    raw = np.stack([as_rows(values, name, shape) for name, values in given.items()])
    turned = np.einsum("sij,knsj->skni", _mountings(glove, t, raw[1], flat), raw)
    sensors = []
    for name, (rates, forces, fields) in zip(SEGMENTS, turned, strict=False):
        try:
            sensors.append(checked(t, rates, forces, fields, check))
        except ValueError as error:
            raise ValueError(f"the {name} sensor: {error}") from None

    wrist, std = None, None
    if method == "fused":
        marker: dict[str, Any] = {"position": position, "position_t": position_t}
        wrist = track(t, *turned[0], **marker, causal=causal, model=model, check=check)
        place, hand = wrist.position, _rotation(wrist.quat)
        finger = finger or FingerModel()
        angles, std = finger_angles(sensors, wrist.gyr_bias, glove.lengths, finger, bool(causal))
    else:
        fixes = placed(sensors[0], position, position_t)
        place = fixes.position[latest(fixes.seen)]
        hand, angles = _one_by_one(sensors, method, causal)

    angles = _with_distal(angles)
    quat, joints = _chain(place, hand, angles, glove.lengths)
    flexed, flexions = _flexions(t, angles[:, 0] + angles[:, 2], glove)
    return Motion(
        t=t,
        joints=joints,
        quat=quat,
        angles=angles,
        angle_std=None if std is None else _with_distal(std),
        flexed=flexed,
        flexions=flexions,
        wrist=wrist,
    )


def _rotation(quat: np.ndarray) -> Rotation:
    return Rotation.from_quat(np.roll(quat, -1, axis=-1))


def _with_distal(angles: Vectors) -> Float[np.ndarray, "n 4"]:
    return np.column_stack([angles, _DISTAL_SHARE * angles[:, 2]])


def _mountings(
    glove: Glove, t: np.ndarray, acc: np.ndarray, flat: tuple[float, float] | None
) -> Float[np.ndarray, "3 3 3"]:
    mountings = _rotation(np.broadcast_to(np.asarray(glove.mountings, float), (3, 4))).as_matrix()
    if flat is None:
        return mountings
    lying = acc[(t >= flat[0]) & (t <= flat[1]) & np.isfinite(acc).all(axis=(1, 2))]
    if not len(lying):
        raise ValueError(
            f"the flat pose from {flat[0]:g} to {flat[1]:g} s has no samples; "
            f"the recording runs from {t[0]:g} to {t[-1]:g} s"
        )
    if lying.std(axis=0).max() > 0.5:
        raise ValueError(f"the hand moves during the flat pose, {flat[0]:g} to {flat[1]:g} s")
    for i, force in enumerate(lying.mean(axis=0)):
        tilt = Rotation.align_vectors([0, 0, 1], mountings[i] @ force)[0]
        if tilt.magnitude() > _LARGEST_TILT:
            raise ValueError(
                f"the {SEGMENTS[i]} sensor is {np.degrees(tilt.magnitude()):.0f}° from level in "
                "the flat pose; lay the palm down, or say how the sensors' axes point"
            )
        mountings[i] = tilt.as_matrix() @ mountings[i]
    return mountings


def _one_by_one(sensors: list[Readings], method: Any, causal: bool) -> tuple[Rotation, Vectors]:
    """The hand's orientation and the joint angles, from each sensor's own orientation."""
    turns = []
    for one in sensors:
        gyr, acc = (np.where(one.measured[:, None], x, np.nan) for x in (one.gyr, one.acc))
        mag = one.mag if one.mag.any() else None
        found = orientation.estimate(one.t, gyr, acc, mag, causal, method=method, check=False)
        turn = _rotation(np.asarray(found.quat))
        # One sample's heading would carry its noise into every row.
        east, north, _ = turn[one.t <= one.t[0] + 0.2].apply([1, 0, 0]).mean(axis=0)
        turns.append(Rotation.from_rotvec([0, 0, -np.arctan2(north, east)]) * turn)
    knuckle, middle = ((turns[i].inv() * turns[i + 1]).as_matrix() for i in (0, 1))
    abduction = np.arctan2(-knuckle[:, 0, 1], knuckle[:, 1, 1])
    flexion, bend = (np.arctan2(-m[:, 2, 0], m[:, 2, 2]) for m in (knuckle, middle))
    return turns[0], np.column_stack([flexion, abduction, bend])


def _chain(
    wrist: Vectors, hand: Rotation, angles: np.ndarray, lengths: Sequence[float]
) -> tuple[Float[np.ndarray, "n 4 4"], Float[np.ndarray, "n 5 3"]]:
    """Each segment's orientation, and each joint's position."""
    turns = [hand, hand * Rotation.from_euler("ZY", angles[:, [1, 0]])]
    for bend in angles[:, 2:].T:
        turns.append(turns[-1] * Rotation.from_rotvec(np.outer(bend, [0, 1, 0])))
    bones = [turn.apply([length, 0, 0]) for turn, length in zip(turns, lengths, strict=True)]
    quat = [continuous(np.roll(turn.as_quat(), 1, axis=1)) for turn in turns]
    return np.stack(quat, axis=1), np.stack([wrist, *bones], axis=1).cumsum(axis=1)


def _flexions(t: np.ndarray, curl: np.ndarray, glove: Glove) -> tuple[np.ndarray, np.ndarray]:
    """Between the two thresholds the last state holds, so that noise cannot make it flicker."""
    above = curl >= glove.flex_angle
    flexed = above[latest(above | (curl < glove.release_angle))]
    edges = np.flatnonzero(np.diff(flexed, prepend=False, append=False))
    return flexed, np.append(t, np.nan)[edges].reshape(-1, 2)
