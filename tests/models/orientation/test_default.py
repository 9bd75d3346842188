"""The default method on simulated recordings, which share none of its equations."""

import functools

import jax
import numpy as np
import pytest
import vqf
from scipy.spatial.transform import Rotation

import estimation as est
from estimation.models import orientation, validation
from estimation.models.calibration import SensorModel
from estimation.models.orientation import blockwise
from estimation.models.orientation.scores import coverage, error_vector
from estimation.models.orientation.simulate import ramp
from shortfalls import short

T = np.arange(4000) / 100
PERFECT = dict.fromkeys(("gyr", "acc", "mag"), SensorModel())
# The simulator's gyroscope has no delay.
PROMPT = orientation.StrapdownModel(latency=0.0)
both = pytest.mark.parametrize("causal", [True, False], ids=["filter", "smoother"])


def held(*rotation):
    return lambda t: np.tile(np.array(rotation, float), (len(t), 1))


def run(one, causal, keep=slice(None), **changes):
    arrays = {"t": one.t, "gyr": one.gyr, "acc": one.acc, "mag": one.mag}
    arrays = {name: values[keep] for name, values in arrays.items()}
    return orientation.estimate(**arrays | {"method": PROMPT} | changes, causal=causal)


def degrees(quat, truth):
    """Total, heading and inclination."""
    errors = validation.orientation_errors(quat, truth)
    return np.degrees([errors.total, errors.heading, errors.inclination])


def outputs(result):
    names = ("quat", "cov", "gyr_bias", "free_acc", "rest", "mag_disturbed", "clipped")
    return [getattr(result, name) for name in names]


def tilt_std(result):
    return np.sqrt(result.cov[:, 0, 0])


@pytest.fixture(scope="module")
def waved():
    return orientation.simulate(T)


@both
def test_perfect_rest_gives_the_identity(causal):
    result = run(orientation.simulate(T, rotation=held(0, 0, 0), **PERFECT), causal)
    np.testing.assert_allclose(result.quat, np.tile([1, 0, 0, 0], (len(T), 1)), atol=1e-9)
    np.testing.assert_allclose(result.free_acc, 0, atol=1e-9)
    assert np.linalg.eigvalsh(result.cov).min() > 0
    assert result.rest[200:].all() and not (result.mag_disturbed | result.clipped).any()


@both
def test_waving_is_tracked_and_covered(waved, causal):
    result = run(waved, causal)
    assert degrees(result.quat, waved.quat)[0, 100:].max() < 1
    assert coverage(result.quat, result.cov, waved.quat) > 0.95
    assert np.sum(result.quat[1:] * result.quat[:-1], axis=1).min() > 0.99
    np.testing.assert_allclose(result.gyr_bias[-1], [0.006, -0.004, 0.005], atol=5e-4)
    assert result.rest[150:290].all() and not result.rest[400:].any()


def test_free_acceleration_is_in_the_earth_frame():
    def position(t):
        return np.sin(6 * t)[:, None] * [0.1, 0.0, -0.05]

    one = orientation.simulate(T, rotation=held(1.0, -2.0, 0.5), position=position, **PERFECT)
    np.testing.assert_allclose(run(one, False).free_acc, -36 * position(T), atol=0.03)


@both
def test_without_a_magnetometer_heading_is_relative_to_the_start(waved, causal):
    result = run(waved, causal, mag=None)
    _, heading, tilt = degrees(result.quat, waved.quat)
    assert tilt[100:].max() < 0.5 and heading.max() < 1
    assert result.cov[-1, 2, 2] > 4 * result.cov[400, 2, 2]


def test_the_magnetometers_unit_does_not_matter(waved):
    tesla = run(waved, True, mag=waved.mag * 1e-6)
    np.testing.assert_allclose(tesla.quat, run(waved, True).quat, atol=1e-9)


