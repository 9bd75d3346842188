import numpy as np

import estimation as est
from contract import Case, Fields
from estimation.models import pendulum

T = np.arange(96) / 50


def readings(amplitude, seed):
    angle, rate = amplitude * np.sin(4 * T + 1), 4 * amplitude * np.cos(4 * T + 1)
    acc = 0.3 * np.c_[-16 * angle, rate**2] - 9.81 * np.c_[np.sin(angle), np.cos(angle)]
    return acc + 0.05 * np.random.default_rng(seed).normal(size=acc.shape)


def smoother():
    return Case(
        call=lambda acc, cost: pendulum.estimate(T, acc, cost=cost),
        readings=(readings(0.4, 0), readings(0.5, 1)),
        value=lambda result: result.angle,
        again=lambda result: est.smooth(result.model, result.data).mean.angle,
        tolerance=1e-4,
    )


def planar():
    y = dict.fromkeys(["tangential", "radial", "gyro"], np.zeros(3))
    return Fields(pendulum.Pendulum(), est.Data(T[:3], y))


def spherical():
    y = {"tangential": np.zeros((3, 2)), "radial": np.zeros(3)}
    return Fields(pendulum.SphericalPendulum(), est.Data(T[:3], y))


CASES = {"pendulum.estimate": smoother}
MODELS = {"Pendulum": planar, "SphericalPendulum": spherical}
