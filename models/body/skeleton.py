"""Segments, the joints between them, and forward kinematics (Bachmann eq. 37).

Every segment's frame is the ISB's: in the anatomical position x points forward, y up and z right.
"""

from collections.abc import Collection, Mapping
from os import PathLike
from typing import Annotated, Any, Literal, Self

import numpy as np
import pydantic
from jaxtyping import Float
from numpy.typing import ArrayLike

from estimation import io
from estimation.arrays import namespace
from estimation.inertial import as_quaternions, quat_exp, quat_multiply, rotate

from .sensors import simplified


def _one_word(name: str) -> str:
    """Names become columns, BVH joints and OpenSim labels, none of which can hold a space."""
    if not name.isidentifier():
        raise ValueError("a name is one word of letters, digits and _, with no digit first")
    return name


Name = Annotated[str, pydantic.AfterValidator(_one_word)]
_Metres = Annotated[float, pydantic.Field(ge=-10, le=10)]
_Degrees = Annotated[float, pydantic.Field(ge=-180, le=180)]
_Sign = Literal[1, -1]

# From a segment's frame to east-north-up, for a person who stands facing north.
FACING_NORTH = np.array([0.5, 0.5, 0.5, 0.5])

_LIMB = ("flexion", "adduction", "rotation")
# Wu et al. (2002, 2005), with the signs that make each angle what its name says.
_TYPES: dict[str, dict[str, Any]] = {
    "shoulder": {
        "sequence": "YXY",
        "angles": ("plane", "elevation", "rotation"),
        "signs": (1, -1, 1),
        "slack": 0.05,
    },
    "elbow": {"angles": ("flexion", "carrying", "pronation"), "rest": (0, 0, 90), "play": 10},
    "wrist": {"angles": ("flexion", "deviation", "rotation")},
    "spine": {"angles": ("flexion", "bending", "rotation"), "signs": (-1, 1, 1), "slack": 0.05},
    "hip": {"angles": _LIMB},
    "knee": {"angles": _LIMB, "signs": (-1, 1, 1), "play": 5},
    "ankle": {"angles": ("dorsiflexion", "inversion", "rotation")},
}


