"""Evidence on the heading between two segments, besides the acceleration of their joint.

A vote is a complex number. Its angle is a heading, and its length the information, in 1/rad², that
one second of such samples holds. The errors last, so that is far less than each sample suggests.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from estimation.arrays import namespace
from estimation.inertial import is_measured, length, quat_inverse, quat_multiply, rotate

from .model import Hint
from .sensors import Oriented

Votes = Complex[Any, " n"]

_FIELD_ERROR, _FIELD_TIME = 0.06, 4.0  # share of the field; s
_POSTURE_ERROR, _POSTURE_TIME = np.radians(40.0), 20.0
_HINGE_TIME = 4.0
_LEAST = 1e-6


class Anatomy(NamedTuple):
    """What a joint allows, in the frames of its sensors.

    Attributes:
        rest: from the child's sensor to the parent's, in the usual posture.
        axes: one of each sensor, whose dot product stays within `play` of that at rest.
    """

    rest: Float[Any, "4"]
    axes: Float[Any, "2 3"] | None = None
    play: float = np.inf


def level(vectors: Float[Any, "... 3"]) -> Complex[Any, "..."]:
    """The horizontal part, as east + i north."""
    return vectors[..., 0] + 1j * vectors[..., 1]


def compass(parent: Oriented, child: Oriented) -> Votes:
    """Neighbours feel one field. Where its dip or strength differs, so may its bearing."""
    if parent.mag is None or child.mag is None:
        return np.zeros(len(parent.t), complex)
    xp, fields = namespace(parent, child), []
    both = is_measured(parent.mag) & is_measured(child.mag)
    for quat, mag in ((parent.quat, parent.mag), (child.quat, child.mag)):
        known = is_measured(mag)
        mag = xp.where(known[:, None], mag, 1)
        usual = xp.nanmedian(xp.where(known | ~known.any(), length(mag), np.nan))
        fields.append(rotate(quat, mag) / usual)
    first, second = map(level, fields)
    discord2 = (abs(first) - abs(second)) ** 2 + (fields[0][:, 2] - fields[1][:, 2]) ** 2
    return first * second.conj() * (both / (_FIELD_ERROR**2 + discord2) / _FIELD_TIME)


def posture(parent: Oriented, child: Oriented, anatomy: Anatomy | None) -> Votes:
    """A faint pull to the heading that leaves the joint nearest to its rest."""
    if anatomy is None:
        return np.zeros(len(parent.t), complex)
    w, _, _, z = quat_multiply(quat_multiply(parent.quat, anatomy.rest), quat_inverse(child.quat)).T
    return (w + 1j * z) ** 2 / (_POSTURE_ERROR**2 * _POSTURE_TIME)


def _polar(values: Votes) -> tuple[Float[Any, " n"], Float[Any, " n"]]:
    """Angles and lengths, kept away from zero, where they have no derivative."""
    xp = namespace(values)
    values = xp.where(abs(values) > _LEAST, values, _LEAST)
    return xp.angle(values), abs(values)


def merged(votes: Votes) -> Hint:
    angle, information = _polar(votes)
    return Hint(angle, information**0.5 * (abs(votes) > _LEAST))


def hinge_hint(
    parent: Float[Any, "n 4"], child: Float[Any, "n 4"], anatomy: Anatomy | None
) -> Hint:
    """The dot product of two axes is a constant plus a cosine of the heading."""
    if anatomy is None or anatomy.axes is None:
        return Hint(*np.zeros((3, len(parent))))
    first, second = rotate(parent, anatomy.axes[0]), rotate(child, anatomy.axes[1])
    wave = level(first) * level(second).conj()
    wanted = anatomy.axes[0] @ rotate(anatomy.rest, anatomy.axes[1]) - first[:, 2] * second[:, 2]
    angle, size = _polar(wave)
    return Hint(angle, size / anatomy.play / _HINGE_TIME**0.5, wanted / size)
