import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxlie import SO2, SO3

import estimation as est
from estimation.evaluation.axioms import manifold_problems
from reference import Attitude
from spheres import LEAST_ALIGNED, SIGN_SEAM, Direction, basis

UNIT = est.Gaussian(1.0)


def model(start=(0.0, 0.0), move=None, sense=None, cost=UNIT, gain=1.0):
    class Custom(est.Model):
        gain: float

        def initial(self):
            return (jnp.array(start) if isinstance(start, tuple) else start), UNIT

        def transition(self, x, u, dt):
            return (move(self, x, u, dt) if move else x), UNIT

        def observe(self, x, u):
            return {"s": (sense(x, u) if sense else x, cost(x) if callable(cost) else cost)}

    return Custom(gain)


class Angle(est.Manifold):
    value: jax.Array
    tangent_size = 1

    def plus(self, delta):
        return type(self)(self.value + delta[0])

    def minus(self, other):
        return (self.value - other.value)[None]


class Backward(Angle):
    def minus(self, other):
        return (other.value - self.value)[None]


class Singular(Angle):
    def plus(self, delta):
        return Singular(self.value + jnp.sign(delta[0]) * jnp.linalg.norm(delta))


class Unwrapped(Angle):
    """It wraps when it moves, but not when it subtracts."""

    def plus(self, delta):
        return Unwrapped((self.value + delta[0] + np.pi) % (2 * np.pi) - np.pi)


class OwnBasis(Direction):
    """Its difference is in the wrong element's basis, which shows only across the seam."""

    def minus(self, other):
        return -other.v @ basis(self.v, self.chart) / (self.v @ other.v)


class Unnormalised(est.Cost):
    def penalty(self, distance2, dim):
        return distance2

    def log_normaliser(self, dim):
        return 0.0


class Normalised(Unnormalised):
    def log_normaliser(self, dim):
        return dim / 2 * np.log(np.pi)


MISTAKES = {
    "transition turns a state of shape": model(move=lambda m, x, u, dt: x[:1]),
    "scale of sensor 's' has shape": model(cost=est.Gaussian(np.ones(3))),
    "needs a cost such as": model(cost=0.5),
    "sensor 's' has an index out of bounds": model(sense=lambda x, u: x[2]),
    "use jnp.where": model(move=lambda m, x, u, dt: x if x[0] > 0 else -x),
    "pass data or u": model(move=lambda m, x, u, dt: x + dt * u[0]),
    "sensor 's' is not finite at the prior's": model(sense=lambda x, u: 1 / x),
    r"NaN derivative by the state \(x\[1\]\)": model(sense=lambda x, u: x[0] + jnp.sqrt(x[1])),
    r"NaN gradient by the state \(x\[0\]\)": model(
        sense=lambda x, u: jnp.where(x[0] > 0, jnp.sqrt(x[0]), 0) + x[1]
    ),
    r"NaN gradient by the fields \(gain\)": model(
        move=lambda m, x, u, dt: x + jnp.sqrt(m.gain), gain=0.0
    ),
    "invalid cost": model(cost=lambda x: est.Gaussian(x[0] - 1)),
    "dof depends on the state": model(cost=lambda x: est.StudentT(1.0, 4 + x[0])),
    "norm 2, not 1": model(start=SO2(np.array([2.0, 0]))),
    "must be d": model(start=Backward(np.array(0.3))),
    "must be d everywhere, but gives .* at x = -?3": model(start=Unwrapped(np.array(0.3))),
    "must use the tangent basis of x": model(
        start=OwnBasis(np.array([1.0, 0, 0.1]) / np.hypot(1, 0.1), np.array(float(SIGN_SEAM)))
    ),
    "NaN derivative at a zero step": model(start=Singular(np.array(0.3))),
    "penalty integrates to 1.145": model(cost=Unnormalised(1.0)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_each_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        est.check_model(MISTAKES[message])


def test_right_models_pass():
    attitude = Attitude(0.1, est.StudentT(0.1), SO3(np.array([1.0, 0, 0, 0])))
    assert str(est.check_model(attitude, u=np.zeros(3))) == "no problem found"
    assert est.check_model(model(start=Angle(np.array(0.3)), cost=Normalised(1.0))).ok


@pytest.mark.parametrize("chart", [SIGN_SEAM, LEAST_ALIGNED])
def test_a_valid_manifold_passes_right_on_its_seam(chart):
    start = Direction(np.array([1.0, 0, 0]), np.array(float(chart)))
    assert str(est.check_model(model(start=start, sense=lambda x, u: x.v))) == "no problem found"


class Frisvad(est.Manifold):
    """Its basis is singular at the south pole, and loses its digits near it."""

    v: jax.Array
    tangent_size = 2

    def basis(self):
        (x, y, z), at_pole = self.v, self.v[2] < -0.9999999
        a = 1 / jnp.where(at_pole, 1, 1 + z)
        usual = jnp.array([[1 - x * x * a, -x * y * a, -x], [-x * y * a, 1 - y * y * a, -y]])
        return jnp.where(at_pole, jnp.array([[0.0, -1, 0], [-1, 0, 0]]), usual).T

    def plus(self, delta):
        moved = self.v + self.basis() @ delta
        return Frisvad(moved / jnp.linalg.norm(moved))

    def minus(self, other):
        return self.v @ other.basis() / (self.v @ other.v)


@pytest.mark.parametrize("z", [1.0, -1.0])
def test_a_singular_point_does_not_fail_a_valid_manifold_in_float32(z):
    with jax.enable_x64(False):
        assert not list(manifold_problems(Frisvad(jnp.array([0, 0, z]))))


def test_an_integer_state_is_noted():
    assert "integers or booleans in x," in est.check_model(model(start=(0, 0))).notes[0]


def test_the_data_are_checked_with_the_model():
    u = np.ones((100, 2))
    u[41] = np.nan
    data = est.Data(np.arange(100), {"s": np.ones((100, 3)), "z": np.full(100, np.inf)}, u)
    check = est.check_model(model(move=lambda m, x, u, dt: x + u), data, throw=False)
    assert len(check.problems) == 4
    for part in ("infinite at row 0", "not finite at row 41", "no sensor 'z'", "has shape (3,)"):
        assert part in str(check)


def test_an_input_may_be_nan_where_its_sensor_is_and_a_zero_input_is_tried():
    u, y = np.ones((100, 2)), np.ones(100)
    u[41] = y[41] = np.nan
    ranging = model(sense=lambda x, u: jnp.linalg.norm(x - u))
    assert est.check_model(ranging, est.Data(np.arange(100), {"s": y}, u)).ok
    u[57] = 0
    with pytest.raises(ValueError, match=r"NaN derivative .* on row 57"):
        est.check_model(ranging, est.Data(np.arange(100), {"s": y}, u))
