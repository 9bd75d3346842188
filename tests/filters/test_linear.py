"""Every filter against a dense solution."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import estimation as est
from estimation import native
from reference import Cart, Linear, dense, dense_filter, finite_difference, linear_problem

EXACT = {
    "extended": est.Extended(),
    "iterated": est.Extended(iterations=3),
    "unscented": est.Unscented(),
    "fixed lag": est.FixedLag(3),
}


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize("noise_mask", [(1, 1, 1), (0, 1, 0), (0, 0, 0)])
def test_means_covariances_and_likelihood(method, noise_mask):
    model, data = linear_problem(noise_mask=noise_mask)
    result, (means, covs) = est.filter(model, data, EXACT[method]), dense_filter(model, data)
    np.testing.assert_allclose(result.mean, means, atol=1e-8, rtol=0)
    np.testing.assert_allclose(result.cov, covs, atol=1e-8, rtol=0)
    assert result.log_likelihood == pytest.approx(dense(model, data)[2], abs=1e-8)


def test_both_routes_agree_and_the_default_is_compiled():
    model, data = linear_problem()
    (route,) = native.explain(est.filter, model, data)
    assert route.compiled
    with native.route("scan"):
        fallback = est.filter(model, data)
    for a, b in zip(*map(jax.tree.leaves, (fallback, est.filter(model, data))), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-10)


@pytest.mark.parametrize("noise_mask", [(1, 1, 1), (0, 1, 0)])
def test_gradients_match_the_dense_likelihoods_through_gaps(noise_mask):
    model, data = linear_problem(noise_mask=noise_mask)
    by_model, by_data = likelihood_gradient((model, data))

    def change(where, tree):
        def likelihood(value):
            return dense(*eqx.tree_at(where, (model, data), value))[2]

        return finite_difference(likelihood, where(tree))

    for where in (lambda t: t[0].start, lambda t: t[1].u["A"], lambda t: t[1].u["r"]):
        np.testing.assert_allclose(
            where((by_model, by_data)), change(where, (model, data)), atol=1e-6
        )
    for where in (lambda t: t[1].u["S"], lambda t: t[1].u["R"]):
        expected = np.tril(change(where, (model, data)))
        np.testing.assert_allclose(where((by_model, by_data)), expected, atol=1e-6)
    expected = change(lambda t: t[1].y["pair"], (model, data))
    np.testing.assert_allclose(by_data.y["pair"], expected, atol=1e-6)


@eqx.filter_jit
@eqx.filter_grad
def likelihood_gradient(problem):
    return est.filter(*problem).log_likelihood


def test_a_sensor_that_is_all_nan_is_as_if_absent_whatever_its_inputs():
    model, data = linear_problem()
    nan = np.full(len(data.t), np.nan)
    blank = est.Data(
        data.t, data.y | {"single": nan}, data.u | {"r": nan, "h": data.u["h"] * np.nan}
    )
    absent = est.filter(model, est.Data(data.t, {"pair": data.y["pair"]}, data.u))
    np.testing.assert_allclose(est.filter(model, blank).mean, absent.mean, atol=1e-12)
    assert est.filter(model, blank).log_likelihood == pytest.approx(absent.log_likelihood)
    assert all(np.isfinite(g).all() for g in jax.tree.leaves(likelihood_gradient((model, blank))))


def test_padded_trials_equal_their_single_runs():
    model, recordings = linear_problem()[0], [linear_problem(n, n)[1] for n in (7, 12, 9)]
    batch = est.Data.stack(recordings)
    result = jax.vmap(est.filter, (None, 0))(model, batch)
    for i, (data, mean) in enumerate(zip(recordings, batch.split(result.mean), strict=True)):
        np.testing.assert_allclose(mean, dense_filter(model, data)[0], atol=1e-8)
        assert result.log_likelihood[i] == pytest.approx(dense(model, data)[2], abs=1e-8)


def test_transformations_compose_in_any_order():
    y = np.random.default_rng(0).normal(size=(3, 8, 1))

    def f(drive, y):
        model = Cart(drive * jnp.ones(2), est.Gaussian(1.0))
        return est.filter(model, est.Data(np.arange(8), {"gps": y})).log_likelihood

    def total(g):
        return lambda drive, y: g(drive, y).sum()

    grad, jit, over = jax.grad, jax.jit, lambda g: jax.vmap(g, (None, 0))
    expected = finite_difference(lambda d: sum(f(d, each) for each in y), 0.5)
    orders = [
        grad(total(over(jit(f)))),
        grad(jit(total(over(f)))),
        jit(grad(total(over(f)))),
        total(over(grad(jit(f)))),
        total(over(jit(grad(f)))),
        total(jit(over(grad(f)))),
    ]
    for order in orders:
        assert order(0.5, y) == pytest.approx(expected, rel=1e-7)
    curvature = finite_difference(lambda d: orders[2](float(d), y), 0.5)
    assert jit(jax.jacfwd(orders[2]))(0.5, y) == pytest.approx(curvature, rel=1e-6)


@pytest.mark.parametrize("method", ["extended", "unscented"])
def test_prediction_equals_filtering_without_measurements(method):
    model, data = linear_problem()
    means, covs = dense_filter(model, data)
    ahead = est.predict(
        model, means[6], covs[6], data.dt[7:], jax.tree.map(lambda u: u[7:], data.u), method=method
    )
    mean, cov, _ = dense(model, data, upto=6)
    np.testing.assert_allclose(ahead.mean, mean[7:], atol=1e-8)
    np.testing.assert_allclose(ahead.cov, np.einsum("titj->tij", cov)[7:], atol=1e-8)


def test_particles_approach_the_exact_filter():
    model, data = linear_problem()
    model = Linear(model.start, model.start_scale / 2)
    drawn = est.simulate(model, jax.random.key(0), data.t, data.u)[1].y
    data = est.Data(
        data.t,
        {name: np.where(np.isnan(y), np.nan, drawn[name]) for name, y in data.y.items()},
        data.u,
    )
    result, (means, covs) = est.filter(model, data, est.Particle(50_000)), dense_filter(model, data)
    std = np.sqrt(np.einsum("tii->ti", covs))
    assert np.abs((result.mean - means) / std).max() < 0.15
    np.testing.assert_allclose(np.sqrt(np.einsum("tii->ti", result.cov)), std, rtol=0.1)
    assert result.log_likelihood == pytest.approx(dense(model, data)[2], abs=0.2)
    assert 100 < result.effective_sample_size.min() < result.effective_sample_size.max() <= 50_001
