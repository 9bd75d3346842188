"""The papers' filters, against closed forms and SciPy."""

import functools

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import estimation as est
from estimation import inertial
from estimation.models import orientation, validation
from estimation.models.calibration import SensorModel
from estimation.models.orientation.simulate import ramp
from shortfalls import short

T = np.arange(2000) / 100
PERFECT = dict.fromkeys(("gyr", "acc", "mag"), SensorModel())
FIELD = np.array([0.0, 20.0, -44.0])


def run(one, method, **changes):
    arrays = {"gyr": one.gyr, "acc": one.acc, "mag": one.mag} | changes
    return orientation.estimate(one.t, **arrays, method=method, check=False)


def error(one, method, kind="total", **changes):
    errors = validation.orientation_errors(run(one, method, **changes).quat, one.quat)
    return np.degrees(getattr(errors, kind))


def still(**options):
    return orientation.simulate(T, rotation=lambda t: 0 * t[:, None] + [0.4, -2, 1], **options)


def tumbling(t):
    return ramp(t, 3, 5)[:, None] * np.sin(np.outer(t, [0.5, 0.8, 1.1])) + [3.0, 0, 0]


def magnet(t):
    return (ramp(t, 5, 5.5) - ramp(t, 10, 10.5))[:, None] * [25.0, -5.0, 10.0]


@functools.cache
def largest_error_on_perfect_readings(method):
    return error(orientation.simulate(T, rotation=tumbling, **PERFECT), method).max()


# O-larnnithipong's forms take the slow beginning of a motion for bias.
DEGREES_OFF = {"olarnnithipong": 0.12, "olarnnithipong-gravity": 0.46, "fixed-bias": 0.31}


@pytest.mark.parametrize(
    "method",
    [
        pytest.param(name, marks=short(f"{DEGREES_OFF[name]}° off") if name in DEGREES_OFF else ())
        for name in orientation.METHODS[1:]
    ],
)
def test_each_follows_perfect_readings_from_upside_down(method):
    # Without a gyroscope, the estimate lags by the rate over the gain.
    limit = 5 if method == "bachmann-gyro-free" else 0.05
    assert largest_error_on_perfect_readings(method) < limit


@pytest.mark.parametrize("method", DEGREES_OFF)
def test_a_slow_start_that_is_taken_for_bias_costs_under_half_a_degree(method):
    assert largest_error_on_perfect_readings(method) < 0.5


@pytest.mark.parametrize("method", orientation.METHODS[1:])
def test_each_survives_zeros_gaps_and_no_magnetometer(method):
    one = orientation.simulate(T, rotation=tumbling, **PERFECT)
    for readings in (one.gyr, one.acc, one.mag):
        readings[0], readings[700] = 0, np.nan
    assert error(one, method)[100:].max() < (6 if method == "bachmann-gyro-free" else 1.5)
    assert error(one, method, "inclination", mag=None)[100:].max() < 6


@pytest.mark.parametrize("order", ["reduced", "full"])
@pytest.mark.parametrize("gain", [0.5, 2.0])
def test_bachmanns_steady_error_is_the_bias_over_the_gain(order, gain):
    one = still(**PERFECT | {"gyr": SensorModel(bias=[0.01, -0.02, 0.02])})
    found = error(one, orientation.Bachmann(gain=gain, order=order))[-1]
    assert found == pytest.approx(np.degrees(0.03 / gain), rel=0.04)


@pytest.mark.parametrize("weight", [0.3, 1.0, 3.0])
def test_wahba_and_bachmanns_fixed_point_are_the_weighted_optimum(weight):
    one = still(disturbance=lambda t: ramp(t, 2, 3)[:, None] * [3.0, 8.0, 2.0], **PERFECT)
    measured = [v[-1] / np.linalg.norm(v[-1]) for v in (one.acc, one.mag)]
    known = [[0, 0, 1], FIELD / np.linalg.norm(FIELD)]
    best = np.roll(Rotation.align_vectors(known, measured, [1, weight**2])[0].as_quat(), 1)
    for method in (orientation.Wahba(mag_weight=weight), orientation.Bachmann(5.0, weight)):
        assert abs(run(one, method).quat[-1] @ best) == pytest.approx(1, abs=1e-12)


def test_triad_keeps_the_field_out_of_the_tilt():
    one = still(disturbance=magnet, **PERFECT)
    assert error(one, "triad", "inclination", gyr=None).max() < 1e-6
    assert error(one, "triad")[800] == pytest.approx(np.degrees(np.arctan2(25, 15)))


def test_a_student_t_cost_shields_bachmann_from_a_magnet():
    one = still(disturbance=magnet, **PERFECT)
    robust = orientation.Bachmann(model=orientation.MargModel(mag_cost=est.StudentT(0.01)))
    assert error(one, robust).max() < 5 and error(one, "bachmann").max() > 45


def test_time_weighting_averages_a_shake_out_of_gravity():
    one = still(position=lambda t: (0.05 * ramp(t, 2, 4) * np.sin(6 * t))[:, None] * [1, 0, 0])
    plain, weighted = (error(one, m)[1200:].max() for m in ("bachmann", "bachmann-time-weighted"))
    assert weighted < 0.7 * plain