class Config(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Joint(Config):
    """How the rotation from a segment to its parent is put into three angles.

    Attributes:
        name: the prefix of its angles; by default the `type`.
        type: shoulder, elbow, wrist, spine, hip, knee or ankle, which sets the fields below.
        side: a left joint is mirrored, so that its angles mean the same as on the right.
        sequence: the axes of three turns, each carried along by those before.
        angles, signs: their names, and −1 for one that is positive the left-handed way.
        rest: the angles of relaxed standing, in degrees. Each is reported within 180° of it.
        play: for a joint that all but locks its second angle, how far that strays, in degrees.
        slack: how far the centre wanders relative to the two sensors, in m.
    """

    name: Name
    type: str | None = None
    side: Literal["right", "left"] = "right"
    sequence: Annotated[str, pydantic.Field(pattern="^[XYZ]{3}$")] = "ZXY"
    angles: tuple[Name, Name, Name] = ("first", "second", "third")
    signs: tuple[_Sign, _Sign, _Sign] = (1, 1, 1)
    rest: tuple[_Degrees, _Degrees, _Degrees] = (0, 0, 0)
    play: Annotated[float, pydantic.Field(gt=0)] | None = None
    slack: Annotated[float, pydantic.Field(ge=0, le=1)] = 0.01

    @pydantic.model_validator(mode="before")
    @classmethod
    def _with_type(cls, given: Any) -> Any:
        if not isinstance(given, dict) or (kind := given.get("type")) is None:
            return given
        if not isinstance(kind, str) or kind not in _TYPES:
            raise ValueError(f"type must be one of {', '.join(_TYPES)}, not {kind!r}")
        return {"name": kind} | _TYPES[kind] | given

    @pydantic.model_validator(mode="after")
    def _turns_differ(self) -> Self:
        if self.sequence[1] in self.sequence[::2]:
            raise ValueError(f"the sequence {self.sequence} turns twice in a row about one axis")
        return self

    @property
    def columns(self) -> list[str]:
        return [f"{self.name}_{angle}" for angle in self.angles]

    @property
    def axes(self) -> Float[np.ndarray, "3 3"]:
        """Each angle is a right-handed turn about its row."""
        mirror = [-1, -1, 1] if self.side == "left" else 1
        rows = np.eye(3)[["XYZ".index(axis) for axis in self.sequence]]
        return rows * mirror * np.array(self.signs)[:, None]

    def rotation(self, angles: ArrayLike | None = None) -> Float[np.ndarray, "... 4"]:
        """From the segment to its parent, for (..., 3) angles in radians; by default at rest."""
        values = np.radians(self.rest) if angles is None else np.asarray(angles, float)
        first, second, third = np.moveaxis(quat_exp(values[..., None] * self.axes), -2, 0)
        return quat_multiply(quat_multiply(first, second), third)


class Segment(Config):
    """In metres: `origin` in the parent's frame, and `bone`, the far end, in its own."""

    name: Name
    sensor: str = ""
    parent: str | None = None
    joint: Joint | None = None
    origin: tuple[_Metres, _Metres, _Metres] = (0, 0, 0)
    bone: tuple[_Metres, _Metres, _Metres]


class Skeleton(Config):
    """A tree of segments: the root first, and each of the others after its parent."""

    version: Literal[1] = 1
    segments: Annotated[tuple[Segment, ...], pydantic.Field(min_length=1)]

    @pydantic.model_validator(mode="after")
    def _is_tree(self) -> Self:
        root, *others = self.segments
        if root.parent is not None or root.joint is not None:
            raise ValueError(f"the first segment, {root.name}, is the root: no parent, no joint")
        for index, segment in enumerate(others, 1):
            if segment.parent not in (earlier := self.names[:index]):
                raise ValueError(
                    f"{segment.name} needs a parent among {', '.join(earlier)}, "
                    f"not {segment.parent!r}"
                )
            if segment.joint is None:
                raise ValueError(f"{segment.name} needs a joint")
        lists = {
            "segment": self.names,
            "sensor": list(self.sensors.values()),
            "joint": [joint.name for joint in self.joints.values()],
            "angle": self.columns,
        }
        for kind, names in lists.items():
            keys = list(map(simplified, names))
            if twice := [name for name in names if keys.count(simplified(name)) > 1]:
                raise ValueError(f"the {kind} name {twice[0]!r} is used twice")
        return self

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        return io.load_config(path, cls)

    @property
    def names(self) -> list[str]:
        return [segment.name for segment in self.segments]

    @property
    def sensors(self) -> dict[str, str]:
        """The name of each segment's sensor; by default its own."""
        return {segment.name: segment.sensor or segment.name for segment in self.segments}

    @property
    def parents(self) -> dict[str, str]:
        return {one.name: one.parent for one in self.segments if one.parent is not None}

    @property
    def joints(self) -> dict[str, Joint]:
        """By the name of the segment that each one moves."""
        return {one.name: one.joint for one in self.segments if one.joint is not None}

    @property
    def columns(self) -> list[str]:
        """The names of all joint angles."""
        return [column for joint in self.joints.values() for column in joint.columns]

    def with_sensors(self, sensors: Mapping[str, str]) -> Self:
        """With other sensor names for some segments."""
        _require_known("segment", sensors, self.names)
        named = self.sensors | dict(sensors)
        if len(set(map(simplified, named.values()))) < len(named):
            raise ValueError(f"two segments cannot share a sensor: {named}")
        segments = (one.model_copy(update={"sensor": named[one.name]}) for one in self.segments)
        return type(self)(segments=tuple(segments))

    def only(self, names: Collection[str]) -> Self:
        """The part with these segments, which must hang together."""
        _require_known("segment", names, self.names)
        root, *others = (one for one in self.segments if one.name in names)
        if loose := [one for one in others if one.parent not in names]:
            raise ValueError(f"{loose[0].name} needs {loose[0].parent} to join {root.name}")
        if root.parent is not None:
            root = root.model_copy(update={"parent": None, "joint": None, "origin": (0, 0, 0)})
        return type(self)(segments=(root, *others))

    def pose(
        self, angles: Mapping[str, ArrayLike] | None = None, root: ArrayLike = FACING_NORTH
    ) -> Float[np.ndarray, "... segments 4"]:
        """From each segment to the earth, for angles in radians by name. The others are at rest."""
        angles = angles or {}
        _require_known("angle", angles, self.columns)
        quats = {self.names[0]: as_quaternions(root, "root")}
        for name, joint in self.joints.items():
            defaults = zip(joint.columns, np.radians(joint.rest), strict=True)
            values = np.broadcast_arrays(*(angles.get(key, rest) for key, rest in defaults))
            turn = joint.rotation(np.stack(values, axis=-1))
            quats[name] = quat_multiply(quats[self.parents[name]], turn)
        return np.stack(np.broadcast_arrays(*quats.values()), axis=-2)

    def positions(self, quat: ArrayLike) -> Float[np.ndarray, "... segments 3"]:
        """Each segment's origin, for (..., segments, 4) orientations. The root's stays put."""
        xp = namespace(quat)
        quats = xp.asarray(quat, float)
        if quats.shape[-2:] != (len(self.segments), 4):
            raise ValueError(f"quat has shape {quats.shape}, not (..., {len(self.segments)}, 4)")
        root = rotate(FACING_NORTH, np.array(self.segments[0].origin, float))
        places = [xp.broadcast_to(root, (*quats.shape[:-2], 3))]
        for segment in self.segments[1:]:
            parent = self.names.index(self.parents[segment.name])
            places.append(places[parent] + rotate(quats[..., parent, :], np.array(segment.origin)))
        return xp.stack(places, axis=-2)


def _require_known(kind: str, given: Collection[str], known: list[str]) -> None:
    if strange := [name for name in given if name not in known]:
        raise ValueError(f"the skeleton has no {kind} {strange[0]!r}, only {', '.join(known)}")
