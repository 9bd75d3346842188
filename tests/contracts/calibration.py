from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from scipy.spatial.transform import Rotation

import estimation as est
from contract import Case, Fields
from estimation.models import calibration
from estimation.models.calibration import model
from estimation.models.calibration.solving import SOLVER

POSES, ROWS, G = 50, 3, 9.80665
GAIN = np.array([[1.02, 0.01, 0], [0.01, 0.97, -0.02], [0, -0.02, 1.0]])
T = np.arange(POSES * ROWS) / 10
PERIODS = ROWS * np.arange(POSES)[:, None] + [0, ROWS]


def poses(seed):
    acc = np.repeat(Rotation.random(POSES, rng=3).apply([0, 0, G]), ROWS, axis=0)
    acc[:ROWS] *= 1.005  # a bumped pose
    return acc @ GAIN + 0.1 + 0.005 * np.random.default_rng(seed).standard_t(3, acc.shape)


def tumble(seed):
    mag = Rotation.random(60, rng=0).apply([0, 20, -45])
    return mag @ GAIN + 30 + 0.3 * np.random.default_rng(seed).normal(size=mag.shape)


def bias_and_std(kind, result):
    return jnp.append(getattr(result, kind).bias, jnp.diag(result.cov[kind])[9:] ** 0.5)


def again(result):
    found, model = est.smooth(result.model, result.data, SOLVER), result.model
    bias = model.origin + model.radius * found.mean.ellipsoid.centre[-1]
    return np.append(bias, model.radius * np.diag(found.cov[-1])[6:9] ** 0.5)


def imu():
    def call(readings, cost):
        # The scale is the least that may be learned, so it acts only where it exceeds the noise.
        return calibration.calibrate_imu(T, None, readings, periods=PERIODS, cost=cost.scaled(5.0))

    return Case(call, (poses(0), poses(1)), partial(bias_and_std, "acc"), again)


def mag():
    def call(readings, cost):
        # This cost's scale is a fraction of the field, as it was released.
        return calibration.calibrate_mag(readings, cost=cost.scaled(0.005))

    return Case(call, (tumble(0), tumble(1)), partial(bias_and_std, "mag"), again)


def fields():
    rng, used, cost = np.random.default_rng(0), np.ones(5, bool), est.StudentT(0.1)
    ellipsoid = model.Ellipsoid(np.r_[np.ones(3), np.zeros(3)], np.zeros(3), np.zeros(3))
    start = model.State(
        ellipsoid, np.zeros((3, 3)), model.Alignment(SO3(np.eye(4)[0]), np.ones(()))
    )
    first, second = 0.3 * rng.normal(size=(2, 5, 3))
    rows = model.Inputs(
        model.Point(first, np.arange(5.0), used),
        model.Leg(first, second, rng.normal(size=(5, 3, 3, 3)), rng.normal(size=(5, 2, 3)), used),
        model.Pair(first, second, used),
    )
    whole = model.CalibrationModel(start, np.ones(25), np.zeros(3), 1.0, cost, cost, cost)
    units = "the units of the state, which the data are in already"
    return Fields(whole, est.Data(np.arange(5), {}, rows), {"origin": units, "radius": units})


CASES = {"calibrate_imu": imu, "calibrate_mag": mag}
MODELS = {"calibration": fields}
