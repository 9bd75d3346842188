import re

import jax
import numpy as np
import pytest
from jaxlie import SO3
from scipy import signal, stats
from scipy.spatial.transform import Rotation

import estimation as est
from estimation import evaluation
from reference import Cart


def cart(drive=0.5, scale=2.0, dof=1e6):
    return Cart(np.array([0, drive]), est.StudentT(scale, dof))


def recording(seed=0, dof=1e6, length=4000, dt=0.1):
    rng = np.random.default_rng(seed)
    speed = np.cumsum(0.5 * np.sqrt(dt) * rng.normal(size=length))
    states = np.column_stack([dt * (np.cumsum(speed) - speed), speed])
    y = states[:, 0] + 2 * rng.standard_t(dof, length)
    y[50:60] = np.nan
    return est.Data(dt * np.arange(length), {"gps": y}).pad(4096), states


def diagnose(model, data, truth=None):
    return evaluation.diagnose(est.filter(model, data), data, truth=truth)


def test_nees_matches_a_dense_solve_with_missing_and_exact_components():
    rng = np.random.default_rng(0)
    units = np.array([1e-6, 1, 1e4])
    roots = units[:, None] * rng.normal(size=(5, 3, 3))
    roots[3, :, 0] = roots[4, 1] = 0
    noise = rng.normal(size=(5, 3))
    cov, truth = roots @ roots.mT, np.einsum("tij,tj->ti", roots, noise)
    truth[1, 0] = truth[2] = np.nan
    truth[4, 1] = 0.01
    values, dof = evaluation.nees(est.Moments(np.zeros((5, 3)), cov), truth)
    marginal = truth[1, 1:] @ np.linalg.solve(cov[1, 1:, 1:], truth[1, 1:])
    expected = [noise[0] @ noise[0], marginal, np.nan, noise[3, 1:] @ noise[3, 1:]]
    np.testing.assert_allclose(values[:4], expected, rtol=1e-8)
    assert values[4] > 1e6
    assert dof.tolist() == [3, 2, 0, 2, 2]


def test_rotation_errors_match_scipy_and_missing_truth_has_no_gradient():
    estimate, truth = (Rotation.random(4, np.random.default_rng(seed)) for seed in (0, 1))
    quats = [np.roll(rotation.as_quat(), 1, axis=1) for rotation in (estimate, truth)]
    quats[1][2] = np.nan
    expected = (estimate.inv() * truth).as_rotvec()
    expected[2] = np.nan
    np.testing.assert_allclose(evaluation.errors(*map(SO3, quats)), expected)
    loss = jax.value_and_grad(lambda q: est.learning.mean_squared_error(SO3(q), SO3(quats[1])))
    value, gradient = jax.jit(loss)(quats[0])
    assert value == pytest.approx(np.nanmean(np.sum(expected**2, axis=1)))
    assert np.isfinite(gradient).all() and not gradient[2].any()


def test_coverage_follows_the_normal_distribution():
    truth = np.random.default_rng(0).normal(size=(4000, 2)) * [1, 2]
    moments = est.Moments(np.zeros((4000, 2)), np.tile(np.eye(2), (4000, 1, 1)))
    expected = [0.95, 2 * stats.norm.cdf(1.96 / 2) - 1]
    np.testing.assert_allclose(evaluation.coverage(moments, truth), expected, atol=0.02)


def test_whiteness_has_uniform_p_values_and_finds_an_autoregression():
    rng = np.random.default_rng(0)
    p_values = [evaluation.whiteness(rng.normal(size=(400, 2))).p_value for _ in range(300)]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01
    sparse = np.full(20_000, np.nan)
    sparse[::4] = signal.lfilter([1], [1, -0.5], rng.normal(size=5000))
    found = evaluation.whiteness(sparse)
    np.testing.assert_allclose(found.autocorrelation[:3, 0], [0.5, 0.25, 0.125], atol=0.05)
    assert found.p_value < 1e-9


def test_nis_is_chi_square_for_a_right_model():
    nis = evaluation.nis(est.filter(cart(), recording()[0]))["gps"]
    assert nis.dof.sum() == 3990
    assert stats.kstest(np.asarray(nis.values)[nis.dof > 0], "chi2", (1,)).pvalue > 0.01


@pytest.mark.parametrize("dof", [1e6, 4])
def test_a_right_model_raises_no_alarm(dof):
    for seed in range(10):
        diagnosis = diagnose(cart(dof=dof), *recording(seed, dof))
        assert diagnosis.ok, str(diagnosis)


@pytest.mark.parametrize(
    ("model", "findings"),
    [
        (cart(0.25, 1.0), [r"innovations are (1\.9|2\.0)", r"errors are (1\.9|2\.0)"]),
        (cart(1.5, 6.0), ["times smaller than the filter expects"]),
        (cart(0.05), [r"not white \(\+", "too little process noise", "times larger than the cov"]),
        (cart(0.5, 0.3, dof=4), ["treated as outliers"]),
    ],
)
def test_a_wrong_model_is_explained(model, findings):
    problems = " ".join(diagnose(model, *recording()).problems)
    for finding in findings:
        assert re.search(finding, problems)


def test_planted_outliers_are_marked_and_drawn():
    data, truth = recording()
    planted = np.arange(100, 4000, 100)
    data.y["gps"][planted] += 40
    result = est.filter(cart(dof=4), data)
    marked = evaluation.outliers(result, below=0.1)["gps"]
    np.testing.assert_array_equal(np.flatnonzero(marked), planted)
    figure = evaluation.diagnose(result, data, truth=truth).plot()
    assert len(figure.axes) == 8
    drawn = figure.axes[1].lines[1].get_xdata()
    assert np.isin(planted, np.round(10 * drawn)).all()


def test_a_smoothers_result_is_tested_against_the_truth_alone():
    data, truth = recording()
    f = est.filter(cart(), data)
    smooth = est.SmoothResult(f.mean, f.cov / 9, f.status, f.innovations, f.weights, {}, np.eye(0))
    diagnosis = evaluation.diagnose(smooth, data, truth=truth)
    assert diagnosis.sensors["gps"].nis is None
    assert [problem[:6] for problem in diagnosis.problems] == ["state:"]
    assert "residuals" in diagnosis.plot().axes[0].get_title()


def test_mismatched_arguments_are_named():
    data, truth = recording()
    result = est.filter(cart(), data)
    with pytest.raises(ValueError, match="the truth has shape"):
        evaluation.diagnose(result, data, truth=truth[:, :1])
    with pytest.raises(ValueError, match="its own result"):
        evaluation.diagnose(result, data.pad(5000))
