"""Derivatives of every estimator, from every source, in many orders; see derivative_cases.py."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import PartitionSpec as P

import estimation as est
from derivative_cases import ARGUMENTS, AXIS, ESTIMATORS, Case, build, check, covering, mesh
from estimation.core.trees import batched_like

# The two fixed-lag estimators share their step, which is the slowest to compile.
SEEDED = [case for case in covering(0, len(ESTIMATORS)) if case.estimator != "fixed-lag filter"]
# The smoother's derivatives are custom rules, which JAX batches apart from their functions.
AFTER_VMAP = Case("sample_posterior", ARGUMENTS, ("jit", "jvp", "vmap_all"), throw=False)
# Without static parameters, some of that rule's results are empty arrays.
NO_PARAMETERS = Case("smooth", ARGUMENTS, ("grad", "vmap_all", "vmap_all", "jit"), throw=False)


@pytest.mark.parametrize("case", [*SEEDED, AFTER_VMAP, NO_PARAMETERS], ids=str)
def test_against_finite_differences(case):
    check(case)


def on_devices(function, in_specs=P(AXIS), out_specs=P(AXIS)):  # noqa: B008
    return jax.jit(jax.shard_map(function, mesh=mesh(), in_specs=in_specs, out_specs=out_specs))


def test_second_derivatives_sum_over_devices():
    def loss(scan, a, xs):
        return scan(lambda c, x: (jnp.sin(a * c + x), None), xs[0], xs)[0]

    def total(a, xs):
        return lax.psum(loss(est.native.scan, a, xs[0]), AXIS)

    xs = np.random.default_rng(0).normal(size=(2, 4))
    actual = jax.hessian(on_devices(total, (P(), P(AXIS)), P()))(0.7, xs)
    expected = jax.hessian(lambda a: sum(loss(lax.scan, a, x) for x in xs))(0.7)
    np.testing.assert_allclose(actual, expected, rtol=1e-10)


def test_a_step_may_ask_which_device_it_is_on():
    def count(xs):
        return est.native.scan(lambda c, _: (c + lax.axis_index(AXIS), None), 0, length=3)[0][None]

    np.testing.assert_array_equal(on_devices(count)(np.zeros(2)), [0, 3])


def test_the_loop_stays_compiled_on_devices():
    run = on_devices(lambda y: ESTIMATORS["extended"](build({}), y[0], False)[None])
    (route,) = est.native.explain(run, np.ones((2, 5)))
    assert route.compiled


def test_a_custom_rule_is_batched_like_its_function():
    @jax.custom_jvp
    def known_root(root, a):
        return batched_like(root, a)

    known_root.defjvp(lambda at, by: (known_root(*at), by[1] * jnp.arange(2.0)))

    def total(a):
        return jnp.sum(jax.vmap(known_root, (None, 0))(jnp.zeros(2), a) * np.array([[1], [10]]))

    np.testing.assert_array_equal(jax.grad(jax.jit(total))(jnp.ones(2)), [1, 10])
