"""Simulated recordings. They use SciPy's rotations, and none of the estimators' equations."""

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from estimation.inertial import SensorModel

from .frames import GRAVITY, UP

OfTime = Callable[[np.ndarray], np.ndarray]

_STEP = 1e-4


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Simulation:
    """Readings in s, rad/s, m/s² and µT, and the true sensor-to-earth `quat`."""

    t: np.ndarray
    gyr: np.ndarray
    acc: np.ndarray
    mag: np.ndarray
    quat: np.ndarray


def ramp(t: np.ndarray, start: float, end: float) -> np.ndarray:
    """From 0 to 1 between two times, with two continuous derivatives."""
    x = np.clip((t - start) / (end - start), 0, 1)
    return x**3 * (10 - 15 * x + 6 * x**2)


def _waves(rng: np.random.Generator, amplitude: float, hertz: tuple[float, float]) -> OfTime:
    """Smooth random motion along three axes, after 3 s of rest."""
    frequency, phase = rng.uniform(*hertz, (5, 3)), rng.uniform(0, 2 * np.pi, (5, 3))

    def waves(t: np.ndarray) -> np.ndarray:
        total = sum(
            np.sin(2 * np.pi * f * t[:, None] + p) for f, p in zip(frequency, phase, strict=True)
        )
        return amplitude * ramp(t, 3.0, 5.0)[:, None] * total

    return waves


def simulate(
    t: ArrayLike,
    *,
    rotation: OfTime | None = None,
    position: OfTime | None = None,
    disturbance: OfTime | None = None,
    field: ArrayLike = (0.0, 20.0, -44.0),
    gyr: SensorModel | None = None,
    acc: SensorModel | None = None,
    mag: SensorModel | None = None,
    seed: int = 0,
) -> Simulation:
    """Simulate a sensor at the stamps `t`: by default, resting for 3 s and then waved by hand.

    Args:
        rotation: maps (N,) times to the (N, 3) rotation vectors of the sensor-to-earth rotation.
        position: maps times to positions in metres. With only `rotation` given, it stays put.
        disturbance: maps times to an earth-frame field in µT, which adds to `field`.
        gyr, acc, mag: the sensors' errors; by default a consumer device's. `SensorModel()` is
            a perfect sensor.
        seed: fixes the default motion and the noise.
    """
    t, rng = np.asarray(t, float), np.random.default_rng(seed)
    if t.ndim != 1 or len(t) < 2 or not (np.diff(t) > 0).all():
        raise ValueError("t must be a vector of at least two increasing stamps in seconds")
    if rotation is None:
        rotation = _waves(rng, 0.45, (0.05, 0.5))
        position = position or _waves(rng, 0.03, (0.2, 1.0))
    before, now, after = (Rotation.from_rotvec(rotation(t + s)) for s in (-_STEP, 0, _STEP))
    rate = (before.inv() * after).as_rotvec() / (2 * _STEP)
    force = np.tile(GRAVITY * UP, (len(t), 1))
    if position is not None:
        force += (position(t - _STEP) - 2 * position(t) + position(t + _STEP)) / _STEP**2
    local = np.tile(np.asarray(field, float), (len(t), 1)) + (disturbance(t) if disturbance else 0)

    gyr = gyr or SensorModel(bias=[0.006, -0.004, 0.005], noise_density=2e-4, bias_walk=2e-5)
    acc = acc or SensorModel(bias=[0.02, -0.01, 0.03], noise_density=3e-3)
    mag = mag or SensorModel(noise_density=0.05)
    x, y, z, w = now.as_quat().T
    return Simulation(
        t=t,
        gyr=np.asarray(gyr.measure(rate, t=t, key=rng)),
        acc=np.asarray(acc.measure(now.inv().apply(force), t=t, key=rng)),
        mag=np.asarray(mag.measure(now.inv().apply(local), t=t, key=rng)),
        quat=np.stack([w, x, y, z], axis=1),
    )
