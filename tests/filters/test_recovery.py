import jax
import jax.numpy as jnp
import numpy as np
import pytest

import estimation as est
from reference import Cart, finite_difference

T = np.arange(200) / 10
MODEL = Cart(np.array([0.0, 0.05]), est.StudentT(0.1))
METHOD = est.Recovery("extended", patience=1.0)
NOISE = 0.1 * np.random.default_rng(0).normal(size=len(T))
# The cart is carried 30 m at 10 s, and set down moving backwards.
CARRIED = np.where(T < 10, T, 50 - T)


def run(positions, method=METHOD, model=MODEL):
    return est.filter(model, est.Data(T, {"gps": positions + NOISE}), method, watch=False)


def test_a_lost_filter_recovers_and_is_not_sure_meanwhile():
    plain, result = run(CARRIED, "extended"), run(CARRIED)
    assert np.abs(plain.mean[120:140, 0] - CARRIED[120:140]).min() > 10
    np.testing.assert_allclose(result.mean[120:, 0], CARRIED[120:], atol=0.25)
    np.testing.assert_allclose(result.mean[130:, 1], -1, atol=0.2)
    assert np.flatnonzero(result.extras["recovered"]).tolist() in ([111], [112])
    assert result.extras["disputed"]["gps"][105] == pytest.approx(0.5)
    deviations = np.abs(result.mean[:, 0] - CARRIED) / np.sqrt(result.cov[:, 0, 0])
    assert deviations[102:].max() < 4


@pytest.mark.parametrize("fault", ["none", "brief", "erratic"])
def test_a_faulty_sensor_is_not_believed(fault):
    errors = np.zeros(len(T))
    if fault == "brief":
        errors[100:108] = 30
    if fault == "erratic":
        errors[100:160] = np.random.default_rng(1).uniform(-100, 100, 60)
    result = run(T + errors)
    assert not result.extras["recovered"].any()
    np.testing.assert_allclose(result.mean, run(T + errors, "extended").mean, atol=1e-9)


def test_a_recovery_is_differentiable():
    def last_speed(scale):
        return run(CARRIED, model=Cart(MODEL.drive, est.StudentT(scale))).mean[115, 1]

    assert jax.grad(last_speed)(0.1) == pytest.approx(finite_difference(last_speed, 0.1), rel=1e-5)


def test_it_runs_in_a_bank_and_in_a_stream_that_is_saved_in_a_dispute(tmp_path):
    def patience(innovation):
        return jnp.where(jnp.abs(innovation[0]) > 10, 0.75, 100.0)

    inner = est.Recovery("unscented", patience, sensors="gps", doubt=[0.1, 2.0])
    method = est.Bank([{"prior": 1.0}, {"prior": 10.0}], inner)
    expected = run(CARRIED, method)
    assert np.flatnonzero(expected.extras["recovered"]).tolist() == [109]
    stream = est.Stream(MODEL, method)
    for k in range(120):
        result = stream.step(T[k], {"gps": CARRIED[k] + NOISE[k]})
        if k == 104:
            stream.save(tmp_path / "state.json")
            stream = est.Stream(MODEL, method)
            stream.load(tmp_path / "state.json")
    np.testing.assert_allclose(result.mean, expected.mean[119], rtol=1e-9)


def test_bad_options_are_refused():
    with pytest.raises(TypeError, match="needs either a patience"):
        est.Recovery()
    with pytest.raises(ValueError, match="patience must be one time"):
        est.Recovery(patience=-1)
    with pytest.raises(ValueError, match="did you mean 'gps'"):
        run(T, est.Recovery(patience=1, sensors=["gpss"]))
    with pytest.raises(ValueError, match="the state has 2 coordinates"):
        run(T, est.Recovery(patience=1, doubt=np.ones(3)))
