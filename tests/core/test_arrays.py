import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import estimation as est
from estimation import arrays


def test_float64_is_for_plain_calls_and_leaves_a_float32_trace_sound():
    weights = np.array([0.1, 0.2, 0.3])

    def total(x):
        with arrays.float64():
            return arrays.on_host(weighted(x))

    weighted = jax.jit(lambda x: jnp.sum(x * weights))
    with jax.enable_x64(False):
        for _ in range(2):
            assert total(np.ones(3)) == weights.sum()
            slopes = jax.jit(jax.grad(total))(np.ones(3))
            np.testing.assert_array_equal(slopes, weights.astype(np.float32), strict=True)


@pytest.mark.parametrize("run", [lambda f: f, jax.jit], ids=["plain", "traced"])
def test_the_same_code_serves_plain_and_traced_arrays(run):
    happened, values = np.array([False, True, False, False, True]), np.arange(10.0)
    assert run(arrays.latest)(happened).tolist() == [0, 1, 1, 1, 4]
    assert run(lambda x: arrays.padded(x, 4))(values[:2]).tolist() == [0, 1, 1, 1]

    def sweep(total, chunk):
        return total + chunk.sum(), total + chunk.cumsum()

    sums = run(lambda x: arrays.scan_chunks(sweep, 0.0, x, size=4))(values)
    np.testing.assert_array_equal(sums, values.cumsum())
    tree = {"a": values[:2], "b": values[:6].reshape(2, 3)}
    back = run(lambda tree: arrays.unpack(arrays.pack(tree), tree))(tree)
    jax.tree.map(np.testing.assert_array_equal, back, tree)


def test_a_concrete_step_is_named_under_a_trace():
    with pytest.raises(TypeError, match=r"matching clocks needs concrete.*: do it first"):
        jax.jit(lambda x: arrays.concrete(x, "matching clocks", "do it first"))(1.0)


def test_a_check_raises_plainly_and_is_a_status_under_a_trace():
    def require_small(x, limit):
        if x.max() > limit:
            raise ValueError("too large")

    def status(x):
        return est.Status.of_check(require_small, x, 1.0)

    assert status(np.zeros(2))
    with pytest.raises(ValueError, match="too large"):
        status(np.full(2, 2.0))
    batch = jax.jit(jax.vmap(status))(np.array([[0.0, 0.0], [0.0, 2.0]]))
    assert batch.code.tolist() == [est.Cause.OK, est.Cause.IMPLAUSIBLE]


def test_one_policy_for_solves_that_fail():
    fine = est.Status.success()
    short, broken = (fine.flagged(True, c, 3) for c in (est.Cause.STALLED, est.Cause.NOT_FINITE))
    assert fine.then(short).then(broken).code == est.Cause.STALLED
    with warnings.catch_warnings(action="error"):
        fine.announce("the path")
    with pytest.warns(est.ConvergenceWarning, match="short of the optimum for the path"):
        short.announce("the path")
    with pytest.raises(est.EstimationError, match=r"the path could not .* not finite at row 3"):
        broken.announce("the path")
