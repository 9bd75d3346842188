"""Seeded random step functions, held to lax.scan with NaN and infinity among the values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from estimation import native

# No operation here tells -0 from 0: folding may change the sign of a zero.
OPERATIONS = [
    lambda a, b, c, m: a + b,
    lambda a, b, c, m: a - a + b,
    lambda a, b, c, m: a * b,
    lambda a, b, c, m: -a * m[0],
    lambda a, b, c, m: m @ a,
    lambda a, b, c, m: (m * b) @ c,
    lambda a, b, c, m: a / (1 + b * b),
    lambda a, b, c, m: m[1] / (0.5 + jnp.abs(a)),
    lambda a, b, c, m: jnp.sin(a),
    lambda a, b, c, m: jnp.tanh(a),
    lambda a, b, c, m: jnp.exp(-a * a),
    lambda a, b, c, m: jnp.sqrt(a + 1.7),
    lambda a, b, c, m: jnp.maximum(a, b + 0.123),
    lambda a, b, c, m: jnp.where(a > 0.123, b, c),
    lambda a, b, c, m: jnp.where(a < 0.321, jnp.cos(b) * m[2], 0.0),
    lambda a, b, c, m: jnp.where(jnp.isfinite(a), a, m[0]),
    lambda a, b, c, m: jnp.roll(a, 1).at[0].set(b[1]),
    lambda a, b, c, m: lax.cond(a[0] > 0.123, lambda: jnp.sin(m @ b), lambda: jnp.cos(c) * a),
    lambda a, b, c, m: lax.fori_loop(0, 2, lambda i, v: 0.5 * m @ v + b[i], a),
    lambda a, b, c, m: jax.jacfwd(lambda v: jnp.sin(v) * v[0])(a) @ b,
]


def random_loop(seed):
    rng = np.random.default_rng(seed)
    program = [
        (
            OPERATIONS[rng.integers(len(OPERATIONS))],
            rng.integers(max(0, count - 5), count, 3),
            rng.choice([0.0, 0.0, 1.0, -1.0, 0.7], (3, 3)),
        )
        for count in range(3, 17)
    ]
    reverse = bool(rng.integers(2))

    def run(scan, parameter, first, xs):
        def step(carry, x):
            values = [parameter, carry, x]
            for operation, picks, matrix in program:
                values.append(operation(*(values[i] for i in picks), matrix))
            recovered = jnp.where(jnp.isnan(values[-1]), 0.3, jnp.tanh(values[-1]))
            return recovered, jnp.stack(values[3:])

        return scan(step, first, xs, reverse=reverse)

    return run, rng


def assert_same(actual, expected):
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_nan_and_infinity_reach_exactly_the_same_outputs(seed):
    run, rng = random_loop(seed)
    parameter, first, xs = rng.normal(size=3), rng.normal(size=3), rng.normal(size=(5, 30, 3))
    special = rng.random(xs.shape) < 0.15
    xs[special] = rng.choice([np.nan, np.inf, -np.inf, 0.0], special.sum())

    def ours(xs):
        return run(native.scan, parameter, first, xs)

    assert all(route.compiled for route in native.explain(ours, xs[0]))
    expected = jax.jit(lambda xs: lax.map(lambda x: run(lax.scan, parameter, first, x), xs))(xs)
    assert_same(jax.jit(jax.vmap(ours))(xs), expected)
    assert_same(jax.jit(ours)(xs[0]), jax.tree.map(lambda y: y[0], expected))


@pytest.mark.parametrize("seed", range(20, 26))
def test_gradients(seed):
    run, rng = random_loop(seed)
    args = 0.3 * rng.normal(size=3), 0.3 * rng.normal(size=3), 0.3 * rng.normal(size=(8, 3))

    def gradient(scan):
        def loss(*args):
            last, ys = run(scan, *args)
            return last.sum() + jnp.sin(ys).sum()

        return jax.jit(jax.grad(loss, (0, 1, 2)))(*args)

    assert_same(gradient(native.scan), gradient(lax.scan))
