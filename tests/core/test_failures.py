import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import estimation as est
from reference import Cart

CART = Cart(jnp.array([0.1, 0.5]), est.Gaussian(1.0))
T, Y = np.arange(6.0), np.arange(6.0)[:, None]
DATA = est.Data(T, {"gps": Y})


class Shrinking(Cart):
    def transition(self, x, u, dt):
        return x[:1], est.Gaussian(1.0)


class Forgetful(Cart):
    def observe(self, x, u):
        return {"gps": x[:1]}


@pytest.mark.parametrize("estimator", [est.filter, est.smooth])
@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (CART, est.Data(T, {"gsp": Y}), "no sensor 'gsp'; did you mean 'gps'"),
        (
            CART,
            est.Data(T, {"gps": np.ones((6, 2))}),
            r"shape \(2,\), but the model predicts shape \(1,\)",
        ),
        (Cart(jnp.ones(3), CART.gps), DATA, r"transition has shape \(3,\), but its value has 2"),
        (Cart(CART.drive, 1.0), DATA, "sensor 'gps' needs a cost"),
        (Shrinking(CART.drive, CART.gps), DATA, r"shape \(2,\) into one of shape \(1,\)"),
        (Forgetful(CART.drive, CART.gps), DATA, r"'gps' as \(prediction, cost\)"),
        (CART, est.Data.stack([DATA, DATA]), "jax.vmap"),
    ],
)
def test_mistakes_in_the_model_are_named(estimator, model, data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimator(model, data)


@pytest.mark.parametrize("estimator", [est.filter, est.smooth])
def test_bad_values_raise_with_their_cause_and_row(estimator):
    with pytest.raises(est.EstimationError, match=r"transition is invalid at row 1.*negative"):
        estimator(dataclasses.replace(CART, drive=-CART.drive), DATA)
    with pytest.raises(est.EstimationError, match="not finite at row 3") as caught:
        estimator(CART, est.Data(T, {"gps": np.where(Y == 3, np.inf, Y)}))
    assert caught.value.result.status.code == est.Cause.NOT_FINITE


def test_a_failure_under_jit_raises_when_it_runs():
    likelihood = jax.jit(lambda t: est.filter(CART, est.Data(t, {"gps": Y})).log_likelihood)
    assert likelihood(T) == pytest.approx(est.filter(CART, DATA).log_likelihood)
    with pytest.raises(Exception, match="time runs backward"):
        likelihood(T[::-1]).block_until_ready()


class Ignoring(Cart):
    def transition(self, x, u, dt):
        mean, cost = super().transition(x, u, dt)
        return mean + np.zeros(2) * u, cost


def test_a_nan_times_a_structural_zero_is_still_reported():
    model, u = Ignoring(CART.drive, CART.gps), np.array([np.nan, 1, 1, 1, 1, 1])
    assert est.filter(model, est.Data(T, {"gps": Y}, u)).status
    with pytest.raises(est.EstimationError, match="input u is NaN or infinite at row 5"):
        est.filter(model, est.Data(T, {"gps": Y}, u[::-1]))


@pytest.mark.parametrize("estimator", [est.filter, est.smooth])
def test_one_unsolvable_trial_in_a_thousand_has_its_own_status(estimator):
    y = np.tile(Y, (1000, 1, 1))
    y[617, 2] = np.inf
    batch = jax.vmap(lambda y: estimator(CART, est.Data(T, {"gps": y}), throw=False))(y)
    assert np.flatnonzero(~batch.status.ok).tolist() == [617]
    assert "1 of 1000 failed\n[617]: the estimate is not finite at row 2" in str(batch.status)
    others = np.delete(np.asarray(batch.mean), 617, axis=0)
    np.testing.assert_allclose(others - estimator(CART, DATA).mean[None], 0, atol=1e-10)


@pytest.mark.parametrize("estimator", [est.filter, est.smooth])
def test_new_values_do_not_compile_again(estimator, caplog):
    first = estimator(CART, DATA)
    model, data = Cart(2 * CART.drive, est.Gaussian(0.3), prior=3.0), est.Data(2 * T, {"gps": -Y})
    with jax.log_compiles():
        second = estimator(model, data)
    assert not [record for record in caplog.records if "ompil" in record.getMessage()]
    assert not np.allclose(first.mean, second.mean)


def test_importing_changes_no_setting():
    script = (
        "import jax; before = dict(jax.config.values); import estimation as est; est.smooth; "
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
