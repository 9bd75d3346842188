"""Each family of primitives, compiled and held to lax.scan."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import jax.scipy.special as jsp
import jaxlie
import numpy as np
import pytest
from jax import lax

from estimation import native


def elementary(x):
    names = "sin cos tan sinh cosh tanh arctan arcsinh exp expm1 exp2 cbrt floor ceil sign rint"
    p, unit = jnp.abs(x) + 0.1, jnp.tanh(x) * 0.9
    return (
        [getattr(jnp, name)(x) for name in names.split()],
        [jnp.log(p), jnp.log1p(p), jnp.log2(p), jnp.sqrt(p), lax.rsqrt(p), p**x, x**-3, x**0],
        [jnp.arcsin(unit), jnp.arccos(unit), jnp.arctanh(unit), jnp.arccosh(1 + p), x % 0.3],
        [jnp.arctan2(x, x[::-1]), jnp.clip(x, -0.5, 0.5), jnp.hypot(x, p), jnp.sinc(x)],
        [jsp.erf(x), jsp.erfc(x), jsp.gammaln(p), jax.nn.sigmoid(x), jax.nn.softplus(x)],
    )


def integers(x):
    i = (x * 10).astype(jnp.int32)
    j = i[::-1] // 4
    unsigned = i.astype(jnp.uint32)
    return (
        [i // 3, i % 3, lax.div(i, j), lax.rem(i, j), abs(i), -i, ~i, jnp.sign(i), i & j, i ^ j],
        [i << j, i >> j, unsigned >> 3, unsigned // 7, jnp.maximum(i, j), i.astype(jnp.int8)],
        [(i > 0) | (j == 0), jnp.any(i > 5), jnp.all(i < 9), jnp.sum(i > 0), jsp.digamma(3 * x)],
        lax.bitcast_convert_type(x.astype(jnp.float32), jnp.int32),
    )


def indexing(x):
    m, k = jnp.outer(x, x[::-1] + 1), jnp.argmax(x)
    picks = np.array([2, 0, 2])
    return (
        [m[1:, ::-2], m[picks], m[picks, picks[::-1]], m.T.reshape(2, 8), jnp.diag(m), jnp.tril(m)],
        [m.at[1].set(x), m.at[picks, 1].add(x[:3]), m.at[:, 0].multiply(2.0), m.at[9].set(1.0)],
        [jnp.pad(m, ((1, 0), (0, 2))), jnp.roll(x, 1), jnp.tile(x, 2), *jnp.split(x, 2)],
        [m[k], m.at[k, 1].set(3.0), lax.dynamic_slice(x, (k,), (2,)), x[jnp.argsort(x)]],
        [jnp.take_along_axis(m, jnp.argmin(m, 1)[:, None], 1), jnp.cumsum(m, 1), jnp.cumprod(x)],
        [m.max(0), m.min(), m.prod(1), x.at[k + 2].get(mode="fill", fill_value=7.0)],
    )


def algebra(x):
    m = jnp.sin(jnp.outer(x, x[::-1] + 1) + jnp.arange(16.0).reshape(4, 4) ** 2)
    spd = m @ m.T + jnp.eye(4)
    factor = jnp.linalg.cholesky(spd)
    return (
        [jnp.linalg.solve(m + 2 * jnp.eye(4)[::-1], x), jnp.linalg.inv(spd), jnp.linalg.det(m)],
        [factor, jsl.cho_solve((factor, True), m), jsl.solve_triangular(factor.T, x)],
        [lax.linalg.triangular_solve(factor, m, lower=True), jnp.linalg.slogdet(spd)[1]],
        [jnp.einsum("ij,ik->ikj", m, spd), jnp.cross(x[:3], x[1:]), jnp.linalg.norm(x)],
    )


def control_flow(x):
    branches = [jnp.sin, lambda v: jnp.exp(jnp.cos(v)) * v[0], lambda v: v[::-1]]
    return (
        lax.cond(x[0] > 0, lambda: jnp.log(x[0]) * jnp.sin(x), lambda: jnp.exp(x)),
        lax.switch((2 * x[1]).astype(int), branches, x),
        lax.fori_loop(0, 3, lambda i, v: jnp.sin(v) + v[i], x),
        lax.scan(lambda c, v: (c * v + 1, c), 1.0, x, reverse=True),
        native.scan(lambda c, v: (c * v + x[0], c), 1.0, x),
        native.map(jnp.sin, x),
        jax.checkpoint(jnp.tanh)(x),
        jax.nn.relu(x),
    )


def lie_groups(x):
    pose = jaxlie.SE3.exp(jnp.concatenate([x[:3], x[1:]]))
    rotation = jaxlie.SO3.from_matrix(pose.rotation().as_matrix())
    return (pose @ pose).log(), rotation.apply(x[:3]), jaxlie.SE2.exp(x[:3]).inverse().log()


def with_loop(scan, function):
    return lambda xs: scan(lambda _, x: (None, function(x)), None, xs)[1]


def assert_trees_close(actual, expected, tolerance=1e-10):
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert a.dtype == b.dtype
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


XS = np.random.default_rng(0).normal(size=(12, 4))


@pytest.mark.parametrize(
    "function", [elementary, integers, indexing, algebra, control_flow, lie_groups]
)
def test_values_alone_and_in_lanes(function):
    ours = with_loop(native.scan, function)
    (route,) = native.explain(ours, XS)
    assert route.compiled, route.reason
    expected = jax.jit(with_loop(lax.scan, function))(XS)
    assert_trees_close(jax.jit(ours)(XS), expected)
    in_lanes = jax.jit(jax.vmap(ours))(XS.reshape(6, 2, 4))
    assert_trees_close(jax.tree.map(lambda y: y.reshape(12, *y.shape[2:]), in_lanes), expected)


@pytest.mark.parametrize("function", [elementary, indexing, algebra, control_flow, lie_groups])
def test_gradients(function):
    def gradient(scan):
        def total(xs):
            return sum(jnp.sum(jnp.sin(y)) for y in jax.tree.leaves(with_loop(scan, function)(xs)))

        return jax.grad(total)

    routes = native.explain(gradient(native.scan), XS)
    assert not [route.reason for route in routes if not route.compiled]
    assert_trees_close(jax.jit(gradient(native.scan))(XS), jax.jit(gradient(lax.scan))(XS), 1e-8)


def test_float32_stays_float32():
    xs = XS.astype(np.float32)
    actual, expected = (jax.jit(with_loop(s, elementary))(xs) for s in (native.scan, lax.scan))
    assert_trees_close(actual, expected, 1e-4)


def test_inlined_series_are_as_accurate_as_the_c_library():
    rng = np.random.default_rng(0)
    edges = [0, 1, np.pi, np.inf, -np.inf, np.nan, 1e6, 1e22, 1e-305, 1.7e308]
    spread = rng.normal(size=20_000) * 10.0 ** rng.uniform(-9, 7, 20_000)
    x = np.concatenate([edges, spread, np.pi / 2 * np.arange(5000), 1 + spread / 1e7])
    ours = jax.jit(lambda x: native.map(lambda v: (jnp.sin(v), jnp.cos(v), jnp.log(v)), x))(x)
    with np.errstate(all="ignore"):
        for actual, function in zip(ours, (np.sin, np.cos, np.log), strict=True):
            np.testing.assert_allclose(actual, function(x), rtol=1e-15)


def test_a_direct_call_takes_and_gives_numpy_arrays():
    compiled = native.Direct(lambda a, b: [a @ b, a[0] > 0], np.eye(2), np.ones(2))
    fallback = native.Direct(lambda a: [jnp.linalg.eigvalsh(a)], np.eye(2))
    product, positive = compiled(np.array([[1.0, 2], [-3, 4]]), np.array([1.0, 10]))
    assert (product.tolist(), positive.tolist()) == ([21, 37], [True, True])
    np.testing.assert_allclose(fallback(np.array([[2.0, 1], [1, 2]]))[0], [1, 3])


def test_zeros_absorb_nan_only_where_that_is_asked_for():
    def step(x):
        with native.zeros_absorb(True):
            with native.zeros_absorb(False):
                strict = 0.0 * x
            return 0.0 * x, strict

    absorbed, strict = native.map(step, np.array([np.nan, 1.0]))
    np.testing.assert_array_equal(absorbed, [0, 0])
    np.testing.assert_array_equal(strict, [np.nan, 0])


TABLE = jnp.arange(300.0)
EDGES = {
    "boolean product": (lambda a: a @ a, np.array([[True, True], [False, False]])),
    "angle at zero": (lambda y: jnp.arctan2(0 - y, -1), np.array([0.0, -0.0, 1.0])),
    "sign of a product": (lambda y: 1 / (0 * y), np.array([-2.0, 2.0, -0.0])),
    "sine of zero": (lambda y: 1 / jnp.sin(y), np.array([0.0, -0.0])),
    "small index": (lambda i: (TABLE[i], TABLE.at[i].set(0)[40:50]), np.uint8([3, 45, 200, 255])),
    "wide product": (lambda i: lax.mul(i, i, out_dtype=np.int32), np.int8([100, -128])),
    "long count": (lambda i: lax.iota(np.int8, 300)[-50:] + i, np.int8([1])),
    "empty reduction": (lambda i: lax.reduce_max(i[:0], (0,)), np.int8([[1]])),
}


@pytest.mark.parametrize("edge", EDGES)
def test_edges_of_booleans_zeros_and_small_integers(edge):
    function, xs = EDGES[edge]
    (route,) = native.explain(with_loop(native.scan, function), xs)
    assert route.compiled, route.reason
    assert_trees_close(*(with_loop(scan, function)(xs) for scan in (native.scan, lax.scan)))
