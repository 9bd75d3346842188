"""`body.fit_mounting`, `body.link` and `body.track`."""

import functools

import numpy as np

import estimation as est
from contract import Case, Fields
from estimation import io
from estimation.inertial import quat_exp, quat_multiply, rotate
from estimation.models import body

T = np.arange(301) / 50
ARM = body.Skeleton(
    segments=(
        body.Segment(name="upper", bone=(0, -0.3, 0)),
        body.Segment(
            name="lower",
            parent="upper",
            joint=body.Joint(type="elbow"),
            origin=(0, -0.3, 0),
            bone=(0, -0.25, 0),
        ),
    )
)
MOUNTINGS = quat_exp(np.array([[2.0, -1.1, 0.7], [0.3, 0.9, -0.4]]))
PERSON = body.BodyCalibration(ARM, dict(zip(ARM.names, map(body.Mounting, MOUNTINGS), strict=True)))


def strokes(seed):
    rng = np.random.default_rng(seed)
    axes = rotate(MOUNTINGS[0], np.eye(3) + rng.normal(0, 0.1, (3, 3)))
    return 3 * np.sin(np.pi * T)[:, None] * axes[:, None] + rng.normal(0, 0.05, (3, len(T), 3))


def fit_mounting():
    def call(samples, cost):
        return body.fit_mounting(samples, np.eye(3), cost=cost)

    def again(result):
        quat = est.smooth(result.model, result.data).mean.rotation.wxyz[-1]
        return quat * np.sign(quat[0])

    return Case(call, (strokes(0), strokes(1)), lambda result: result.quat, again, 1e-4)


@functools.cache
def readings(seed):
    """A swinging arm, with a knock and a missing row."""
    angles = {"elbow_flexion": 1.1 + 0.8 * np.sin(2.7 * T), "elbow_pronation": np.sin(1.7 * T)}
    root = quat_exp(0.5 * np.sin(np.outer(T, [1.3, 2.1, 2.9])))
    motion = body.Motion(ARM, T, ARM.pose(angles, root))
    sensors = body.simulate(PERSON, motion, travel=0.08 * np.sin(np.outer(T, [3, 4, 5])), seed=seed)
    sensors["lower"].acc[150] += 20
    sensors["lower"].gyr[100] = sensors["upper"].acc[200] = sensors["lower"].mag[250] = np.nan
    return {n: {"gyr": one.gyr, "acc": one.acc, "mag": one.mag} for n, one in sensors.items()}


def recordings(readings):
    return {name: io.Recording(t=T, **own) for name, own in readings.items()}


def link():
    def call(readings, cost):
        sensors = recordings(readings)
        return body.link(sensors["upper"], sensors["lower"], cost=cost)

    def again(result):
        return est.smooth(result.model, result.data).mean.heading

    return Case(call, (readings(0), readings(1)), lambda result: result.heading, again, 1e-3)


def track():
    def call(readings, cost):
        return body.track(PERSON, recordings(readings), cost=cost)

    def again(result):
        """The angles, once the child has been turned by the difference between the solutions."""
        heading = est.smooth(result.model, result.data).mean["elbow"].heading
        turn = np.interp(T, result.data.t, heading - result.links["elbow"].heading)
        child = quat_multiply(quat_exp(np.outer(turn, [0, 0, 1])), result.quat[:, 1])
        return body.joint_angles(result.quat[:, 0], child, ARM.joints["lower"])[:, 1]

    pair = (readings(0), readings(1))
    return Case(call, pair, lambda result: result.angles["elbow_carrying"], again, 1e-2)


CASES = {"body.fit_mounting": fit_mounting, "body.link": link, "body.track": track}


def fields(result):
    return Fields(result.model, result.data)


MODELS = {
    "MountingModel": lambda: fields(body.fit_mounting(strokes(0), np.eye(3))),
    "SkeletonModel of JointModels": lambda: fields(body.track(PERSON, recordings(readings(0)))),
}
