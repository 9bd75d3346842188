import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxlie import SE2, SE3, SO2, SO3
from scipy.linalg import expm

import estimation as est
from estimation.core.manifolds import linearise


def algebra_element(group, v):
    """The matrix whose exponential is the group element of tangent `v`."""
    if group is SO2:
        return np.array([[0, -v[0]], [v[0], 0]])
    if group is SE2:
        return np.array([[0, -v[2], v[0]], [v[2], 0, v[1]], [0, 0, 0]])
    skew = np.cross(np.eye(3), v[-3:])
    return skew if group is SO3 else np.block([[skew, v[:3, None]], [np.zeros((1, 4))]])


@pytest.mark.parametrize("group", [SO2, SO3, SE2, SE3])
def test_plus_is_the_matrix_exponential_and_minus_undoes_it(group):
    rng = np.random.default_rng(0)
    x = jax.jit(group.exp)(rng.normal(size=group.tangent_dim))

    @jax.jit
    def round_trip(v):
        def back(v):
            return est.minus(est.plus(x, v), x)

        return x.as_matrix(), est.plus(x, v).as_matrix(), back(v), jax.jacfwd(back)(v)

    for angle in (0, 1e-9, 1e-5, 0.019, 0.021, 0.14, 0.15, 1, np.pi - 1e-9):
        v = rng.normal(size=group.tangent_dim)
        turn = slice(-3, None) if group in (SO3, SE3) else slice(-1, None)
        v[turn] *= angle / np.linalg.norm(v[turn])
        start, moved, back, jacobian = round_trip(v)
        np.testing.assert_allclose(moved, start @ expm(algebra_element(group, v)), atol=1e-13)
        np.testing.assert_allclose(back, v, atol=1e-12)
        np.testing.assert_allclose(jacobian, np.eye(len(v)), atol=1e-10)


class Positive(est.Manifold):
    value: jax.Array
    tangent_size = 1

    def plus(self, delta):
        return Positive(self.value * jnp.exp(delta[0]))

    def minus(self, other):
        return jnp.log(self.value / other.value)[None]


def test_jacobians_of_a_mixed_state_match_finite_differences():
    state = {
        "gain": Positive(jnp.array(2.0)),
        "joints": SO3.exp(jnp.array([[0.1, 0.2, 0.3], [1.0, -1.0, 0.5]])),
        "pose": SE2.from_xy_theta(1.0, 2.0, 3.0),
        "speed": jnp.ones(2),
    }
    assert est.tangent_names(state)[:2] + est.tangent_names(state)[-1:] == (
        "gain",
        "joints[0]",
        "speed[1]",
    )

    def function(x):
        turned = x["joints"] @ x["joints"]
        return (Positive(x["gain"].value ** 2), turned, x["pose"].inverse(), x["pose"] @ x["speed"])

    jacobian = jax.jit(lambda: linearise(lambda x: (function(x), None), state)[1])()
    change = jax.jit(jax.vmap(lambda d: est.minus(function(est.plus(state, d)), function(state))))
    steps = 1e-6 * np.eye(12)
    np.testing.assert_allclose(jacobian.T, (change(steps) - change(-steps)) / 2e-6, atol=1e-8)
