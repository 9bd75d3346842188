"""Tuning tasks for `estimation tune`: the default model, and Bachmann's gains."""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

import estimation as est
from estimation import io, native
from estimation.arrays import float64, pack, take, unpack
from estimation.inertial import SensorModel, quat_inverse, quat_multiply

from . import blockwise
from .estimate import estimate
from .frames import Scalar
from .model import StrapdownModel
from .papers.bachmann import Bachmann
from .papers.recursion import Recursion
from .prepare import NOTHING, Blocks, integrate_all
from .result import Estimate
from .samples import Samples, checked
from .simulate import ramp, simulate

# Errors below these, in radians, are as likely the reference's own.
_TOTAL_FLOOR, _TILT_FLOOR = np.radians([0.5, 0.3])
# The weights of the covariance's surprise, and of the squared log distance from the first guess.
_HONESTY, _RESTRAINT = 0.1, 0.005
# From data sheets, physics and a look at the recordings. Tuning starts here, and is held near.
_FIRST_GUESS = StrapdownModel(
    gyr_noise=0.0002,
    gyr_noise_per_rate=0.001,
    heading_noise_per_rate=0.0012,
    gyr_bias_prior=0.01,
    gyr_bias_walk=2e-05,
    gyr_bias_walk_per_rate=2e-05,
    acc_noise=0.01,
    acc_noise_per_shake=0.004,
    acc_noise_per_rate=0.004,
    velocity_memory=10.0,
    velocity_memory_in_calm=1.0,
    calm_shake=0.5,
    velocity_cost=est.StudentT(0.02, dof=4.0),
    velocity_per_shake=0.07,
    velocity_per_pace=0.03,
    deviation=0.004,
    deviation_per_roughness=0.2,
    deviation_at_start=0.007,
    deviation_if_moving=0.02,
    deviation_memory=4.0,
    travel_shake=0.5,
    travel_rate=0.5,
    travel_at_rest=0.05,
    mag_cost=est.StudentT(0.007, dof=4.0),
    mag_noise_per_rate=0.003,
    mag_noise_per_departure=1.0,
    mag_noise_per_dip=0.5,
    rest_cost=est.StudentT(0.0001, dof=4.0),
    rest_per_scatter=1.0,
    rest_settling=0.003,
    latency=0.003,
    latency_std=0.002,
    tilt_floor=0.003,
    tilt_per_velocity=0.003,
    tilt_per_surge=0.01,
    tilt_per_imbalance=0.3,
    heading_floor=0.01,
    heading_per_roughness=0.2,
)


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
        quat = np.asarray(one.quat)
        scored = np.all(np.isfinite(quat), axis=1) & (
            one["movement"] != 0 if "movement" in one else True
        )
        reference = np.where(np.reshape(scored, (-1, 1)), quat, [1.0, 0, 0, 0])
        samples = checked(one.t, one.gyr, np.asarray(one.acc), one.mag)
        trials.append(Trial(file.relative_to(folder).as_posix(), samples, reference, scored))
    return trials


def _stress_trials() -> list[Trial]:
    """Simulated troubles that the recordings lack, so that tuning does not trade them away."""
    t = np.arange(6000) / 100

    def still(t: np.ndarray) -> np.ndarray:
        return np.tile([0.3, 0.1, -1.0], (len(t), 1))

    def pulling_away(t: np.ndarray) -> np.ndarray:
        return (np.maximum(t - 15, 0) ** 2 - np.maximum(t - 27, 0) ** 2)[:, None] * [0.6, 0.6, 0]

    def magnet(t: np.ndarray) -> np.ndarray:
        one, other = ((ramp(t, s, s + 2) - ramp(t, s + 7, s + 9))[:, None] for s in (12, 38))
        return one * [20.0, -4.0, 6.0] + other * [-12.0, 3.0, 0.0]

    biased = SensorModel(bias=np.radians([1.0, -1.5, 1.2]), noise_density=2e-4, bias_walk=1e-4)
    simulations = {
        "car": simulate(t, rotation=still, position=pulling_away, seed=101),
        "magnet": simulate(t, disturbance=magnet, seed=102),
        "magnet at rest": simulate(t, rotation=still, disturbance=magnet, seed=103),
        "biased, never at rest": simulate(t + 10, gyr=biased, seed=104),
    }
    return [
        Trial(f"simulated/{name}", checked(t, one.gyr, one.acc, one.mag), one.quat, t > 10)
        for name, one in simulations.items()
    ]


def _degraded(trial: Trial, rng: np.random.Generator) -> Trial:
    """The trial from its middle on, so without a first rest, and with a worse gyroscope."""
    start = len(trial.scored) // 2
    t, _, gyr, acc, mag = jax.tree.map(lambda x: x[start:], trial.samples)
    gyr = gyr @ rng.normal(np.eye(3), 0.004) + rng.normal(0, 0.005, 3)
    scored = trial.scored[start:] & (t > t[0] + 5)
    return Trial(trial.name, checked(t, gyr, acc, mag), trial.reference[start:], scored)


class Example(NamedTuple):
    """A trial with only the samples that end its blocks, and how much it counts."""

    blocks: Blocks
    reference: Float[Any, "samples 4"]
    scored: Bool[Any, " samples"]
    weight: float