@both
@pytest.mark.parametrize("rotation", [(np.pi, 0, 0), (0, np.pi, 0), (0, 0, np.pi), (2, -1, 1)])
@pytest.mark.parametrize("zero_rows", [0, 1, 30])
def test_any_start_is_right_within_a_second(causal, rotation, zero_rows):
    one = orientation.simulate(T[:400], rotation=held(*rotation))
    for readings in (one.gyr, one.acc, one.mag):
        readings[:zero_rows] = 0
    result = run(one, causal)
    assert np.isfinite(result.quat).all() and np.isfinite(result.cov).all()
    assert degrees(result.quat, one.quat)[0, 100:].max() < 1


@both
def test_a_start_in_violent_motion_finds_up(causal):
    def position(t):
        return np.cos(12 * t)[:, None] * [0.02, 0.0, 0.15]

    one = orientation.simulate(
        T, rotation=lambda t: np.sin(np.outer(t, [1, 2, 3])), position=position
    )
    assert Rotation.from_quat(np.roll(one.quat[0], -1)).apply(one.acc[0])[2] < -5
    total, _, tilt = degrees(run(one, causal).quat, one.quat)[:, 1000 * causal :]
    assert tilt.max() < 2 and total.max() < 5


@both
def test_jitter_and_dropped_packets_use_the_stamps(causal):
    rng = np.random.default_rng(1)
    one = orientation.simulate(T + rng.uniform(0, 0.008, len(T)))
    keep = (rng.random(len(T)) > 0.3) & ((T < 20) | (T > 20.5))
    result, after = run(one, causal, keep), np.argmax(T[keep] > 20.5)
    total = degrees(result.quat, one.quat[keep])[0]
    assert total[100 : after - 20].max() < 1 and total[T[keep] > 25].max() < 1.5
    assert coverage(result.quat, result.cov, one.quat[keep]) > 0.95
    assert tilt_std(result)[after] > (5 if causal else 1.1) * tilt_std(result)[after - 200]


@both
def test_sensors_may_be_missing_from_rows(waved, causal):
    gyr, acc, mag = (np.array(x) for x in (waved.gyr, waved.acc, waved.mag))
    gyr[5::50], acc[1::2], acc[2000:2300], mag[np.arange(len(T)) % 10 > 0] = (np.nan,) * 4
    result = run(waved, causal, gyr=gyr, acc=acc, mag=mag)
    assert degrees(result.quat, waved.quat)[0, 200:].max() < 1.5
    np.testing.assert_array_equal(np.isnan(result.free_acc), np.isnan(acc))


@both
@pytest.mark.parametrize("bias", [(5, 0, 0), (0, 0, 5), (5, -5, 5)])
@pytest.mark.parametrize("changes", [{}, {"mag": None}], ids=["9 axes", "6 axes"])
def test_a_large_bias_is_found_at_rest(causal, bias, changes):
    gyr = SensorModel(bias=np.radians(bias), noise_density=2e-4)
    one = orientation.simulate(T, rotation=held(0, 0, 0), gyr=gyr)
    result = run(one, causal, **changes)
    np.testing.assert_allclose(np.degrees(result.gyr_bias[-1]), bias, atol=0.02)
    assert degrees(result.quat, one.quat)[0, 500:].max() < 0.7


@both
def test_a_slow_steady_turn_after_a_rest_is_no_bias(causal):
    def turning(t):
        return np.radians(1.0) * np.maximum(t - 5, 0)[:, None] * [0, 0, 1]

    one = orientation.simulate(T, rotation=turning)
    result = run(one, causal, mag=None)
    assert degrees(result.quat, one.quat)[0, 300:].max() < 0.7 and not result.rest[550:].any()


@both
@pytest.mark.parametrize("start, direction", [(5, (0, 1, 0)), (15, (1, 0, 0))])
def test_a_car_pulling_away_tilts_less_than_vqf_and_is_covered(causal, start, direction):
    def position(t):
        along = np.maximum(t - start, 0) ** 2 - np.maximum(t - start - 10, 0) ** 2
        return along[:, None] * direction

    one = orientation.simulate(T, rotation=held(0, 0, 0), position=position)
    readings = [np.ascontiguousarray(x) for x in (one.gyr, one.acc, one.mag)]
    peer = vqf.VQF(0.01).updateBatch(*readings) if causal else vqf.offlineVQF(*readings, 0.01)
    result, pulling = run(one, causal), (start < T) & (start + 10 > T)
    ours, theirs = (degrees(q, one.quat)[2, 100:].max() for q in (result.quat, peer["quat9D"]))
    assert ours < theirs / 5
    assert coverage(result.quat[pulling], result.cov[pulling], one.quat[pulling]) > 0.95
    assert coverage(result.quat, result.cov, one.quat) > 0.85


