"""`tune` from starts where the gradient is all but zero, and the optimum is elsewhere."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import estimation as est

POSITIVE = {"a": "positive", "b": "positive"}


def tune(loss, a, b, unit=1.0, constant=0.0, **options):
    return est.tune({"a": a, "b": b}, loss, [np.array([unit, constant])], **options)


def in_units(function):
    return lambda params, example: example[0] * function(params["a"], params["b"]) + example[1]


def found(result):
    return [result.params["a"], result.params["b"]]


@in_units
def gains(a, b):
    """Flat in the log of each field, on both sides of (2, 3)."""
    return (a**2 / (1 + a**2) - 0.8) ** 2 + (b**2 / (1 + b**2) - 0.9) ** 2


@pytest.mark.parametrize(("unit", "constant"), [(1, 0), (1e-20, 1e-20), (1e20, 0), (1, -1e4)])
@pytest.mark.parametrize("start", [(1e-9, 1.0), (1e-40, 1e-5), (1e30, 1e-30), (1e6, 1e9)])
def test_scales_come_back_from_any_size_in_any_units(start, unit, constant):
    result = tune(gains, *start, unit, constant, free=POSITIVE)
    assert result.stop == "converged"
    np.testing.assert_allclose(found(result), [2, 3], rtol=0.01)


@pytest.mark.parametrize("optimizer", [optax.adam(0.1), optax.sgd(5.0)], ids=["adam", "sgd"])
def test_other_optimisers_leave_a_plateau_too(optimizer):
    result = tune(gains, 1e-12, 1.0, constant=1.0, free=POSITIVE, optimizer=optimizer)
    np.testing.assert_allclose(found(result), [2, 3], rtol=0.05)


@in_units
def bowl(a, b):
    return 1 + (a - 0.3) ** 2 + (b + 1) ** 2


def test_fields_leave_their_bounds_or_stay_where_the_optimum_is():
    bounds = {"a": (0, 1), "b": (-2, 5)}
    np.testing.assert_allclose(
        found(tune(bowl, 1 - 1e-14, -2 + 1e-12, free=bounds)), [0.3, -1], atol=0.01
    )
    result = tune(bowl, 1e-9, 1.0, free=POSITIVE)
    assert result.stop == "converged"
    np.testing.assert_allclose(found(result), [0.3, 0], atol=0.01)


@pytest.mark.parametrize(
    ("function", "start", "free", "least"),
    [
        pytest.param(lambda a, b: (a * b - 1) ** 2 + 1, 0.0, None, 1, id="saddle"),
        pytest.param(lambda a, b: jnp.cos(a) + (b**3 + 1) ** 2, 0.0, None, -1, id="top and step"),
        pytest.param(lambda a, b: (1 / (1 / a + 1 / b) - 1) ** 2, 1e-30, POSITIVE, 0, id="joint"),
        pytest.param(lambda a, b: (jnp.tanh(a) - 0.9) ** 2 + b**4, 50.0, None, 0, id="saturated"),
    ],
)
def test_level_ground_is_not_an_optimum(function, start, free, least):
    result = tune(in_units(function), start, start, free=free)
    assert (result.stop, result.loss) == ("converged", pytest.approx(least, abs=1e-4))


def test_a_jump_needs_an_epoch_to_spare():
    assert tune(gains, 1e-30, 1e-30, free=POSITIVE, epochs=3).stop == "epochs"


def test_a_start_at_the_optimum_converges_without_a_warning(recwarn):
    assert tune(bowl, 0.3, -1.0).stop == "converged"
    assert not recwarn


def test_an_entry_on_which_the_loss_does_not_depend_is_named():
    with pytest.warns(UserWarning, match=r"no gradient by \['x\[1\]'\]"):
        result = est.tune({"x": np.ones(2)}, lambda p, y: (p["x"][0] - y) ** 2, [3.0])
    assert (result.stop, result.flat) == ("flat", ("x[1]",))
    assert "flat in ['x[1]']" in result.message
    np.testing.assert_allclose(result.params["x"], [3, 1], rtol=1e-5)


def test_a_large_field_is_probed_as_a_whole():
    def loss(scales, target):
        return (scales**2 / (1 + scales**2) - target) ** 2

    result = est.tune(np.full(300, 1e-9), loss, [0.8], free={"": "positive"})
    np.testing.assert_allclose(result.params, 2, rtol=0.01)