def _example(trial: Trial, weight: float) -> Example:
    blocks = integrate_all(trial.samples, None, flush=False)
    ends = blocks.track.closes
    track, dt, acc = take((blocks.track, blocks.dt, blocks.acc), ends)
    scored = trial.scored[ends] & unpack(blocks.rows[1:], NOTHING).block.started
    return Example(
        blocks._replace(track=track, dt=dt, acc=acc), trial.reference[ends], scored, weight
    )


def _score(result: Estimate, example: Example) -> Scalar:
    """Logarithms, so that every recording counts by its relative gain, not by its difficulty."""

    def visit(totals: Array, row: tuple) -> tuple[Array, None]:
        quat, cov, has_north, reference, scored = row
        w, east, north, up = quat_multiply(quat, quat_inverse(reference))
        tilt, heading = 4 * (east**2 + north**2), 4 * up**2 / (w**2 + up**2) * has_north
        level, veer = (cov[0, 0] + cov[1, 1]) / 2, jnp.where(has_north, cov[2, 2], 1)
        # Student-t's with 8 degrees of freedom, so that a few bad seconds do not widen every band.
        surprise = 5 * jnp.log1p(tilt / level / 8) + jnp.log(level)
        surprise += 4.5 * jnp.log1p(heading / veer / 8) + jnp.log(veer) / 2
        return totals + jnp.where(scored, jnp.array([tilt + heading, tilt, surprise / 3]), 0), None

    has_north = unpack(example.blocks.rows[1:], NOTHING).block.leverage > 0
    rows = (result.quat, result.cov, has_north, example.reference, example.scored)
    total, tilt, surprise = native.scan(visit, jnp.zeros(3), rows)[0] / example.scored.sum()
    accuracy = jnp.log(total + _TOTAL_FLOOR**2) / 2 + jnp.log(tilt + _TILT_FLOOR**2) / 4
    return accuracy + _HONESTY * surprise


def default_loss(model: StrapdownModel, example: Example) -> Scalar:
    """The mean score of the filter and the smoother, and a pull toward the first guess.

    This is `estimate` after its pre-integration, which no parameter changes.
    """
    blocks = example.blocks._replace(rows=example.blocks.rows * example.blocks.active[:, None])
    runs = (blockwise.run(model, blocks, causal, hold_cov=True) for causal in (True, False))
    score = sum(_score(run, example) for run in runs)
    distances = jnp.log(pack(model) / pack(_FIRST_GUESS))
    return example.weight * score / 2 + _RESTRAINT * distances @ distances


def _split(trials: list[Trial], folds: int, fold: int) -> tuple[list[Trial], list[Trial]]:
    """The trials to tune on, and those left out: every `folds`-th from `fold` on."""
    if not 0 <= fold < max(folds, 1):
        raise ValueError(f"fold must be from 0 to folds - 1, not {fold}")
    left_out = trials[fold::folds] if folds else []
    names = {trial.name for trial in left_out}
    return [trial for trial in trials if trial.name not in names], left_out


def default_task(data: Path, folds: int = 0, fold: int = 0) -> est.learning.Task:
    """Tune `StrapdownModel` on the recordings under `data`, less one of `folds` folds if given."""
    real, simulated = _split(read_trials(data), folds, fold)[0], _stress_trials()
    # Each folder is one device, whose trials say less than as many independent ones would.
    folders = [Path(trial.name).parent for trial in real]
    weights = [folders.count(folder) ** -0.5 for folder in folders]
    rng = np.random.default_rng(0)
    degraded = [_degraded(trial, rng) for trial in real[::3]]
    weights += [weight / 2 for weight in weights[::3]] + [0.25] * len(simulated)
    trials = real + degraded + simulated
    with float64():
        examples = list(map(_example, trials, np.divide(weights, np.mean(weights))))
    return est.learning.Task(params=_FIRST_GUESS, loss=default_loss, examples=examples)


def recursion_loss(method: Recursion, example: tuple[Samples, Array, Array]) -> Scalar:
    """The RMS total error in degrees."""
    (t, _, gyr, acc, mag), reference, scored = example
    quat = estimate(t, gyr, acc, mag, method=method, check=False).quat
    squares = 4 * (1 - (quat * reference).sum(axis=1) ** 2)
    return jnp.degrees(jnp.sqrt(jnp.sum(squares * scored) / scored.sum()))


def bachmann_task(data: Path, seconds: float = 90.0) -> est.learning.Task:
    """Tune k and ρ on the first `seconds` of every other recording, and validate on the rest."""

    def example(trial: Trial) -> tuple[Samples, np.ndarray, np.ndarray]:
        count = np.searchsorted(trial.samples.t, trial.samples.t[0] + seconds)
        rows = (trial.samples, trial.reference, trial.scored)
        return jax.tree.map(lambda x: x[:count], rows)

    seen, unseen = _split([one for one in read_trials(data) if one.samples.mag is not None], 2, 1)
    return est.learning.Task(
        params=Bachmann(),
        loss=recursion_loss,
        examples=list(map(example, seen)),
        validation=list(map(example, unseen)),
    )