@both
@pytest.mark.parametrize("axis", [(1, 0, 0), (0.6, 0.8, 0), (0, 0, 1)])
@pytest.mark.parametrize("gyr_range", [None, np.radians(250)])
def test_clipping_is_flagged_and_mended_within_two_seconds(causal, axis, gyr_range):
    def flicks(t):
        angle = np.radians(600) / (2 * np.pi) * (1 - np.cos(2 * np.pi * np.clip(t - 10, 0, 1.5)))
        return angle[:, None] * axis

    one, limit = orientation.simulate(T, rotation=flicks), np.radians(250)
    result = run(one, causal, gyr=np.clip(one.gyr, -limit, limit), gyr_range=gyr_range)
    beyond = (np.abs(one.gyr) > limit).any(axis=1)
    assert result.clipped[beyond].mean() > 0.95 and result.clipped[~beyond].sum() < 5
    total, _, tilt = degrees(result.quat, one.quat)[:, T > 13.5]
    assert tilt.max() < 0.5 and total.max() < 2


@both
def test_a_flip_that_the_gyroscope_misjudges_is_mended(causal):
    def flip(t):
        return 2 * np.pi * ramp(t, 10, 11.5)[:, None] * [1, 0, 0]

    one = orientation.simulate(T, rotation=flip, gyr=SensorModel(scale=1.05, noise_density=2e-4))
    assert degrees(run(one, causal).quat, one.quat)[2, T > 18].max() < 1


@functools.cache
def with_and_without_a_passing_magnet(causal, motion):
    def magnet(t):
        return (ramp(t, 15, 17) - ramp(t, 23, 25))[:, None] * [25.0, -5.0, 10.0]

    rotation = held(0.3, 0.2, 1.0) if motion == "at rest" else None
    one = orientation.simulate(T, rotation=rotation, disturbance=magnet)
    return run(one, causal), run(orientation.simulate(T, rotation=rotation), causal)


@both
@pytest.mark.parametrize("motion", ["waved", "at rest"])
def test_a_passing_magnet_is_flagged_and_leaves_the_heading(causal, motion):
    result, clean = with_and_without_a_passing_magnet(causal, motion)
    _, heading, tilt = degrees(result.quat, clean.quat)
    assert heading.max() < 2.5 and tilt.max() < 0.15  # the field itself turns by 59°
    assert result.mag_disturbed[1750:2300].all() and not result.mag_disturbed[:1500].any()
    assert not clean.mag_disturbed.any()


@pytest.mark.parametrize(
    "causal, motion",
    [
        pytest.param(True, "waved", marks=short("it tilts by 0.112°")),
        (False, "waved"),
        (True, "at rest"),
        (False, "at rest"),
    ],
)
def test_a_passing_magnet_leaves_the_inclination(causal, motion):
    result, clean = with_and_without_a_passing_magnet(causal, motion)
    assert degrees(result.quat, clean.quat)[2].max() < 0.1


def test_a_start_beside_a_magnet_is_given_up():
    def magnet(t):
        return (1 - ramp(t, 5, 6))[:, None] * [25.0, -5.0, 10.0]

    one = orientation.simulate(np.arange(6000) / 100, disturbance=magnet)
    heading = degrees(run(one, True).quat, one.quat)[1]
    assert heading[300] > 50 and heading[4500:].max() < 5


def test_hard_iron_is_learned_in_motion():
    t = np.arange(9000) / 100
    one = orientation.simulate(t)
    heading = degrees(run(one, True, mag=one.mag + np.array([12, -8, 10])).quat, one.quat)[1]
    assert heading[200] > 40 and heading[6000:].max() < 4


