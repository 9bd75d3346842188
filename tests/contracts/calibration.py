import numpy as np
from jaxlie import SO3
from scipy.spatial.transform import Rotation

import estimation as est
from contract import Case, Fields
from estimation.models import calibration
from estimation.models.calibration import model
from estimation.models.calibration.solving import SOLVER

POSES, ROWS, G = 16, 12, 9.80665
GAIN = np.array([[1.02, 0.01, 0], [0.01, 0.97, -0.02], [0, -0.02, 1.0]])
T = np.arange(POSES * ROWS) / 10
PERIODS = ROWS * np.arange(POSES)[:, None] + [ROWS - 3, ROWS]


def session(seed):
    rng, attitudes = np.random.default_rng(seed), Rotation.random(POSES + 1, rng=3)
    pace = np.r_[0, np.sin(np.pi * np.arange(1, 8) / 8), np.zeros(ROWS - 8)]
    pace /= pace.sum()
    turns = (attitudes[:-1].inv() * attitudes[1:]).as_rotvec()[:, None]
    turned = Rotation.from_rotvec((turns * (pace.cumsum() - pace / 2)[:, None]).reshape(-1, 3))
    acc = (attitudes[np.arange(len(T)) // ROWS] * turned).inv().apply([0, 0, G])
    gyr = 10 * (turns * pace[:, None]).reshape(-1, 3)
    return tuple(x @ GAIN + 0.1 + 0.005 * rng.standard_t(3, x.shape) for x in (gyr, acc))


def tumble(seed):
    rng, turns = np.random.default_rng(seed), Rotation.random(60, rng=0)
    mag = turns.apply([0, 20, -45]) @ GAIN + 30 + 0.3 * rng.normal(size=(60, 3))
    return mag, turns.apply([0, 0, G]) + 0.05 * rng.normal(size=(60, 3))


def centre(result):
    """Of the ellipsoid, by the smoother on the result's own model."""
    found = est.smooth(result.model, result.data, SOLVER).mean.ellipsoid.centre[-1]
    return result.model.origin + result.model.radius * found


def imu():
    def call(readings, cost):
        return calibration.calibrate_imu(T, None, readings, periods=PERIODS, cost=cost)

    return Case(call, (session(0)[1], session(1)[1]), lambda r: r.acc.bias, centre, 1e-4)


def mag():
    def call(readings, cost):
        # This cost's scale is a fraction of the field, as it was released.
        return calibration.calibrate_mag(readings, cost=cost.scaled(0.005))

    return Case(call, (tumble(0)[0], tumble(1)[0]), lambda r: r.mag.bias, centre)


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
