import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import estimation as est
from estimation import inertial

RNG = np.random.default_rng(0)
SPECIAL = np.array([[0, 0, 0], [1e-9, 0, 0], [0, np.pi - 1e-9, 0], [2.2, -2.2, 0]])
TURNS = np.vstack([SPECIAL, RNG.uniform(-1.7, 1.7, (20, 3))])
VECTORS = RNG.normal(size=TURNS.shape)


def everything(turn, vector):
    quat = inertial.quat_exp(turn)
    moved, matrix = inertial.rotate(quat, vector), inertial.quat_to_matrix(quat)
    return {
        "quat": quat,
        "moved": moved,
        "matrix": matrix,
        "from matrix": inertial.quat_from_matrix(matrix),
        "log": inertial.quat_log(-quat),
        "angle": inertial.quat_angle(quat),
        "length": inertial.length(turn),
        "product": inertial.quat_multiply(inertial.quat_inverse(quat), quat[-1]),
        "between": inertial.quat_between(vector, moved),
        "opposite": inertial.quat_between(turn, -turn),
        "about": inertial.quat_about(inertial.unit(turn), vector, moved),
        "apart": inertial.angle_between(turn, vector),
        "continuous": inertial.quat_continuous(quat),
    }


def test_numpy_agrees_with_scipy():
    found, true = everything(TURNS, VECTORS), Rotation.from_rotvec(TURNS)
    assert all(type(x) is np.ndarray for x in found.values())
    quat, angle = np.roll(true.as_quat(), 1, axis=1), true.magnitude()
    expected = {"moved": true.apply(VECTORS), "matrix": true.as_matrix(), "log": TURNS}
    expected |= dict.fromkeys(("quat", "from matrix", "about"), quat)
    expected |= {"angle": angle, "length": angle}
    expected |= {"product": np.roll((true.inv() * true[-1]).as_quat(), 1, axis=1)}
    for name, values in expected.items():
        assert_allclose(found[name], values, atol=1e-13, err_msg=name)
    assert_allclose(inertial.rotate(found["between"], VECTORS), found["moved"], atol=1e-13)
    shortest = inertial.angle_between(VECTORS, found["moved"])
    assert_allclose(inertial.quat_angle(found["between"]), shortest, atol=1e-13)
    assert_allclose(inertial.rotate(found["opposite"], TURNS), -TURNS, atol=1e-13)


def test_tracers_give_the_same_values_and_finite_gradients():
    def total(turn):
        found = everything(turn, VECTORS)
        return sum(x.sum() for x in found.values()), found

    gradient, found = jax.jit(jax.grad(total, has_aux=True))(TURNS)
    assert np.isfinite(gradient).all()
    for name, values in everything(TURNS, VECTORS).items():
        assert_allclose(found[name], values, atol=1e-12, err_msg=name)
    single = jax.ShapeDtypeStruct(TURNS.shape, jnp.float32)
    assert all(x.dtype == jnp.float32 for x in jax.eval_shape(everything, single, single).values())


@pytest.mark.parametrize("gap", [0, 1e-16, 1e-14, 1e-11, 1e-8, 1e-5])
def test_nearly_opposite_directions_keep_their_digits(gap):
    start = inertial.unit(VECTORS)
    end = inertial.unit(gap * VECTORS[::-1] - start)
    assert_allclose(inertial.rotate(inertial.quat_between(start, end), start), end, atol=1e-13)


def test_missing_rows_stay_missing_and_signs_bridge_them():
    quat = inertial.quat_exp(np.outer(np.arange(6), [0, 0, 0.3]))
    quat[[0, 3]] = np.nan
    flipped = quat * np.array([1, 1, -1, 1, -1, 1])[:, None]
    assert_allclose(inertial.quat_continuous(flipped), quat)
    assert_allclose(inertial.quat_continuous(np.stack([quat, flipped], 1))[:, 1], quat)
    found = everything(np.array([[np.nan, 0, 0], [0, 0, 1.0]]), VECTORS[:2])
    assert all(np.isnan(x[0]).all() and np.isfinite(x[1]).all() for x in found.values())


def test_arrays_are_checked_and_gaps_become_nan():
    given = np.ma.masked_equal([[1, 2, 7], [0, 0, 0], [np.inf, 1, 1], [1, 2, 3]], 7)
    missing = np.isnan(inertial.as_vectors(given, "gyr", 4))
    assert missing.all(axis=1).tolist() == [True, False, True, False]
    assert np.isnan(inertial.as_vectors(given, "acc", zero_is_missing=True)[1]).all()
    assert_allclose(inertial.as_quaternions([[0, 0, 2, 0], [0] * 4]), [[0, 0, 1, 0], [np.nan] * 4])
    assert inertial.as_stamps([0, 1, 1, 2], repeats=True).tolist() == [0, 1, 1, 2]
    assert inertial.as_stamps(np.array([0, 500], "datetime64[ms]")).tolist() == [0, 0.5]
    for message, call in {
        r"needs \(N, 3\).*transpose": lambda: inertial.as_vectors(np.ones((3, 5)), "acc"),
        "no rate is ever assumed": lambda: inertial.as_stamps(0.01),
        "does not at row 2": lambda: inertial.as_stamps([0, 1, 1, 2]),
        "backward": lambda: inertial.as_stamps([0, 2, 1]),
        "are equal": lambda: inertial.as_stamps([1, 1, 1], repeats=True),
        "one row per stamp": lambda: inertial.as_stamps([0, 1], rows=3),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises((TypeError, ValueError), match="close over"):
        jax.eval_shape(inertial.as_stamps, np.arange(3.0))


def test_wrong_units_raise_or_are_flagged_under_a_trace():
    t, acc = np.arange(200) / 100, RNG.normal([0, 0, inertial.GRAVITY], 0.02, (200, 3))
    with pytest.raises(ValueError, match="check=False"):
        inertial.check_units(t, acc=acc / inertial.GRAVITY)

    def checked(scale):
        return scale, inertial.check_units(t, acc=acc * scale).code

    _, codes = jax.jit(jax.vmap(jax.grad(checked, has_aux=True)))(np.array([1, 0.102, 0]))
    assert codes.tolist() == [est.Cause.OK, est.Cause.IMPLAUSIBLE, est.Cause.IMPLAUSIBLE]