@short("the heading is still 9.0° off")
def test_hard_iron_that_appears_in_mid_run_is_learned_as_fast():
    t = np.arange(12000) / 100
    one = orientation.simulate(t)
    mag = one.mag + (t >= 30)[:, None] * np.array([12, -8, 10])
    assert degrees(run(one, True, mag=mag).quat, one.quat)[1, 9000:].max() < 4


def test_latency_advances_the_output(waved):
    late = run(waved, True, method=orientation.StrapdownModel(latency=0.01))
    assert degrees(late.quat[:-1], run(waved, True).quat[1:])[0, 500:].mean() < 0.03


@pytest.mark.parametrize("cut", [1, 777, 3999])
def test_later_samples_never_change_a_causal_output(waved, cut):
    whole, other = run(waved, True), orientation.simulate(T, seed=5)
    mixed = {
        name: np.vstack([getattr(waved, name)[:cut], getattr(other, name)[cut:]])
        for name in ("gyr", "acc", "mag")
    }
    for result in (run(waved, True, **mixed, check=False), run(waved, True, slice(cut))):
        for ours, theirs in zip(outputs(result), outputs(whole), strict=True):
            np.testing.assert_array_equal(ours[:cut], theirs[:cut])


@both
@pytest.mark.parametrize("count", [1, 2, 25])
def test_very_short_recordings(waved, causal, count):
    result = run(waved, causal, slice(count))
    assert degrees(result.quat, waved.quat[:count])[0].max() < 10


def test_stamps_may_be_dates_or_far_from_zero(waved):
    expected = run(waved, True).quat
    dates = np.datetime64("2024-05-01") + np.arange(len(T)) * np.timedelta64(10, "ms")
    for t in (dates, T + 1.7e9):
        np.testing.assert_allclose(run(waved, True, t=t).quat, expected, atol=1e-4)


def test_it_computes_in_float64_whatever_the_flag(waved):
    with jax.enable_x64(False):
        quat = run(waved, True).quat
    np.testing.assert_array_equal(quat, run(waved, True).quat)


def test_other_lengths_need_no_new_compile(waved, monkeypatch):
    run(waved, False)
    monkeypatch.setattr(blockwise, "anchor", None)  # tracing either pass would call it
    longer = orientation.simulate(np.arange(30_000) / 100)
    assert degrees(run(longer, True).quat, longer.quat)[0, 100:].max() < 1.5
    for count in (900, 9000):
        assert len(run(longer, False, slice(count)).quat) == count


def test_the_model_runs_in_the_frameworks_own_filter(waved):
    data, attitude = orientation.preintegrate(waved.t, waved.gyr, waved.acc, waved.mag)
    states = est.filter(PROMPT, data).mean
    quat = np.asarray((states.frame.inverse() @ attitude).wxyz)
    expected = run(waved, True).quat[np.searchsorted(T, data.t)]
    np.testing.assert_allclose(error_vector(quat, expected)[1:-1], 0, atol=1e-9)


def test_a_cost_multiplies_the_whole_noise_of_each_measurement(waved):
    plain, wide = (run(waved, True, cost=cost) for cost in (None, est.StudentT(3.0, dof=9.0)))
    state, block = PROMPT.initial()[0], est.arrays.take(plain.data.u, 50)
    for one, other in zip(
        *(r.model.observe(state, block).values() for r in (plain, wide)), strict=True
    ):
        costs = [
            entry.cost if isinstance(entry, est.Constraint) else entry[1] for entry in (one, other)
        ]
        assert costs[1].scale == pytest.approx(3 * costs[0].scale) and costs[1].dof == 9


def test_a_trace_has_room_for_the_blocks_of_a_failing_gyroscope(waved):
    """Each sample without a rate would end a block, if early ends were not rationed."""
    gyr = np.where((T % 2 > 1)[:, None], np.nan, waved.gyr)
    plain, attitude = orientation.preintegrate(T, gyr, waved.acc)
    traced, same = jax.jit(lambda gyr: orientation.preintegrate(T, gyr, waved.acc))(gyr)
    count = len(plain.t)
    assert 400 < count == traced.active.sum() and len(traced.t) < len(T) / 7
    np.testing.assert_allclose(traced.u.force[:count], plain.u.force, atol=1e-9)
    np.testing.assert_allclose(same.wxyz[:count], attitude.wxyz, atol=1e-9)


