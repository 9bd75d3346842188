"""Tuning tasks for `estimation tune`: the default model, and Bachmann's gains."""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Array, Float

import estimation as est
from estimation import io, native

from .blocks import integrate_all
from .expansion import anchor, pose
from .model import StrapdownModel
from .rotations import Scalar
from .samples import Samples, checked

# Errors below these, in radians, are as likely the reference's own.
_TOTAL_FLOOR, _TILT_FLOOR = np.radians([0.8, 0.3])
_HONESTY = 0.1


class Trial(NamedTuple):
    """A recording with a reference, which is the identity wherever `scored` is false."""

    name: str
    samples: Samples
    reference: np.ndarray
    scored: np.ndarray


def read_trials(folder: Path) -> list[Trial]:
    """Every .npz under `folder`. A column `movement`, if there is one, marks what to score."""
    files = sorted(folder.rglob("*.npz"))
    if not files:
        raise ValueError(f"there are no .npz recordings in {folder}")
    trials = []
    for file in files:
        one = io.read(file, need=("gyr", "acc", "quat"), check=False)
        scored = np.isfinite(one.quat).all(axis=1)
        scored &= one["movement"] != 0 if "movement" in one else True
        reference = np.where(scored[:, None], one.quat, [1.0, 0, 0, 0])
        samples = checked(one.t, one.gyr, one.acc, one.mag, check=False)
        trials.append(Trial(file.relative_to(folder).as_posix(), samples, reference, scored))
    return trials


class Example(NamedTuple):
    """A trial at the ends of its blocks."""

    data: est.Data
    attitude: Float[Array, "rows 4"]
    gyr: Float[Array, "rows 3"]
    reference: Float[Array, "rows 4"]
    scored: Array


def as_example(trial: Trial) -> Example:
    data, track = integrate_all(trial.samples, None, flush=False)
    ends = np.append(0, np.flatnonzero(track.closes))
    scored = trial.scored[ends] & (np.cumsum(data.u.level) > 0)
    return Example(data, track.attitude[ends], track.gyr[ends], trial.reference[ends], scored)


def mean_errors(model: StrapdownModel, example: Example) -> Float[Array, "3"]:
    """The filter's mean squared total and tilt errors, and its covariance's surprise at them."""
    run = est.filter(model, example.data, throw=False)

    def visit(totals: Array, row: tuple) -> tuple[Array, None]:
        x, cov, u, attitude, gyr, reference, scored = row
        at = anchor(model, x, cov, u, jnp.array(True))
        quat, cov = pose(model, at.frame, at.cov, SO3(attitude), gyr - at.gyr_bias)
        w, east, north, up = (quat @ SO3(reference).inverse()).wxyz
        tilt, heading = 4 * (east**2 + north**2), 4 * up**2 / (w**2 + up**2) * (u.leverage > 0)
        variances = jnp.array(
            [(cov[0, 0] + cov[1, 1]) / 2, jnp.where(u.leverage > 0, cov[2, 2], 1)]
        )
        surprise = (
            tilt / variances[0] + heading / variances[1] + jnp.log(variances) @ np.array([2, 1])
        )
        return totals + jnp.where(scored, jnp.array([tilt + heading, tilt, surprise / 6]), 0), None

    rows = (run.mean, run.cov[:, :6, :6], example.data.u, *example[1:])
    return native.scan(visit, jnp.zeros(3), rows)[0] / example.scored.sum()


def accuracy_loss(model: StrapdownModel, example: Example) -> Scalar:
    """Logarithms, so that every recording counts by its relative gain, not by its difficulty."""
    total, tilt, surprise = mean_errors(model, example)
    return (
        jnp.log(total + _TOTAL_FLOOR**2) / 2
        + jnp.log(tilt + _TILT_FLOOR**2) / 4
        + _HONESTY * surprise
    )
