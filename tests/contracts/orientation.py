"""`orientation.estimate`, for each kind of method."""

import functools

import numpy as np

import estimation as est
from contract import Case, Fields
from estimation.inertial import quat_inverse, quat_multiply
from estimation.models import orientation

T = np.arange(301) / 50
PROMPT = orientation.StrapdownModel(latency=0.0)


@functools.cache
def readings(seed):
    """Rest, then motion; with a passing magnet, and a missing row in each sensor."""
    one = orientation.simulate(
        T, disturbance=lambda t: np.outer(abs(t - 5) < 0.3, [9, 0, 0]), seed=seed
    )
    one.gyr[200] = one.acc[210] = one.mag[220] = np.nan
    return one.gyr, one.acc, one.mag


def case(method, again=None, causal=True, tolerance=1e-6):
    def call(readings, cost):
        cost = None if again is None else cost
        return orientation.estimate(T, *readings, causal, method=method, cost=cost)

    pair = (readings(0), readings(1))
    return Case(call, pair, lambda result: result.quat[-1], again, tolerance, again is not None)


def last_pose(states):
    attitude = orientation.preintegrate(T, *readings(0))[1].wxyz[-1]
    return quat_multiply(quat_inverse(states.frame.wxyz[-1]), attitude)


def filtered(result):
    return est.filter(result.model, result.data, result.method, watch=False).mean


def smoothed(result):
    return last_pose(est.smooth(result.model, result.data, result.method).mean)


CASES = {
    "orientation, filter": lambda: case(PROMPT, lambda result: last_pose(filtered(result))),
    "orientation, smoother": lambda: case(PROMPT, smoothed, causal=False, tolerance=1e-5),
    "orientation, bachmann": lambda: case("bachmann", lambda result: filtered(result).wxyz[-1]),
    **{
        f"orientation, {name}": functools.partial(case, name)
        for name in ("complementary", "olarnnithipong")
    },
}

_OUTPUT_ONLY = ("latency", "tilt_", "heading_floor", "heading_per_roughness")


def strapdown():
    gyr, acc, mag = readings(0)
    # The field first comes in motion.
    late = np.where((T < 4.5)[:, None], np.nan, mag)
    data = orientation.preintegrate(T, gyr, acc, late)[0]
    reason = "it shapes the output between the blocks; test_default.py has its gradient"
    return Fields(orientation.StrapdownModel(), data, dict.fromkeys(_OUTPUT_ONLY, reason))


def marg():
    gyr, acc, mag = (x[:100] for x in readings(0))
    return Fields(orientation.MargModel(), est.Data(T[:100], {"acc": acc, "mag": mag}, gyr))


MODELS = {"StrapdownModel": strapdown, "MargModel": marg}