def test_the_filters_gradient_matches_finite_differences(waved):
    acc = np.where((np.arange(len(T)) % 7 == 3)[:, None], np.nan, waved.acc)

    def loss(noise, latency):
        model = orientation.StrapdownModel(velocity_per_shake=noise, latency=latency)
        quat = run(waved, True, acc=acc, method=model).quat
        return (1 - (quat * waved.quat).sum(axis=1) ** 2).mean()

    at, steps = np.array([0.05, 0.002]), np.diag([1e-4, 1e-6])
    expected = [(loss(*at + h) - loss(*at - h)) / (2 * h.sum()) for h in steps]
    np.testing.assert_allclose(jax.grad(loss, (0, 1))(*at), expected, rtol=1e-3)


def test_the_smoothers_gradient_matches_finite_differences(waved, monkeypatch):
    # Differences need a converged solve.
    monkeypatch.setattr(blockwise, "_SOLVER", est.GaussNewton(tolerance=1e-7))

    def loss(noise):
        quat = run(waved, False, method=orientation.StrapdownModel(velocity_per_shake=noise)).quat
        return (1 - (quat * waved.quat).sum(axis=1) ** 2).mean()

    expected = (loss(0.0501) - loss(0.0499)) / 0.0002
    assert expected != 0 and jax.grad(loss)(0.05) == pytest.approx(expected, rel=1e-3)


def test_the_tracker_gives_the_batch_filters_numbers(waved):
    tracker, rows = orientation.Tracker(PROMPT), []
    for index in range(600):
        if index == 300:
            with pytest.raises(ValueError, match="backward"):
                tracker.step(0.0, waved.gyr[0], waved.acc[0])
            with pytest.raises(ValueError, match=r"acc has shape \(2,\)"):
                tracker.step(T[index], waved.gyr[0], [0, 1])
            with pytest.raises(est.EstimationError, match=r"failed at t = 3\.000 s"):
                tracker.step(T[index], [1e200, 0, 0], waved.acc[0])
        rows.append(tracker.step(T[index], waved.gyr[index], waved.acc[index], waved.mag[index]))
    live, batch = jax.tree.map(lambda *x: np.stack(x), *rows), run(waved, True, slice(600))
    for ours, theirs in zip(outputs(live), outputs(batch), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


def without_gravity(one):
    return one.acc - Rotation.from_quat(np.roll(one.quat, -1, 1)).inv().apply([0, 0, 9.81])


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda one: {"gyr": np.degrees(one.gyr)}, "deg/s"),
        (lambda one: {"acc": one.acc / 9.81}, r"\bg\b"),
        (lambda one: {"acc": without_gravity(one)}, "gravity.*removed"),
        (lambda one: {"t": None}, "no rate is ever assumed"),
        (lambda one: {"t": T[::-1]}, "backward"),
        (lambda one: {"t": 0 * T}, "all time stamps are equal"),
        (lambda one: {"acc": one.acc.T}, "transpose"),
        (lambda one: {"acc": 0 * one.acc}, "accelerometer has no reading"),
        (lambda one: {"gyr": None}, "bachmann-gyro-free"),
        (lambda one: {"method": "madgwick"}, "choose from default"),
        (lambda one: {"gyr_range": 2000.0}, "rad/s"),
    ],
)
def test_mistakes_are_named(waved, change, message):
    with pytest.raises(ValueError, match=message):
        run(waved, True, **change(waved))


@both
def test_a_failure_says_when(waved, causal):
    gyr = np.where((T == 20)[:, None], 1e200, waved.gyr)
    with pytest.raises(est.EstimationError, match=r"failed at t = 20\.\d+ s"):
        run(waved, causal, gyr=gyr, check=False)
