import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

from estimation.models import pendulum
from estimation.models.calibration import SensorModel
from estimation.models.pendulum import motion


@pytest.mark.parametrize(("bandwidth", "dt"), [(1.2, 0.001), (4.0, 0.01), (12.0, 0.1)])
def test_prior_matches_van_loan(bandwidth, dt):
    slope = np.eye(4, k=1)
    slope[3, 1:] = -(bandwidth**3), -3 * bandwidth**2, -3 * bandwidth
    drive = np.diag([0, 0, 0, 16 / 3 * bandwidth**5 * 0.7**2])
    both = expm(dt * np.block([[-slope, drive], [np.zeros((4, 4)), slope.T]]))
    move, noise = both[4:, 4:].T, both[4:, 4:].T @ both[:4, 4:]
    factor = jax.jit(motion.noise_factor)(bandwidth, 0.7, dt)
    np.testing.assert_allclose(jax.jit(motion.transition_matrix)(bandwidth, dt), move, atol=1e-9)
    np.testing.assert_allclose((factor @ factor.T)[1:, 1:], noise[1:, 1:], rtol=1e-5, atol=1e-14)
    assert factor[0, 0] ** 2 == pytest.approx(noise[0, 0], rel=1e-3, abs=1e-18)


def test_a_repeated_stamp_adds_no_noise_and_has_a_gradient():
    slope = jax.value_and_grad(lambda bandwidth: motion.noise_factor(bandwidth, 0.7, 0.0).sum())
    assert jax.jit(slope)(4.0) == (0, 0)


@pytest.mark.parametrize("hanging", [False, True])
def test_equations_match_a_differentiated_position_through_full_turns(hanging):
    t = np.linspace(0, 3, 40)
    truth = pendulum.simulate(
        t, lambda t: t**2, radius=0.4, hanging=hanging, pivot=lambda t: jnp.array([t**3, t**2])
    )
    model = pendulum.Pendulum(radius=0.4, hanging=hanging, mounting=0.5, bias=[0.1, -0.2])

    def read(t):
        state = pendulum.Motion(t**2, 2 * t, 2.0, 0.0)
        return model.readings(state, {"pivot": jnp.array([6 * t, 2.0])})

    found = jax.jit(jax.vmap(read))(t)
    x, y = found["tangential"] - 0.1, found["radial"] + 0.2
    resolved = [x * np.cos(0.5) - y * np.sin(0.5), x * np.sin(0.5) + y * np.cos(0.5)]
    np.testing.assert_allclose(np.transpose(resolved), truth.acc, atol=1e-10)
    np.testing.assert_allclose(truth.pivot_acc, np.c_[6 * t, 11.81 + 0 * t], atol=1e-10)


def test_simulator_applies_the_sensor_model(swing):
    clean = swing(10, 1, phase=0, noise=0)
    sensor = SensorModel(bias=[0.5, 0.0], noise_density=0.01)
    noisy = pendulum.simulate(clean.t, lambda t: np.pi / 18 * jnp.sin(2 * np.pi * t), sensor=sensor)
    np.testing.assert_allclose((noisy.acc - clean.acc).mean(axis=0), [0.5, 0], atol=0.02)
    np.testing.assert_allclose((noisy.acc - clean.acc).std(axis=0), 0.1, rtol=0.1)


def test_two_point_calibration_gives_table_2_2():
    result = pendulum.TwoPoint.from_extremes([0.78905, 0.80370], [0.18780, 0.20770])
    np.testing.assert_allclose(result, [[0.4884, 0.5057], [0.3006, 0.2980]], atol=5e-5)


def test_two_point_calibration_needs_a_whole_turn():
    angle = np.linspace(0, 2.2 * np.pi, 3000)
    true = np.c_[np.sin(angle), np.cos(angle)]
    raw = [500, 520] + true * [300, 290] + np.random.default_rng(0).normal(size=true.shape)
    np.testing.assert_allclose(pendulum.TwoPoint.from_turn(raw).acc(raw), 9.81 * true, atol=0.17)
    with pytest.raises(ValueError, match="slow, and complete"):
        pendulum.TwoPoint.from_turn(raw[:1500])
