import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import estimation as est

T = np.arange(4000.0)


class Level(est.Model):
    gauge: est.Cost
    drift: float = 0.3
    offset: float = 0.0

    def initial(self):
        return 0.0, est.Gaussian(1.0)

    def transition(self, x, u, dt):
        return x, est.Gaussian(self.drift * jnp.sqrt(dt))

    def observe(self, x, u):
        return {"gauge": (x + self.offset, self.gauge)}


def simulated(noise, drift=0.3):
    rng = np.random.default_rng(0)
    truth = np.cumsum(drift * rng.normal(size=len(T)))
    return truth, est.Data(T, {"gauge": truth + noise * rng.normal(size=len(T))})


@pytest.mark.parametrize(("gauge", "drift"), [(0.01, 0.3), (100, 0.3), (10, 0.03), (0.1, 3.0)])
def test_both_noises_are_learned_from_far_off(gauge, drift):
    truth, data = simulated(1.0)
    adaptive = est.Adaptive(learn=["gauge", "transition"])
    result = est.filter(Level(est.Gaussian(gauge), drift), data, adaptive)
    assert gauge * result.scales["gauge"][-1] == pytest.approx(1, rel=0.06)
    assert drift * result.scales["transition"][-1] == pytest.approx(0.3, rel=0.2)
    best = 0.3**2 * (np.sqrt(1 + 4 / 0.3**2) - 1) / 2  # the optimal filter's steady variance
    assert np.mean((result.mean - truth)[1000:] ** 2) == pytest.approx(best, rel=0.12)
    assert np.mean(result.cov[1000:]) == pytest.approx(best, rel=0.2)


def test_memory_counts_seconds_for_a_sparse_sensor_whose_noise_changes():
    data = simulated(np.where(T % 4, np.nan, np.where(T < 2000, 1.0, 8.0)))[1]
    scales = est.filter(Level(est.Gaussian(1.0)), data, est.Adaptive(memory=200.0)).scales["gauge"]
    assert np.median(scales[500:2000]) == pytest.approx(1, rel=0.15)
    assert np.median(scales[2400:]) == pytest.approx(8, rel=0.15)
    np.testing.assert_array_equal(scales[3::4], scales[::4])


def test_a_robust_cost_keeps_its_outliers_out_of_the_scale():
    rng = np.random.default_rng(1)
    data = est.Data(T, {"gauge": 2 * rng.standard_t(2, len(T))})
    result = est.filter(Level(est.StudentT(0.5, dof=2.0), 0.0), data, est.Adaptive(), watch=False)
    assert 0.5 * result.scales["gauge"][-1] == pytest.approx(2, rel=0.1)


def at_least_two(scales, row):
    return {"gauge": jnp.maximum(scales["gauge"], 2.0)}


def test_bounds_holding_and_tails():
    y = np.array([3.0, 1.0, 2.0, 2.5])
    adaptive = est.Adaptive(bounds=at_least_two, settle=1.5, hold="offset", dof=5.0)
    model, static = Level(est.Gaussian(1.0), 0.0), {"offset": est.Gaussian(1.0)}
    result = est.filter(model, est.Data(T[:4], {"gauge": y}), adaptive, static=static)
    np.testing.assert_allclose(result.scales["gauge"], 2)
    assert result.mean[1] == pytest.approx((3 + 1 / 4) / (1 + 1 + 1 / 4))
    np.testing.assert_allclose(result.params_cov[:3, 0, 0], [1, 1, 1 - 1 / (1 + 4 / 9 + 4)])
    first = est.Data(T[:4], {"gauge": np.where(T[:4], np.nan, y)})
    total = est.filter(model, first, adaptive, static=static).log_likelihood
    assert total == pytest.approx(stats.t.logpdf(3, 5, scale=2**0.5))


DRIFTS = [{"drift": 0.1}, {"drift": 0.5}]
NESTED = {
    "in a bank": est.Bank(DRIFTS, est.Recovery(est.Adaptive(memory=20.0), patience=10.0)),
    "around a bank": est.Adaptive(est.Recovery(est.Bank(DRIFTS), patience=10.0), memory=20.0),
}


@pytest.mark.parametrize("name", NESTED)
def test_it_composes_with_a_bank_recovery_and_a_stream(name, tmp_path):
    model, y = Level(est.Gaussian(0.3)), simulated(1.0)[1].y["gauge"][:60]
    batch = est.filter(model, est.Data(T[:60], {"gauge": y}), NESTED[name], watch=False)
    assert 0.3 * batch.scales["gauge"][-1] == pytest.approx(1, rel=0.3)
    stream = est.Stream(model, NESTED[name], watch=False)
    rows = [stream.step(t, {"gauge": y[t]}) for t in range(30)]
    stream.save(tmp_path / "state.json")
    stream = est.Stream(model, NESTED[name], watch=False).load(tmp_path / "state.json")
    rows += [stream.step(t, {"gauge": y[t]}) for t in range(30, 60)]
    np.testing.assert_allclose([row.mean for row in rows], batch.mean, atol=1e-12)
    np.testing.assert_allclose([row.scales["gauge"] for row in rows], batch.scales["gauge"])


def test_gradients_pass_through_the_learning_and_a_gap():
    y = np.where(T == 5, np.nan, simulated(1.0)[1].y["gauge"])[:40]

    def total(memory):
        adaptive = est.Adaptive(learn=["gauge", "transition"], memory=memory, dof=8.0)
        data = est.Data(T[:40], {"gauge": y})
        return est.filter(Level(est.Gaussian(0.3)), data, adaptive, watch=False).log_likelihood

    values, slopes = jax.vmap(jax.value_and_grad(total))(7.1 + np.array([-1e-5, 0, 1e-5]))
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 2e-5, rtol=1e-5)
    assert slopes[1] != 0


def test_curvature_adds_the_variance_of_a_product():
    class Area(est.Model):
        def initial(self):
            return jnp.array([2.0, 3.0]), est.Gaussian(jnp.array([0.5, 2.0]))

        def transition(self, x, u, dt):
            return x, est.Gaussian(0.0)

        def observe(self, x, u):
            return {"area": (x[0] * x[1], est.Gaussian(0.1))}

    result = est.filter(Area(), est.Data([0.0], {"area": [9.0]}), est.Extended(curvature=1.0))
    variance = (2**2 + 0.5**2) * (3**2 + 2**2) - 6**2 + 0.1**2
    assert result.log_likelihood == pytest.approx(stats.norm.logpdf(9, 6, variance**0.5))
    np.testing.assert_allclose(result.mean[0], [2, 3] + np.array([0.75, 8]) * 3 / variance)


def test_mistakes_are_named():
    for message, options in {
        "did you mean 'gauge'": {"learn": "guage"},
        "memory must be": {"memory": 0.0},
        "cannot be held": {"hold": "offset"},
        "bounds gave 'gauge'": {"learn": "transition", "bounds": lambda *_: {"gauge": 1.0}},
    }.items():
        with pytest.raises(ValueError, match=message):
            est.filter(Level(est.Gaussian(1.0)), simulated(1.0)[1], est.Adaptive(**options))