def test_the_complementary_filters_gates_shut_out_a_magnet_and_a_push():
    def push(t):
        return (np.maximum(t - 12, 0) ** 2 - np.maximum(t - 15, 0) ** 2)[:, None] * [2, 0, 0]

    one = still(disturbance=magnet, position=push, **PERFECT)
    ungated = orientation.GatedComplementary(acc_gate=1e3, mag_gate=1e3)
    assert error(one, "complementary").max() < 3
    assert error(one, ungated)[1000] > 20 and error(one, ungated, "inclination")[1490] > 5


def test_olarnnithipong_follows_a_drifting_bias_that_the_baseline_misses():
    def nod(t):
        return (ramp(t, 3, 4) - ramp(t, 4, 5))[:, None] * [1.0, 0, 0]

    one = orientation.simulate(T, rotation=nod, **PERFECT)
    bias = 0.005 + np.outer(T, [1e-3, -5e-4, 0])
    result = run(one, "olarnnithipong", gyr=one.gyr + bias)
    np.testing.assert_allclose(result.gyr_bias[-1], bias[-1], atol=1e-4)
    assert result.rest[600:].all() and not result.rest[320:380].any()
    for method in ("olarnnithipong", "olarnnithipong-gravity"):
        assert error(one, method, "inclination", gyr=one.gyr + bias)[-1] < 0.1
    assert error(one, "fixed-bias", gyr=one.gyr + bias)[-1] > 8


@pytest.mark.parametrize(
    "kind, name, value",
    [
        (orientation.Bachmann, "gain", 1.0),
        (orientation.GatedComplementary, "gain", 0.002),
        (orientation.Olarnnithipong, "still_rate", 0.5),
        (orientation.Wahba, "mag_weight", 1.0),
    ],
)
def test_gradients_match_finite_differences(kind, name, value):
    one = orientation.simulate(T[:800])

    def loss(x):
        return (1 - (run(one, kind(**{name: x})).quat * one.quat).sum(axis=1) ** 2).mean()

    expected = (loss(value * (1 + 1e-6)) - loss(value * (1 - 1e-6))) / (2e-6 * value)
    assert expected != 0 and jax.grad(loss)(value) == pytest.approx(expected, rel=1e-3)


def test_a_tracker_runs_them_too():
    one, tracker = orientation.simulate(T[:500]), orientation.Tracker("triad")
    live = [
        tracker.step(t, None, *row).quat for t, *row in zip(one.t, one.acc, one.mag, strict=True)
    ]
    np.testing.assert_allclose(live, run(one, "triad").quat, atol=1e-12)


def test_the_marg_model_is_an_ordinary_model():
    one = orientation.simulate(T, rotation=lambda t: tumbling(t) - [3.0, 0, 0])
    directions = {"acc": one.acc / 9.81, "mag": one.mag / np.linalg.norm(FIELD)}
    model = orientation.MargModel(gyr_noise=0.02, dip=np.arctan2(44, 20))
    quat = est.filter(model, est.Data(T, directions, one.gyr)).mean.wxyz
    assert np.degrees(validation.orientation_errors(quat, one.quat).total[100:]).max() < 1.5


def test_bad_gains_are_refused():
    with pytest.raises(ValueError, match="gain must be 0 or more"):
        orientation.Bachmann(gain=-1.0)
    with pytest.raises(ValueError, match="form must be one of"):
        orientation.Olarnnithipong(form="magnetic")


def test_a_gradient_works_in_float32_after_a_call_in_float64():
    one = still(**PERFECT | {"gyr": SensorModel(bias=[0.01, -0.02, 0.02])})

    def steady_error(gain):
        quat = run(one, orientation.Bachmann(gain)).quat[-1]
        return inertial.quat_angle(
            inertial.quat_multiply(quat, inertial.quat_inverse(one.quat[-1]))
        )

    with jax.enable_x64(False):
        assert steady_error(1.0) == pytest.approx(0.03, rel=0.04)
        assert jax.grad(steady_error)(1.0) == pytest.approx(-0.03, rel=0.04)


def test_under_a_trace_wrong_units_are_a_status():
    one = still()
    batch = jax.vmap(lambda acc: orientation.estimate(T, None, acc, one.mag, method="triad").status)
    codes = batch(np.stack([one.acc, one.acc / 9.81])).code
    assert codes.tolist() == [est.Cause.OK, est.Cause.IMPLAUSIBLE]


def test_a_cost_is_refused_where_it_would_do_nothing():
    one = still()
    with pytest.raises(ValueError, match="Triad has no cost"):
        orientation.estimate(T, None, one.acc, method="triad", cost=est.Huber(1.0))
    with pytest.raises(ValueError, match="one positive multiplier"):
        orientation.estimate(T, one.gyr, one.acc, cost=est.Huber([1.0, 2.0]))


def test_bachmann_may_leave_out_the_field_and_the_tracker_agrees():
    one, method = still(disturbance=magnet, **PERFECT), orientation.Bachmann(mag_weight=0.0)
    assert error(one, method).max() < 1e-6
    one, method = orientation.simulate(T[:500]), "bachmann-time-weighted"
    one.acc[:3], one.mag[:7] = 0, np.nan
    rows, tracker = zip(one.t, one.gyr, one.acc, one.mag, strict=True), orientation.Tracker(method)
    np.testing.assert_allclose(
        [tracker.step(*r).quat for r in rows], run(one, method).quat, atol=1e-9
    )
