import numpy as np

import estimation as est
from contract import Case, Fields
from estimation.models import hand
from estimation.models.hand import finger, fixes, prepare, readings, wrist

# Three seconds at 25 Hz, in which the hand moves.
ROWS = slice(110, 185)


def recordings():
    return [hand.simulate(seed=seed, rate=25.0, hidden=0.2, reflections=0.0) for seed in (0, 1)]


def track():
    both = recordings()
    t = both[0].t[ROWS]

    def call(given, cost):
        gyr, acc, position = given
        return hand.track(t, gyr, acc, position=position, cost=cost)

    def again(result):
        return est.smooth(result.model, result.data, wrist.SOLVER).mean.velocity

    given = tuple((one.gyr[ROWS, 0], one.acc[ROWS, 0], one.position[ROWS]) for one in both)
    return Case(call, given, lambda result: result.velocity, again, tolerance=2e-3)


def marker_model():
    glove = recordings()[0]
    sensor, _ = readings.checked(glove.t, glove.gyr[:, 0], glove.acc[:, 0], glove.mag[:, 0], False)
    u = prepare.inputs(sensor, fixes.placed(sensor, glove.position, None)[0])
    idle = {"lever_arm_std": "it is the prior of a static parameter, which `track` passes on"}
    return Fields(hand.MarkerModel(), est.Data(glove.t, {}, u), idle)


def finger_model():
    glove = recordings()[0]
    sensors = [
        readings.checked(glove.t, glove.gyr[:, i], glove.acc[:, i], glove.mag[:, i], False)[0]
        for i in range(3)
    ]
    u = finger._inputs(sensors, np.zeros((len(glove.t), 3)), hand.Glove().lengths)
    return Fields(hand.FingerModel(), est.Data(glove.t, {}, u))


CASES = {"hand.track": track}
MODELS = {"hand.MarkerModel": marker_model, "hand.FingerModel": finger_model}
