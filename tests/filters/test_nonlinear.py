import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxlie import SO3
from scipy import optimize, stats
from scipy.spatial.transform import Rotation

import estimation as est
from estimation.filters.particle import systematic_resample
from reference import Attitude, finite_difference


class Walk(est.Model):
    step: est.Cost
    sensor: est.Cost

    def initial(self):
        return 0.0, est.Gaussian(1.0)

    def transition(self, x, u, dt):
        return x, self.step

    def observe(self, x, u):
        return {"y": (x, self.sensor)}


def grid_filter(step, sensor, y):
    """The exact filter of a `Walk`, by quadrature."""
    grid = np.linspace(-8, 14, 1500)
    width, density, means, log_likelihood = grid[1] - grid[0], stats.norm.pdf(grid), [], 0
    kernel = step.pdf(grid[:, None] - grid) * width
    for k, value in enumerate(y):
        density = (kernel @ density if k else density) * sensor.pdf(value - grid)
        evidence = density.sum() * width
        density, log_likelihood = density / evidence, log_likelihood + np.log(evidence)
        means.append(density @ grid * width)
    return np.array(means), log_likelihood


@pytest.mark.parametrize(
    ("method", "error"), [(est.Particle(20_000), 0.03), (est.Extended(), 0.15)]
)
def test_student_t_measurements_against_quadrature(method, error):
    rng = np.random.default_rng(0)
    y = np.cumsum(0.2 * rng.normal(size=60)) + 0.5 * rng.standard_t(4, 60)
    y[30] += 50
    model = Walk(est.Gaussian(0.2), est.StudentT(0.5, 4))
    result = est.filter(model, est.Data(np.arange(60), {"y": y}), method)
    means, log_likelihood = grid_filter(stats.norm(0, 0.2), stats.t(4, 0, 0.5), y)
    assert np.sqrt(np.mean((result.mean - means) ** 2)) < error / 3
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=0.5)
    assert np.flatnonzero(result.weights["y"] < 0.02).tolist() == [30]


def test_a_student_t_transition_follows_a_jump():
    y = np.where(np.arange(40) < 20, 0, 6) + 0.2 * np.random.default_rng(0).normal(size=40)
    result = est.filter(
        Walk(est.StudentT(0.05, 3), est.Gaussian(0.2)), est.Data(np.arange(40), {"y": y})
    )
    means, log_likelihood = grid_filter(stats.t(3, 0, 0.05), stats.norm(0, 0.2), y)
    assert np.abs(result.mean - means).max() < 0.15
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=2)


def test_systematic_resampling_keeps_counts_within_one():
    weights = np.random.default_rng(0).dirichlet(np.full(200, 0.2))
    counts = np.bincount(jax.jit(systematic_resample)(jax.random.key(0), weights), minlength=200)
    assert np.abs(counts - 200 * weights).max() < 1


class Square(Walk):
    def initial(self):
        return 1.0, est.Gaussian(0.5)

    def observe(self, x, u):
        return {"y": (x**2, self.sensor)}


def test_one_update_with_a_quadratic_sensor():
    model, data = Square(est.Gaussian(0.0), est.Gaussian(0.1)), est.Data([0], {"y": [3.0]})
    mode = optimize.minimize_scalar(
        lambda x: ((x - 1) / 0.5) ** 2 + ((3 - x * x) / 0.1) ** 2, (1, 2)
    )
    assert est.filter(model, data, est.Extended(8)).mean[0] == pytest.approx(mode.x, abs=1e-6)
    # The unscented transform has the exact moments of a quadratic.
    mean, variance, cross = 1 + 0.25, 4 * 0.25 + 2 * 0.25**2 + 0.01, 2 * 0.25
    result = est.filter(model, data, "unscented")
    assert result.mean[0] == pytest.approx(1 + cross / variance * (3 - mean))
    assert result.cov[0, 0, 0] == pytest.approx(0.25 - cross**2 / variance)


