"""A person's calibration, as it is saved."""

import dataclasses
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
import pydantic

from estimation import io

from .alignment import Mounting
from .skeleton import Config, Skeleton

_FORMAT = "estimation.body-calibration"
_Vector = tuple[float, float, float]


class AxisCheck(Config):
    """How one recording of one step went for one segment. `misfit` is in radians."""

    recording: str
    segment: str
    reliability: float
    misfit: float


class _StoredMounting(Config):
    quat: tuple[float, float, float, float]
    cov: tuple[_Vector, _Vector, _Vector] | None = None

    @pydantic.field_validator("quat")
    @classmethod
    def _is_unit(cls, quat: tuple[float, ...]) -> tuple[float, ...]:
        if abs(np.linalg.norm(quat) - 1) > 0.01:
            raise ValueError("a quaternion must have length 1")
        return quat


class _File(Config):
    format: str
    version: Literal[1]
    method: str
    skeleton: Skeleton
    mountings: Annotated[dict[str, _StoredMounting], pydantic.Field(min_length=1)]
    checks: tuple[AxisCheck, ...] = ()
    advice: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True, eq=False)
class BodyCalibration:
    """How the sensors sit on a skeleton.

    Attributes:
        mountings: one for each segment.
        checks: the reliability and the misfit of every axis that was used.
        advice: which recordings to repeat, and why; empty if all went well.
    """

    skeleton: Skeleton
    mountings: Mapping[str, Mounting]
    method: str = "given"
    checks: tuple[AxisCheck, ...] = ()
    advice: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if set(self.mountings) != set(self.skeleton.names):
            raise ValueError(
                f"the mountings are for {', '.join(self.mountings)}, but the skeleton has "
                f"{', '.join(self.skeleton.names)}"
            )

    def save(self, path: str | PathLike[str]) -> Path:
        """As JSON, or as TOML if the name ends in .toml."""
        content = {
            "method": self.method,
            "mountings": {n: {"quat": m.quat, "cov": m.cov} for n, m in self.mountings.items()},
            "advice": self.advice,
            "checks": [check.model_dump() for check in self.checks],
            "skeleton": self.skeleton.model_dump(),
        }
        return io.save_document(path, content, format=_FORMAT)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        io.load_document(path, format=_FORMAT)
        stored = io.load_config(path, _File)
        mountings = {
            name: Mounting(
                np.array(one.quat) / np.linalg.norm(one.quat),
                None if one.cov is None else np.array(one.cov),
            )
            for name, one in stored.mountings.items()
        }
        try:
            return cls(stored.skeleton, mountings, stored.method, stored.checks, stored.advice)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None

    def __str__(self) -> str:
        lines = []
        for name, mounting in self.mountings.items():
            line = f"{name}: w, x, y, z = " + ", ".join(f"{x:.4f}" for x in mounting.quat)
            if mounting.cov is not None:
                x, y, z = np.degrees(np.sqrt(np.diag(mounting.cov)))
                line += f"; ± {x:.1f}°, {y:.1f}°, {z:.1f}° about x, y, z"
            lines.append(line)
            lines += [
                f"  {one.recording}: reliability {one.reliability:.2f}, "
                f"misfit {np.degrees(one.misfit):.1f}°"
                for one in self.checks
                if one.segment == name
            ]
        return "\n".join([*lines, *self.advice])
