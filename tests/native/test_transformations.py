import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import grad, hessian, jacfwd, jacrev, jit, lax, vmap
from jax.experimental import checkify

from estimation import native

RNG = np.random.default_rng(1)
GAINS, XS = RNG.normal(size=(5, 2)), RNG.normal(size=(5, 7, 2))


def loss(scan, gain, xs):
    def step(carry, x):
        state, count = carry
        state = jnp.sin(gain * state[::-1]) + x * gain[0]
        return (state, count + 1), state**2 * count

    (state, _), ys = scan(step, (gain, 0), xs)
    return state.sum() + ys.mean()


def summed(f):
    return lambda *args: f(*args).sum()


ORDERS = {
    "grad": lambda f: grad(f, (0, 1))(GAINS[0], XS[0]),
    "grad vmap jit": lambda f: grad(summed(vmap(jit(f))))(GAINS, XS),
    "vmap jit grad": lambda f: vmap(jit(grad(f)))(GAINS, XS),
    "jit grad shared": lambda f: jit(grad(summed(vmap(f, (None, 0)))))(GAINS[0], XS),
    "grid": lambda f: jit(grad(summed(vmap(vmap(f, (None, 0)), (0, None))), (0, 1)))(GAINS[:3], XS),
    "other axis": lambda f: jit(vmap(f, (1, 2)))(GAINS.T, XS.transpose(1, 2, 0)),
    "forward": lambda f: jit(jacfwd(f, (0, 1)))(GAINS[0], XS[0]),
    "hessian": lambda f: jit(hessian(f))(GAINS[0], XS[0]),
    "reverse twice": lambda f: jit(jacrev(grad(f)))(GAINS[0], XS[0]),
    "forward twice": lambda f: jit(jacfwd(jacfwd(f)))(GAINS[0], XS[0]),
    "in lax.scan": lambda f: jit(grad(lambda g: lax.map(lambda x: f(g, x), XS).sum()))(GAINS[0]),
    "checkpoint": lambda f: jit(grad(jax.checkpoint(f)))(GAINS[0], XS[0]),
}


@pytest.mark.parametrize("order", ORDERS)
def test_any_order_of_transformations(order):
    actual, expected = (ORDERS[order](functools.partial(loss, s)) for s in (native.scan, lax.scan))
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-10, atol=1e-12)


def test_threads_cover_every_member():
    xs = RNG.normal(size=(1003, 400, 2))
    run = [jit(vmap(functools.partial(loss, s, GAINS[0] / 4))) for s in (native.scan, lax.scan)]
    np.testing.assert_allclose(run[0](xs), run[1](xs), rtol=1e-10)


def test_custom_derivatives_are_respected():
    @jax.custom_vjp
    def doubled_gradient(x):
        return x

    doubled_gradient.defvjp(lambda x: (x, None), lambda _, g: (2 * g,))

    def total(x):
        return native.scan(
            lambda c, _: (doubled_gradient(c) + lax.stop_gradient(c), None), x, length=3
        )[0]

    assert jit(grad(total))(1.0) == 8


def test_second_derivatives_pass_through_a_custom_vjp():
    @jax.custom_vjp
    def bent(x):
        return jnp.sin(x)

    bent.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (2 * jnp.cos(x) * g,))

    def total(scan, gain):
        return scan(lambda c, x: (jit(bent)(c * gain) + x, None), gain, XS[0])[0].sum()

    for second in (hessian, lambda f: jacrev(grad(f))):
        ours, theirs = (second(functools.partial(total, s)) for s in (native.scan, lax.scan))
        np.testing.assert_allclose(jit(ours)(GAINS[0]), jit(theirs)(GAINS[0]), rtol=1e-10)


@pytest.mark.parametrize(
    ("value", "index", "complaint"), [(1.0, 1, None), (-1.0, 1, "nan"), (1.0, 5, "out-of-bounds")]
)
def test_checkify_sees_inside_the_loop(value, index, complaint):
    @jit
    def run(values, indices):
        def step(total, row):
            return total + jnp.log(row[0]) + jnp.arange(3.0)[row[1]], None

        return native.scan(step, 0.0, (values, indices))[0]

    checked = checkify.checkify(run, checkify.float_checks | checkify.index_checks)
    error, total = checked(np.array([1.0, value]), np.array([0, index]))
    assert complaint in error.get() if complaint else (error.get(), total) == (None, 1)


