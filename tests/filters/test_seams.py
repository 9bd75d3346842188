"""Results must not depend on a manifold's tangent basis, even where it jumps."""

import jax
import numpy as np
import pytest

import estimation as est
from spheres import LEAST_ALIGNED, SIGN_SEAM, SMOOTH, WHIRL, Direction, basis, in_space, pointing

SEAMS = (SIGN_SEAM, LEAST_ALIGNED, WHIRL)
STATIC = {"landmark": est.Gaussian(0.1)}
ROBUST = {"wander": est.StudentT(0.02), "sight": est.StudentT(0.05)}
PLAIN = est.GaussNewton(tolerance=1e-9, exact_curvature=False)


def assert_same(actual, expected, tolerance):
    """Means to `tolerance` standard deviations, and covariances to that share of their size."""
    (mean, cov), (expected_mean, expected_cov) = in_space(*actual), in_space(*expected)
    size = np.trace(expected_cov, axis1=1, axis2=2)
    assert (np.linalg.norm(mean - expected_mean, axis=1) < tolerance * np.sqrt(size)).all()
    assert (np.linalg.norm(cov - expected_cov, axis=(1, 2)) < tolerance * size).all()


@pytest.mark.parametrize(
    ("method", "static", "costs", "tolerance"),
    [
        (est.Extended(), STATIC, {}, 1e-9),
        (est.Extended(2), None, ROBUST, 1e-9),
        # Sigma points lie along the basis, which shows in the fourth moments.
        (est.Unscented(), STATIC, {}, 2e-3),
        (est.FixedGain(2.0), None, {}, 1e-7),
    ],
    ids=["extended", "iterated and robust", "unscented", "fixed gain"],
)
def test_a_filter_is_the_same_in_every_basis(method, static, costs, tolerance):
    smooth = est.filter(*pointing(SMOOTH, **costs), method, static=static)
    assert np.sum(np.diff(np.sign(smooth.mean.v[:, 2])) != 0) >= 4
    for chart in SEAMS:
        result = est.filter(*pointing(chart, **costs), method, static=static)
        assert_same((result.mean, result.cov), (smooth.mean, smooth.cov), tolerance)
        assert result.log_likelihood == pytest.approx(float(smooth.log_likelihood), abs=tolerance)
        if static:
            landmarks = ((r.params["landmark"], r.params_cov) for r in (result, smooth))
            assert_same(*landmarks, tolerance)


@pytest.mark.filterwarnings("ignore::estimation.UndeterminedWarning")
@pytest.mark.parametrize(
    ("method", "costs"),
    [(PLAIN, ROBUST), (est.FixedLag(2, solver=PLAIN), {})],
    ids=["MAP", "fixed lag"],
)
def test_a_smoother_is_the_same_in_every_basis(method, costs):
    smooth = est.smooth(*pointing(SMOOTH, **costs), method, static=STATIC)
    for chart in SEAMS:
        result = est.smooth(*pointing(chart, **costs), method, static=STATIC)
        assert_same((result.mean, result.cov), (smooth.mean, smooth.cov), 1e-5)
        landmarks = ((r.params["landmark"], r.params_cov) for r in (result, smooth))
        assert_same(*jax.tree.map(lambda x: x[None], tuple(landmarks)), 1e-5)


def test_particles_on_both_sides_of_a_seam_give_the_extended_filters_innovations():
    for chart in SEAMS:
        model, data = pointing(chart)
        result, extended = est.filter(model, data, est.Particle(10_000)), est.filter(model, data)
        assert_same((result.mean, result.cov), (extended.mean, extended.cov), 0.2)
        for field, tolerance in (("innovations", 0.01), ("whitened_innovations", 0.2)):
            sizes = (np.linalg.norm(getattr(r, field)["sight"], axis=1) for r in (result, extended))
            np.testing.assert_allclose(*sizes, atol=tolerance)


@pytest.mark.parametrize("method", ["extended", "unscented"])
def test_a_prediction_across_a_seam_keeps_its_ellipse(method):
    v = np.array([1.0, 0.03, 0.02]) / np.linalg.norm([1.0, 0.03, 0.02])
    root, turn = np.array([[0.0, 0], [0.05, 0], [0.04, 0.01]]), np.tile([0, 0.01, -0.004], (8, 1))

    def ahead(chart):
        own = np.asarray(basis(v, chart)).T @ root
        start = Direction(v, np.array(float(chart)))
        return est.predict(pointing(chart)[0], start, own @ own.T, np.ones(8), turn, method=method)

    for chart in SEAMS:
        assert_same(ahead(chart), ahead(SMOOTH), 2e-3)


def test_the_likelihoods_gradient_is_right_across_a_seam():
    model, data = pointing(LEAST_ALIGNED, length=12)

    def likelihood(tilt):
        tilted = est.set_fields(model, {"start": est.plus(model.start, tilt)})
        return est.filter(tilted, data, throw=False).log_likelihood

    evaluate, tilt = jax.jit(jax.value_and_grad(likelihood)), np.array([0.05, 0.02])
    differences = [(evaluate(tilt + d)[0] - evaluate(tilt - d)[0]) / 2e-6 for d in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(evaluate(tilt)[1], differences, rtol=1e-5)
