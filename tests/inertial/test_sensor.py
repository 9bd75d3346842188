import jax
import jax.numpy as jnp
import numpy as np
import pytest

from estimation.inertial import SensorModel

FULL = SensorModel(
    scale=[2, 3, 4],
    misalignment=[[0.6, 0.8, 0], [0, 1, 0], [0, 0, -1]],
    bias=[10, 20, 30],
    bias_drift=0.1,
    scale_drift=[0.01, 0, 0],
    acc_sensitivity=np.diag([0, 0, 0.5]),
)


def test_every_term_against_arithmetic():
    conditions = {"temperature": 35.0, "acc": [0, 0, 10]}
    raw = FULL.measure([1, 2, 3], **conditions)
    np.testing.assert_allclose(raw, [2 * 1.1 * 2.2 + 11, 6 + 21, -12 + 31 + 5])
    np.testing.assert_allclose(FULL(raw, **conditions), [1, 2, 3])
    np.testing.assert_allclose(SensorModel.from_gain(FULL.gain).scale, [2, 3, 4])


def test_noise_has_the_stated_density_and_walk():
    t, zeros, rng = np.arange(400) / 100, np.zeros((400, 500)), np.random.default_rng(0)
    white = SensorModel(noise_density=0.02, scale=3).measure(zeros, t=t, key=rng)
    assert white.std() == pytest.approx(3 * 0.02 * 10, rel=0.01)
    walk = SensorModel(bias_walk=0.5).measure(zeros, t=t, key=rng)
    assert not walk[0].any()
    assert walk[-1].std() == pytest.approx(0.5 * 2, rel=0.1)


def test_it_can_be_built_inside_jit_vmap_and_grad():
    def total(scale, key):
        model = SensorModel(scale=scale, bias=[1.0, 2.0], noise_density=1e-9)
        return model.measure(np.ones((5, 2)), t=jnp.arange(5.0), key=key).sum()

    keys = jax.random.split(jax.random.key(0), 3)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(total)))(jnp.ones(3), keys), 10)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"scale": [1, 0, 1]}, "zero"),
        ({"bias": np.nan}, "finite"),
        ({"noise_density": -1}, "negative"),
        ({"misalignment": np.ones((3, 3))}, "singular"),
        ({"scale": [1, 1], "bias": [0, 0, 0]}, "number of axes"),
    ],
)
def test_impossible_models_are_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        SensorModel(**fields)
