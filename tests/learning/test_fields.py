import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxlie import SO3

import estimation as est
from estimation.learning.fields import Space


def test_every_offset_keeps_the_rules():
    factor = np.array([[2.0, 0, 0], [0.5, 0, 0], [0, 0, 0.1]])
    params = {
        "cost": est.StudentT(np.array([1.0, 0]), 4),
        "full": est.Huber(factor),
        "method": est.FixedGain(2.0),
        "range": np.array([0.2, 0.7]),
        "cap": -1.0,
        "count": 3,
    }
    space = Space.of(params, {"": "auto", "range": (0, 1), "cap": (-np.inf, 0), "cost.dof": (2, 9)})
    offsets = 3 * np.random.default_rng(0).normal(size=(200, space.size))
    offsets[0] = 0
    drawn = jax.jit(jax.vmap(space.at))(offsets)
    for start, leaf in zip(jax.tree.leaves(params), jax.tree.leaves(drawn), strict=True):
        np.testing.assert_allclose(leaf[0], start)
    drawn = jax.device_get(drawn)
    full, scale = drawn["full"].scale, drawn["cost"].scale
    for positive in (scale[:, 0], full[:, 0, 0], drawn["full"].threshold, drawn["method"].gain):
        assert positive.min() > 0 and np.ptp(positive) > 1
    assert not scale[:, 1].any() and not np.triu(full, 1).any() and not full[:, :, 1].any()
    assert full[:, 2, 0].min() < 0 < full[:, 2, 0].max()
    assert ((drawn["range"] > 0) & (drawn["range"] < 1)).all()
    assert ((drawn["cost"].dof > 2) & (drawn["cost"].dof < 9)).all()
    assert (drawn["cap"] < 0).all() and (drawn["count"] == 3).all()


def test_a_factor_and_a_rotation_reach_their_closed_forms():
    rng = np.random.default_rng(0)
    samples = rng.normal(size=(200, 2)) @ np.array([[2.0, -1.5], [0, 0.3]])
    turn = SO3(np.array([0.5, -0.5, 0.5, 0.5]))

    def loss(params, rows):
        miss = est.minus(params["turn"], turn)
        return miss @ miss - jax.vmap(params["noise"].log_density)(rows).mean()

    start = {"noise": est.Gaussian(np.eye(2)), "turn": SO3(jnp.array([1.0, 0, 0, 0]))}
    result = est.tune(start, loss, [samples], tolerance=1e-10).params
    expected = np.linalg.cholesky(samples.T @ samples / 200)
    np.testing.assert_allclose(result["noise"].scale, expected, rtol=1e-4)
    np.testing.assert_allclose(result["turn"].wxyz, turn.wxyz, atol=1e-5)


@pytest.mark.parametrize(
    ("free", "message"),
    [
        ({"a": "positive"}, "strictly between 0.0 and inf"),
        ({"a": (-1, 2)}, "strictly between"),
        ({"a": (2, 1)}, "low below high"),
        ({"a": "postive"}, "did you mean 'positive'"),
        ({"a": 3}, r"or \(low, high\)"),
        ({"a": "triangular"}, "square lower-triangular"),
        (["hard"], "a zero stays zero"),
        (["name"], "holds no floats"),
        ([], "names no field"),
    ],
)
def test_impossible_rules_are_refused(free, message):
    with pytest.raises(ValueError, match=message):
        Space.of({"a": -1.0, "hard": est.Gaussian(0.0), "name": "x"}, free)


def test_freeing_everything_passes_over_hard_constraints():
    space = Space.of({"hard": est.Gaussian(0.0), "soft": est.Gaussian(1.0)}, None)
    assert list(space.fields) == ["soft.scale"]
