"""What a person does during a calibration, and which axis of which segment each step shows."""

import fnmatch
from os import PathLike
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
import pydantic
from jaxtyping import Float

from estimation import io

from .skeleton import Config, Name, Skeleton

Direction = str | tuple[float, float, float]


def as_direction(given: Direction) -> Float[np.ndarray, "3"]:
    """A unit vector from a name such as "-y", or from three numbers."""
    if isinstance(given, str):
        name = given.strip().lower().replace("−", "-").removeprefix("+")
        if name.removeprefix("-") not in ("x", "y", "z"):
            raise ValueError(f"an axis is x, y, z, -x, -y or -z, not {given!r}")
        return np.eye(3)["xyz".index(name[-1])] * (-1 if name[0] == "-" else 1)
    vector = np.asarray(given, float)
    if vector.shape != (3,) or not 0 < np.linalg.norm(vector) < np.inf:
        raise ValueError(f"a direction needs three finite numbers, not all zero: {given}")
    return vector / np.linalg.norm(vector)


class Axis(Config):
    """One direction in a segment's frame: either `up` or `turn`.

    Attributes:
        up: points up throughout the step.
        turn: the first stroke is a right-handed turn about it.
        joint: if given, `turn` is the turn of this joint, and not of the segment itself. A segment
            that is held still can then be calibrated by its neighbour's movement.
        tolerance: how closely people keep to the direction: a standard deviation in degrees.
    """

    segment: str
    up: Direction | None = None
    turn: Direction | None = None
    joint: str | None = None
    tolerance: Annotated[float, pydantic.Field(gt=0, le=90)] = 5.0

    @pydantic.model_validator(mode="after")
    def _one_direction(self) -> Self:
        if (self.up is None) == (self.turn is None) or (self.joint and self.turn is None):
            raise ValueError("an axis needs either up, or turn and perhaps joint")
        as_direction(self.up or self.turn or "")
        return self

    @property
    def direction(self) -> Float[np.ndarray, "3"]:
        return as_direction(self.up or self.turn or "")


class Step(Config):
    """A pose or a movement. `files` is a pattern for the names of its recordings, one a repeat."""

    name: Name
    instruction: str = ""
    files: str | None = None
    axes: Annotated[tuple[Axis, ...], pydantic.Field(min_length=1)]

    @property
    def pattern(self) -> str:
        return self.files or f"*{self.name}*"

    def matches(self, file: Path) -> bool:
        return fnmatch.fnmatchcase(file.name.lower(), self.pattern.lower())


class _ProtocolFile(Config):
    version: Literal[1] = 1
    skeleton: str
    steps: Annotated[tuple[Step, ...], pydantic.Field(min_length=1)]


class Protocol(Config):
    """The steps that calibrate a skeleton."""

    skeleton: Skeleton
    steps: Annotated[tuple[Step, ...], pydantic.Field(min_length=1)]

    @pydantic.model_validator(mode="after")
    def _fits_skeleton(self) -> Self:
        names = [step.name for step in self.steps]
        for step in self.steps:
            if names.count(step.name) > 1:
                raise ValueError(f"two steps are named {step.name}")
            for axis in step.axes:
                if axis.segment not in self.skeleton.names:
                    known = ", ".join(self.skeleton.names)
                    raise ValueError(f"{step.name}: no segment {axis.segment!r} is among {known}")
                if axis.joint and axis.segment not in self.sides(axis.joint):
                    raise ValueError(f"{step.name}: {axis.segment} has no joint {axis.joint!r}")
        return self

    @classmethod
    def load(cls, path: str | PathLike[str], skeleton: Skeleton | None = None) -> Self:
        """Read a TOML file. It names a skeleton's file, relative to itself, as the default."""
        stored = io.load_config(path, _ProtocolFile)
        skeleton = skeleton or Skeleton.load(Path(path).parent / stored.skeleton.replace("\\", "/"))
        try:
            return cls(skeleton=skeleton, steps=stored.steps)
        except pydantic.ValidationError as error:
            raise ValueError(f"{path}: {_first_mistake(error)}") from None

    def sides(self, joint: str) -> tuple[str, ...]:
        """The parent and the child of a joint; nothing for an unknown one."""
        children = [name for name, one in self.skeleton.joints.items() if one.name == joint]
        return (self.skeleton.parents[children[0]], children[0]) if children else ()


def _first_mistake(error: pydantic.ValidationError) -> str:
    problem = error.errors()[0]
    place = ".".join(map(str, problem["loc"]))
    return f"{place}: " * bool(place) + problem["msg"].removeprefix("Value error, ")
