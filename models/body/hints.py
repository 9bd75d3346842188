"""Evidence on the heading between two segments, besides the acceleration of their joint.

A vote is a complex number. Its angle is a heading, and its length the information, in 1/rad², that
one second of such samples holds. The errors last, so that is far less than each sample suggests.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..validation.quaternions import inverse, multiply
from .model import Hint
from .sensors import Oriented, rotate

Votes = Complex[np.ndarray, " n"]

_FIELD_ERROR, _FIELD_TIME = 0.06, 4.0  # share of the field; s
_POSTURE_ERROR, _POSTURE_TIME = np.radians(40.0), 20.0
_HINGE_TIME = 4.0
_LEVEL = np.array([1, 1j, 0])


class Anatomy(NamedTuple):
    """What a joint allows, in the frames of its sensors.

    Attributes:
        rest: from the child's sensor to the parent's, in the usual posture.
        axes: one of each sensor, whose dot product stays within `play` of that at rest.
    """

    rest: Float[np.ndarray, "4"]
    axes: Float[np.ndarray, "2 3"] | None = None
    play: float = np.inf


def compass(parent: Oriented, child: Oriented) -> Votes:
    """Neighbours feel one field. Where its dip or strength differs, so may its bearing."""
    if parent.mag is None or child.mag is None:
        return np.zeros(len(parent.t), complex)
    fields = []
    for quat, mag in ((parent.quat, parent.mag), (child.quat, child.mag)):
        length = np.linalg.norm(mag, axis=1)
        fields.append(rotate(quat, mag) / np.median(length[length > 0]))
    first, second = (field @ _LEVEL for field in fields)
    discord2 = (np.abs(first) - np.abs(second)) ** 2 + (fields[0][:, 2] - fields[1][:, 2]) ** 2
    return np.nan_to_num(first * second.conj() * (1 / (_FIELD_ERROR**2 + discord2) / _FIELD_TIME))


def posture(parent: Oriented, child: Oriented, anatomy: Anatomy | None) -> Votes:
    """A faint pull to the heading that leaves the joint nearest to its rest."""
    if anatomy is None:
        return np.zeros(len(parent.t), complex)
    w, _, _, z = multiply(multiply(parent.quat, anatomy.rest), inverse(child.quat)).T
    return (w + 1j * z) ** 2 / (_POSTURE_ERROR**2 * _POSTURE_TIME)


def merged(votes: Votes) -> Hint:
    return Hint(np.angle(votes), np.sqrt(np.abs(votes)))


def hinge_hint(parent: np.ndarray, child: np.ndarray, anatomy: Anatomy | None) -> Hint:
    """The dot product of two axes is a constant plus a cosine of the heading."""
    if anatomy is None or anatomy.axes is None:
        return Hint(*np.zeros((3, len(parent))))
    first, second = rotate(parent, anatomy.axes[0]), rotate(child, anatomy.axes[1])
    wave = (first @ _LEVEL) * (second @ _LEVEL).conj()
    wanted = anatomy.axes[0] @ rotate(anatomy.rest, anatomy.axes[1]) - first[:, 2] * second[:, 2]
    size = np.maximum(np.abs(wave), 1e-6)
    return Hint(np.angle(wave), size / anatomy.play / _HINGE_TIME**0.5, wanted / size)
