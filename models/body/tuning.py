"""A tuning task for `estimation tune`: the joint's noises, through `link`."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

import estimation as est
from estimation import inertial, io
from estimation.arrays import namespace

from .estimate import link
from .model import JointModel


class Example(NamedTuple):
    """The gyroscope and the accelerometer of both sensors, and the true relative orientation."""

    readings: tuple[dict[str, Float[Any, "n 3"]], ...]
    relative: Float[Any, "n 4"]


def _example(pair: list[io.Recording], t: np.ndarray) -> Example:
    start = max(one.t[0] for one in pair)
    readings = tuple(
        {kind: inertial.resample(one.t - start, getattr(one, kind), t) for kind in ("gyr", "acc")}
        for one in pair
    )
    parent, child = (inertial.slerp(one.t - start, np.asarray(one.quat), t) for one in pair)
    return Example(readings, inertial.quat_multiply(inertial.quat_inverse(parent), child))


def _read_pair(file: Path) -> list[io.Recording]:
    pair = list(io.read_sensors(file).values())
    if len(pair) != 2 or any(x is None for one in pair for x in (one.gyr, one.acc, one.quat)):
        raise ValueError(f"{file} needs two sensors, each with gyr, acc and a reference quat")
    return pair


def joint_loss(t: np.ndarray, model: JointModel, example: Example) -> Float[Any, ""]:
    """The RMS error of the relative orientation in degrees, where there is a reference."""
    parent, child = (io.Recording(t=t, gyr=one["gyr"], acc=one["acc"]) for one in example.readings)
    found = link(parent, child, model=model, check=False).relative
    xp, known = namespace(found), inertial.is_measured(example.relative)
    truth = xp.where(known[:, None], example.relative, found)
    angles = inertial.quat_angle(inertial.quat_multiply(found, inertial.quat_inverse(truth)))
    return xp.degrees(xp.sqrt((angles**2).sum() / known.sum()))


def joint_task(data: Path) -> est.learning.Task:
    """Tune `JointModel` on the CSV files in `data`. Every third is kept for validation.

    `link` needs concrete stamps, so all are cut to the shortest, at the first one's rate.
    """
    pairs = [_read_pair(file) for file in sorted(data.glob("*.csv"))]
    if not pairs:
        raise ValueError(f"there are no .csv recordings in {data}")
    span = min(min(one.t[-1] for one in pair) - max(one.t[0] for one in pair) for pair in pairs)
    t = np.arange(0, span, 1 / pairs[0][0].rate)
    examples = [_example(pair, t) for pair in pairs]
    return est.learning.Task(
        params=JointModel(),
        loss=functools.partial(joint_loss, t),
        examples=[one for number, one in enumerate(examples, 1) if number % 3],
        validation=examples[2::3],
    )
