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
from .complementary import Bachmann
from .recursion import Recursion, advance, begin
from .strapdown import Sample
from .expansion import anchor, pose, timing
from .model import StrapdownModel
from .rotations import Scalar
from .samples import Samples, checked
from .simulation import ramp, simulate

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
        samples = checked(one.t, one.gyr, one.acc, one.mag)
        trials.append(Trial(file.relative_to(folder).as_posix(), samples, reference, scored))
    return trials


def stress_trials() -> list[Trial]:
    """Simulated troubles that the recordings lack, so that tuning does not trade them away."""
    t = np.arange(6000) / 100

    def still(t: np.ndarray) -> np.ndarray:
        return np.tile([0.3, 0.1, -1.0], (len(t), 1))

    def pulling_away(t: np.ndarray) -> np.ndarray:
        return (np.maximum(t - 15, 0) ** 2 - np.maximum(t - 27, 0) ** 2)[:, None] * [0.6, 0.6, 0]

    def magnet(t: np.ndarray) -> np.ndarray:
        one, other = ((ramp(t, s, s + 2) - ramp(t, s + 7, s + 9))[:, None] for s in (12, 38))
        return one * [20.0, -4.0, 6.0] + other * [-12.0, 3.0, 0.0]

    simulations = {
        "car": simulate(t, rotation=still, position=pulling_away, seed=101),
        "magnet": simulate(t, disturbance=magnet, seed=102),
        "magnet at rest": simulate(t, rotation=still, disturbance=magnet, seed=103),
    }
    return [
        Trial(f"simulated/{name}", checked(t, one.gyr, one.acc, one.mag), one.quat, t > 10)
        for name, one in simulations.items()
    ]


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
        quat, cov = pose(timing(model), at.frame, at.cov, SO3(attitude), gyr - at.gyr_bias)
        w, east, north, up = (quat @ SO3(reference).inverse()).wxyz
        tilt, heading = 4 * (east**2 + north**2), 4 * up**2 / (w**2 + up**2) * (u.leverage > 0)
        variances = jnp.array(
            [(cov[0, 0] + cov[1, 1]) / 2, jnp.where(u.leverage > 0, cov[2, 2], 1)]
        )
        # A Student-t's, so that a few bad seconds do not widen every band.
        surprise = 5 * jnp.log1p(tilt / variances[0] / 8) + 4.5 * jnp.log1p(heading / variances[1] / 8)
        surprise += jnp.log(variances[0]) + jnp.log(variances[1]) / 2
        return totals + jnp.where(scored, jnp.array([tilt + heading, tilt, surprise / 3]), 0), None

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


def _split(trials: list[Trial], folds: int, fold: int) -> tuple[list[Trial], list[Trial]]:
    """The trials to tune on, and those left out: every `folds`-th from `fold` on."""
    if not 0 <= fold < max(folds, 1):
        raise ValueError(f"fold must be from 0 to folds - 1, not {fold}")
    left_out = trials[fold::folds] if folds else []
    names = {trial.name for trial in left_out}
    return [trial for trial in trials if trial.name not in names], left_out


def default_task(data: Path, folds: int = 0, fold: int = 0) -> est.learning.Task:
    """Tune `StrapdownModel` on the recordings under `data`, less one of `folds` folds if given."""
    trials = _split(read_trials(data), folds, fold)[0] + stress_trials()
    with jax.enable_x64(True):
        examples = [as_example(trial) for trial in trials]
    return est.learning.Task(params=StrapdownModel(), loss=accuracy_loss, examples=examples)


def recursion_loss(method: Recursion, example: tuple[Sample, Array, Array]) -> Scalar:
    """The RMS total error in degrees."""

    def visit(carry: tuple, row: tuple) -> tuple[tuple, None]:
        memory, result = advance(method, carry[0], row[0])
        return (memory, carry[1] + row[2] * 4 * (1 - (result.quat @ row[1]) ** 2)), None

    total = native.scan(visit, (begin(method), jnp.zeros(())), example)[0][1]
    return jnp.degrees(jnp.sqrt(total / example[2].sum()))


def bachmann_task(data: Path, seconds: float = 90.0) -> est.learning.Task:
    """Tune k and ρ on the first `seconds` of every other recording, and validate on the rest."""

    def example(trial: Trial) -> tuple[Sample, np.ndarray, np.ndarray]:
        count = np.searchsorted(trial.samples.t, trial.samples.t[0] + seconds)
        rows = (trial.samples.columns(), trial.reference, trial.scored)
        return jax.tree.map(lambda x: x[:count], rows)

    seen, unseen = _split([one for one in read_trials(data) if one.samples.mag is not None], 2, 1)
    return est.learning.Task(
        params=Bachmann(),
        loss=recursion_loss,
        examples=list(map(example, seen)),
        validation=list(map(example, unseen)),
    )
