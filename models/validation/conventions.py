"""Recognises how a reference is written: its quaternions' order and direction, and its frames."""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from estimation.inertial import quat_angle, quat_inverse

from .errors import IDENTITY, orientation_errors
from .frames import FrameAlignment, align_frames

Quaternions = Float[np.ndarray, "... 4"]
Order = Literal["auto", "wxyz", "xyzw"]

NEAR = np.radians(15)
_NORTH_EAST_DOWN = np.array([0, 1, 1, 0]) / np.sqrt(2)
_SAMPLES = 5000


class Reading(NamedTuple):
    """One way to read four stored numbers as a sensor-to-earth w, x, y, z."""

    order: str
    inverted: bool

    def __call__(self, stored: Quaternions) -> Quaternions:
        ordered = np.roll(stored, 1, axis=-1) if self.order == "xyzw" else stored
        return quat_inverse(ordered) if self.inverted else ordered


class Description(NamedTuple):
    """`oddness` ranks explanations: 0 for no difference, and 2 for an arbitrary rotation."""

    text: str
    oddness: float


def find_reading(estimate: Quaternions, stored: Quaternions, order: Order) -> tuple[Reading, bool]:
    """The reading that fits with the plainest frames, and whether those frames are recognised.

    A wrong order and an inversion are both reflections of the four numbers, so they differ only by
    fixed rotations. The fit alone tells whether there is a reflection, but not which.
    """
    stride = max(1, len(estimate) // _SAMPLES)
    estimate, stored = estimate[::stride], stored[::stride]
    scores = {}
    for name in ("wxyz", "xyzw") if order == "auto" else (order,):
        for inverted in (False, True):
            reading = Reading(name, inverted)
            frames = align_frames(estimate, reading(stored))
            misfit = np.median(errors_after(frames, estimate, reading(stored)))
            oddness = describe_earth(frames.earth).oddness + describe_body(frames.body).oddness
            scores[reading] = misfit, oddness
    enough = 1.3 * min(misfit for misfit, _ in scores.values()) + 1e-4

    def implausibility(reading: Reading) -> float:
        reordered = order == "auto" and reading.order == "xyzw"
        return scores[reading][1] + 1.1 * reordered + 1.2 * reading.inverted

    best = min((one for one in scores if scores[one][0] <= enough), key=implausibility)
    return best, scores[best][1] < 2


def errors_after(
    frames: FrameAlignment, estimate: Quaternions, reference: Quaternions
) -> np.ndarray:
    return orientation_errors(estimate, frames.to_estimate(reference)).total


def describe_earth(earth: Quaternions) -> Description:
    """Name the reference's earth frame, taking the estimate's as east-north-up."""
    turn = orientation_errors(earth, IDENTITY)
    if turn.inclination < NEAR:
        text = f"turned {np.degrees(turn.heading):.1f}° in heading"
        text += f" and tilted {np.degrees(turn.inclination):.1f}°"
        return Description(text, 0.0 if turn.total < NEAR else 0.5)
    if (off := orientation_errors(earth, _NORTH_EAST_DOWN).total) < NEAR:
        return Description(f"north-east-down, to within {np.degrees(off):.1f}°", 0.5)
    up = Rotation.from_quat(earth, scalar_first=True).apply([0, 0, 1])
    if (name := _axis_name(up)) is not None:
        usual = name in ("+y", "-z")
        return Description(f"one with {name} up", 0.75 if usual else 1.5)
    return Description(f"turned by {np.degrees(turn.total):.1f}°", 2.0)


def describe_body(body: Quaternions) -> Description:
    """Name the reference's body frame in terms of the sensor's."""
    size = quat_angle(body)
    names = [_axis_name(x) for x in Rotation.from_quat(body, scalar_first=True).apply(np.eye(3))]
    if size > NEAR and all(names):
        return Description(
            f"one in which the sensor's x, y, z are {', '.join(map(str, names))}", 1.0
        )
    return Description(f"turned {np.degrees(size):.1f}° from the sensor's", 2.0 * (size > NEAR))


def _axis_name(direction: np.ndarray) -> str | None:
    axis = np.abs(direction).argmax()
    if abs(direction[axis]) < np.cos(NEAR):
        return None
    return ("+" if direction[axis] > 0 else "-") + "xyz"[axis]