@pytest.mark.parametrize("shape", ["5, 7, 2", "members, length, 2", "members, 7, 2"])
def test_an_export_holds_no_kernel_and_so_runs_anywhere(shape):
    ours, theirs = (
        jit(vmap(functools.partial(loss, s, GAINS[0]))) for s in (native.scan, lax.scan)
    )
    spec = jax.ShapeDtypeStruct(jax.export.symbolic_shape(shape), XS.dtype)
    exported = jax.export.export(ours)(spec)
    assert "custom_call @native_loop" not in exported.mlir_module()
    restored = jax.export.deserialize(exported.serialize())
    np.testing.assert_allclose(restored.call(XS), theirs(XS), rtol=1e-10)


def test_an_export_that_allows_the_kernels_keeps_them():
    function = jit(functools.partial(loss, native.scan, GAINS[0]))
    (name,) = set(re.findall(r"@(native_loop_\w+)", function.lower(XS[0]).as_text()))
    allowed = [jax.export.DisabledSafetyCheck.custom_call(name)]
    assert name in jax.export.export(function, disabled_checks=allowed)(XS[0]).mlir_module()


def unsupported(scan, gain, xs):
    def step(carry, x):
        matrix = jnp.outer(x, x) + jnp.diag(carry * gain)
        return jnp.tanh(jnp.linalg.eigvalsh(matrix)), None

    return scan(step, jnp.ones(2), xs)[0].sum()


def test_an_unsupported_step_falls_back_and_says_why():
    (route,) = native.explain(functools.partial(unsupported, native.scan), GAINS[0], XS[0])
    assert not route.compiled
    assert "eigh" in str(route)
    for transform in (grad, hessian):
        actual, expected = (
            jit(vmap(transform(functools.partial(unsupported, s)), (None, 0)))(GAINS[0], XS)
            for s in (native.scan, lax.scan)
        )
        np.testing.assert_allclose(actual, expected, rtol=1e-9)


def test_a_large_state_falls_back():
    def power(matrix):
        return native.scan(lambda c, _: (c @ c, None), matrix, length=2)[0]

    (route,) = native.explain(power, np.eye(100))
    assert not route.compiled
    np.testing.assert_array_equal(power(2 * np.eye(100)), 16 * np.eye(100))


def test_the_route_can_be_forced_for_a_function_that_is_already_compiled():
    function = jit(functools.partial(loss, native.scan))
    assert "native_loop" in function.lower(GAINS[0], XS[0]).as_text()
    with native.route("scan"):
        assert "native_loop" not in function.lower(GAINS[0], XS[0]).as_text()


def test_dropped_outputs_and_carries_cost_nothing():
    def run(xs):
        return native.scan(lambda c, x: ((c[0] + x, jnp.sin(c[1] * x)), jnp.exp(x)), (0.0, 1.0), xs)

    assert native.explain(lambda xs: run(xs)[0][0], XS[0, :, 0])[0].operations == 1
    assert native.explain(run, XS[0, :, 0])[0].operations > 4


def test_structural_zeros_fold():
    def run(xs):
        return native.scan(lambda c, x: (np.eye(10) @ c * x, None), jnp.ones(10), xs)[0]

    assert native.explain(run, XS[0, :, 0])[0].operations < 100


def test_python_numbers_take_the_steps_dtype_and_mistakes_are_named():
    total, _ = native.scan(lambda c, x: (c + x, None), 0, np.ones(3, np.float32))
    assert (total, total.dtype) == (3, np.float32)
    with pytest.raises(TypeError, match="carry"):
        native.scan(lambda c, x: (c + x, None), 0.0, np.ones((3, 2)))


def test_side_effects_still_happen():
    seen = []
    native.scan(lambda c, x: (c, jax.debug.callback(seen.append, x)), 0.0, jnp.arange(3.0))
    jax.effects_barrier()
    assert sorted(seen) == [0, 1, 2]
