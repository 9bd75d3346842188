"""Tune a `Noise` to a rig, against a reference for its angle."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import estimation as est
from estimation import io

from .estimate import estimate
from .geometry import require_positive
from .model import ACCELEROMETER
from .motion import wrap
from .noise import Noise
from .papers.keir import static_tilt

# An encoder counts from where it starts, so it is aligned with the tilt of so many first seconds.
_STILL_SECONDS = 2.0
# In m/s². A floor below the sensor's noise has no gradient, and one far above it turns an axis off.
_FIRST_FLOOR, _FLOORS = 0.03, (0.001, 0.2)


class Example(NamedTuple):
    """A recording in the conventions of `estimate`. NaN in `angle` marks a missing reference."""

    t: Float[Any, " time"]
    acc: Float[Any, "time 2"]
    angle: Float[Any, " time"]


def read_example(file: str | Path, axes: Sequence[int], reference: str, hanging: bool) -> Example:
    """A recording that starts at rest, and has the angle in the column `reference`."""
    recording: Any = io.read(file, need=["acc"])
    t, acc = recording.t - recording.t[0], recording.acc[:, list(axes)]
    angle = recording[reference]
    offset = np.nanmean(wrap(static_tilt(acc, hanging=hanging) - angle)[t < _STILL_SECONDS])
    return Example(t, acc, angle + offset)


def task_for(
    examples: Sequence[Example], radius: float, hanging: bool, causal: bool
) -> est.learning.Task:
    """The loss is the mean squared error of `estimate`, in degrees."""
    require_positive("radius", radius, "metres")

    def loss(noise: Noise, example: Example) -> Float[Array, " time"]:
        result = estimate(example.t, example.acc, radius, hanging, causal, noise=noise)
        known = ~jnp.isnan(example.angle)
        return known * jnp.degrees(wrap(result.angle - jnp.nan_to_num(example.angle))) ** 2

    free: Any = dict.fromkeys(vars(Noise()), "positive") | dict.fromkeys(ACCELEROMETER, _FLOORS)
    start = Noise(tangential=_FIRST_FLOOR, radial=_FIRST_FLOOR)
    return est.learning.Task(params=start, examples=examples, loss=loss, free=free)


def task(
    files: list[Path],
    radius: float,
    reference: str,
    axes: Sequence[int] = (0, 1),
    hanging: bool = False,
    causal: bool = True,
) -> est.learning.Task:
    """For `estimation tune`. `axes` index the accelerometer's: tangential, then radial."""
    if isinstance(files, str) or not files:
        raise ValueError(f"files must list one recording or more, not {files!r}")
    if len(set(axes)) != 2 or not set(axes) <= {0, 1, 2}:
        raise ValueError(f"axes must be two of 0, 1 and 2, not {axes!r}")
    examples = [read_example(file, axes, reference, hanging) for file in files]
    return task_for(examples, radius, hanging, causal)
