import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.transform import Rotation

import estimation as est
from estimation.models import body
from estimation.models.body import study

TRUTH = Rotation.from_rotvec([2.0, -1.1, 0.7])
QUAT = TRUTH.as_quat(scalar_first=True)
STROKES = 3 * np.sin(np.pi * np.arange(800) / 100)[:, None]


def test_the_first_stroke_sets_the_sign():
    axis = np.array([2.0, -3.0, 6.0]) / 7
    wind_up = np.tile(-2 * axis, (10, 1))
    for sign in (1, -1):
        samples = sign * np.vstack([wind_up, STROKES * axis, [[np.nan] * 3]])
        found, reliability = body.functional_axis(samples)
        np.testing.assert_allclose([found, body.averaged_axis(samples)], [sign * axis] * 2)
        assert reliability == pytest.approx(1)


def test_reliability_counts_only_rates_above_30_percent():
    samples = np.diag([10, 3.1, 2.9])
    assert body.functional_axis(samples)[1] == pytest.approx(10 / 13.1)
    assert body.functional_axis(samples, threshold=0)[1] == pytest.approx(10 / 16)


@pytest.mark.parametrize("count", [2, 3, 12])
def test_the_weighted_fit_solves_wahbas_problem(count, kit):
    rng = np.random.default_rng(count)
    segment, weights = Rotation.random(count, rng).apply([1, 0, 0]), rng.uniform(0.3, 1, count)
    sensor = (Rotation.from_rotvec(rng.normal(0, 0.2, (count, 3))) * TRUTH.inv()).apply(segment)
    expected = Rotation.align_vectors(segment, sensor, weights)[0]
    found = body.align(sensor, segment, weights)
    assert kit.apart(found.quat, expected.as_quat(scalar_first=True)) < 1e-4
    exact = body.align(expected.inv().apply(segment), segment, weights, cost=est.Gaussian(0.1))
    information = sum(
        w * (np.eye(3) - np.outer(a, a)) for w, a in zip(weights, segment, strict=True)
    )
    np.testing.assert_allclose(exact.cov, 0.01 * np.linalg.inv(information), atol=1e-9)


def test_the_fit_is_differentiable():
    def turn(weight):
        return body.align([[1, 0, 0], [0.2, 1, 0]], np.eye(3)[:2], jnp.array([1, weight])).quat[3]

    slope = jax.jit(jax.jacfwd(turn))(0.5)
    assert slope == pytest.approx((turn(0.501) - turn(0.499)) / 0.002, rel=1e-4) and slope > 0.01


def test_a_half_turn_and_triad(kit):
    axes = np.eye(3)[:2]
    assert kit.apart(body.align(-axes, axes).quat, [0, 0, 0, 1]) < 1e-6
    skewed = TRUTH.inv().apply([[1, 0, 0], [0.3, 1, 0]])
    found = body.triad(skewed, axes)
    assert kit.apart(found.quat, QUAT) < 1e-9
    np.testing.assert_allclose(found.misfit, [0, np.arctan(0.3)], atol=1e-12)


def test_the_robust_fit_ignores_knocks_and_a_stray_movement(kit):
    rng = np.random.default_rng(0)
    asked = np.vstack([np.eye(3), np.eye(3)])
    done = np.vstack([asked[:5], [0.7, 0, 0.7]])
    samples = [STROKES * a + rng.normal(0, 0.05, (800, 3)) for a in TRUTH.inv().apply(done)]
    samples[0][100:104] = [30, -20, 5]
    found = body.fit_mounting(samples, asked)
    plain = body.align([body.functional_axis(one)[0] for one in samples], asked)
    assert kit.apart(found.quat, QUAT) < min(1.5, kit.apart(plain.quat, QUAT) / 4)
    assert np.degrees(found.misfit[5]) == pytest.approx(45, abs=2)


def test_the_robust_covariance_covers_axes_that_stray_by_the_tolerance():
    rng, distances = np.random.default_rng(1), []
    asked = np.vstack([np.eye(3), np.eye(3)[:2]])
    for _ in range(60):
        done = Rotation.from_rotvec(rng.normal(0, np.radians(5), (5, 3))).apply(asked)
        samples = [STROKES * a + rng.normal(0, 0.05, (800, 3)) for a in TRUTH.inv().apply(done)]
        found = body.fit_mounting(samples, asked)
        error = (Rotation.from_quat(found.quat, scalar_first=True) * TRUTH.inv()).as_rotvec()
        distances.append(error @ np.linalg.solve(found.cov, error))
    assert 2 < np.mean(distances) < 4


def test_riccis_simulation(kit):
    errors = runpy.run_path(kit.root / "experiments/paper_body_calibration.py")["errors"](100, 100)
    for better, worse in [("SVD", "averaging"), ("SVD + weighted", "averaging + TRIAD")]:
        test = stats.ttest_rel(errors[worse], errors[better])
        assert test.statistic > 0 and test.pvalue < 0.05
        assert np.median(errors["robust"]) < np.median(errors[better])
    assert np.median(errors["robust"]) < np.median(errors["averaging + TRIAD"])


def test_the_study_scores_the_angle_to_the_truth():
    ready = study.study()
    truth, rates = jax.jit(study.simulate_trial, static_argnums=2)(jax.random.key(0), 0.0, 100)
    for estimator in ready.estimators.values():
        assert ready.metrics(estimator(np.asarray(rates)), truth)["error_deg"] < 0.1
    off = ready.metrics(body.Mounting(np.array([0.0, 1, 0, 0])), np.array([0.5] * 4))
    assert off["error_deg"] == pytest.approx(120)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: body.functional_axis(np.ones((3, 50))), "transpose"),
        (lambda: body.functional_axis(np.zeros((50, 3))), "no direction"),
        (lambda: body.align([[1, 0, 0], [-1, 0, 0]], np.eye(3)[:2]), "not parallel"),
        (lambda: body.align(np.eye(3), np.eye(3), [1, 0, 0]), "not parallel"),
        (lambda: body.align(np.eye(3), np.eye(3), [1, -1, 1]), "negative"),
        (lambda: body.align(np.eye(3), np.eye(3)[:2]), "one per axis"),
        (lambda: body.fit_mounting([STROKES * [1, 0, 0]] * 2, np.eye(3)[:2]), "not parallel"),
    ],
)
def test_bad_axes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