def test_fixed_gain_is_a_first_order_low_pass():
    y, t = np.random.default_rng(0).normal(size=30), np.arange(30) / 10
    result = est.filter(
        Walk(est.Gaussian(0.2), est.Gaussian(0.5)), est.Data(t, {"y": y}), est.FixedGain(3.0)
    )
    means, variances = [0.0], [1.0]
    for value in y[1:]:
        means.append(0.7 * means[-1] + 0.3 * value)
        variances.append(0.7**2 * (variances[-1] + 0.2**2) + 0.3**2 * 0.5**2)
    np.testing.assert_allclose(result.mean, means, atol=1e-6)
    np.testing.assert_allclose(result.cov[:, 0, 0], variances, atol=1e-6)


def test_fixed_gain_can_shrink_the_pull_of_a_lone_sensors_outlier():
    model = Walk(est.Gaussian(0.2), est.StudentT(0.5, dof=4.0))
    data = est.Data([0.0, 0.1], {"y": [0.0, 10.0]})
    found = est.filter(model, data, est.FixedGain(3.0, shrink_outliers=True), watch=False).mean[1]
    assert found == pytest.approx(0.3 * 10 * 4 / (4 + (10 / 0.5) ** 2))


def spin(start, rate, length=80):
    t, rng = np.arange(length) / 20, np.random.default_rng(0)
    truth = start * Rotation.from_rotvec(t[:, None] * rate)
    y = {
        name: truth.inv().apply(axis) + 0.03 * rng.normal(size=(length, 3))
        for name, axis in (("up", [0, 0, 1]), ("north", [0, 1, 0]))
    }
    return truth, est.Data(t, y, np.tile(rate, (length, 1)))


ESTIMATORS = {
    "extended": est.filter,
    "iterated": lambda *args: est.filter(*args, est.Extended(2)),
    "unscented": lambda *args: est.filter(*args, "unscented"),
    "particle": lambda *args: est.filter(*args, est.Particle(3000)),
    "fixed gain": lambda *args: est.filter(*args, est.FixedGain(5.0)),
    "MAP": est.smooth,
    "fixed lag": lambda *args: est.smooth(*args, est.FixedLag(4)),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_no_jump_when_an_orientation_passes_a_half_turn(name):
    truth, data = spin(Rotation.from_rotvec([0.1, -0.1, 0.1]), np.array([1.0, 0.5, 1.5]))
    quat = np.asarray(
        ESTIMATORS[name](Attitude(0.05, est.Gaussian(0.03), SO3.identity()), data).mean.wxyz
    )
    error = (Rotation.from_quat(quat, scalar_first=True).inv() * truth).magnitude()
    assert quat[:, 0].min() < -0.9
    assert error[15:].max() < 0.06
    assert np.sum(quat[1:] * quat[:-1], axis=1).min() > 0.99


@jax.jit
@jax.value_and_grad
def tilt_loss(turn, base, y):
    model = Attitude(0.05, est.StudentT(0.03), est.plus(base, turn))
    result = est.filter(model, est.Data(np.arange(3.0), y, jnp.tile(turn, (3, 1))))
    return result.log_likelihood + result.mean.wxyz.sum()


@pytest.mark.parametrize("quat", [[1.0, 0, 0, 0], [0.0, 0, 0, 1]], ids=["zero", "half turn"])
def test_gradients_at_zero_rotation_and_at_a_half_turn(quat):
    north = [0, 1.0 if quat[0] else -1.0, 0]
    y, base = (
        {"up": np.tile([0, 0, 1.0], (3, 1)), "north": np.tile(north, (3, 1))},
        SO3(jnp.array(quat)),
    )
    expected = finite_difference(lambda turn: tilt_loss(turn, base, y)[0], np.zeros(3))
    np.testing.assert_allclose(tilt_loss(np.zeros(3), base, y)[1], expected, atol=1e-6)
    assert np.abs(expected).max() > 0.01
