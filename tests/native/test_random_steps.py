"""Seeded random step functions, held to lax.scan with NaN and infinity among the values.

RANDOM_STEPS=300 in the environment runs each test on that many seeds.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from estimation import native


def seeds(count, first=0):
    return range(first, first + int(os.environ.get("RANDOM_STEPS", count)))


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


@pytest.mark.parametrize("seed", seeds(20))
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


@pytest.mark.parametrize("seed", seeds(6, first=20))
def test_gradients(seed):
    run, rng = random_loop(seed)
    args = 0.3 * rng.normal(size=3), 0.3 * rng.normal(size=3), 0.3 * rng.normal(size=(8, 3))

    def gradient(scan):
        def loss(*args):
            last, ys = run(scan, *args)
            return last.sum() + jnp.sin(ys).sum()

        return jax.jit(jax.grad(loss, (0, 1, 2)))(*args)

    assert_same(gradient(native.scan), gradient(lax.scan))


def checked_against_lax(step, first, xs):
    """Both routes' results, for several recordings and for the first of them alone."""

    def ours(xs):
        return native.scan(step, first, xs)

    (route,) = native.explain(ours, xs[0])
    assert route.compiled, route.reason
    expected = jax.jit(lambda xs: lax.map(lambda x: lax.scan(step, first, x), xs))(xs)
    actual = jax.jit(lambda xs: (jax.vmap(ours)(xs), ours(xs[0])))(xs)
    expected = expected, jax.tree.map(lambda y: y[0], expected)
    return zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True)


def random_step(rng, operations, constants, length=16):
    """A step whose outputs are all of its values. Each operation has a constant matrix."""
    program = [
        (
            operations[rng.integers(len(operations))],
            rng.integers(max(0, count - 5), count, 3),
            rng.choice(constants, (3, 3)),
        )
        for count in range(2, length)
    ]

    def step(carry, x):
        values = [carry, x]
        for operation, picks, matrix in program:
            values.append(operation(*(values[i] for i in picks), matrix).astype(x.dtype))
        return values[-1], values[2:]

    return step


TABLE = np.random.default_rng(0).integers(0, 100, 300)
ON_BOOLEANS = [
    lambda a, b, c, m: a @ b ^ c,
    lambda a, b, c, m: m @ a,
    lambda a, b, c, m: jnp.outer(a, b) @ c,
    lambda a, b, c, m: a + b,
    lambda a, b, c, m: a * m[0],
    lambda a, b, c, m: ~a,
    lambda a, b, c, m: a ^ m[1],
    lambda a, b, c, m: (a & b) | (c & m[0]),
    lambda a, b, c, m: jnp.where(a > b, c, m[2]),
    lambda a, b, c, m: (a <= m[0]) == b,
    lambda a, b, c, m: jnp.maximum(a, b) != jnp.minimum(c, m[0]),
    lambda a, b, c, m: jnp.stack([a.max(), b.min(), c.sum() > 1]),
    lambda a, b, c, m: jnp.stack([a.any(), b.all(), c.prod() > 0]),
    lambda a, b, c, m: jnp.sort(a),
    lambda a, b, c, m: jnp.roll(a, jnp.argmax(b) + jnp.argmin(c)),
    lambda a, b, c, m: a.at[jnp.argmax(b)].max(c[0]),
    lambda a, b, c, m: jnp.cumsum(a) % 2,
]
ON_INTEGERS = [
    *ON_BOOLEANS,
    lambda a, b, c, m: a - b * m[0],
    lambda a, b, c, m: -a + jnp.abs(b) * jnp.sign(c),
    lambda a, b, c, m: lax.div(a, b) + lax.rem(c, m[0]),
    lambda a, b, c, m: lax.div(m[0], m[1]) + lax.rem(a, b),
    lambda a, b, c, m: a // m[0] + b % m[1],
    lambda a, b, c, m: a**3,
    lambda a, b, c, m: a.at[np.array([0, 0, 2])].add(b),
    lambda a, b, c, m: (a << (b & 15)) ^ (c >> m[0]),
    lambda a, b, c, m: lax.shift_right_logical(a, b) + lax.shift_right_arithmetic(c, m[0]),
    lambda a, b, c, m: jnp.clip(a, m[0], b),
    lambda a, b, c, m: (a * 1.5).astype(b.dtype) + (m[0] * 2.5).astype(np.float32).astype(int),
    lambda a, b, c, m: a.astype(np.int8).astype(np.uint32) // 3,
    lambda a, b, c, m: jnp.matmul(m, a, preferred_element_type=jnp.int64) // 7,
    lambda a, b, c, m: lax.cummax(a) + jnp.cumprod(b) + jnp.bitwise_and.reduce(c),
    lambda a, b, c, m: lax.switch(a[0], [lambda: a, lambda: b, lambda: c]),
    lambda a, b, c, m: a.at[b[0]].set(c[0]),
    lambda a, b, c, m: a.at[b].get(mode="fill", fill_value=7),
    lambda a, b, c, m: jnp.asarray(TABLE).at[a].get(mode="clip", wrap_negative_indices=False),
    lambda a, b, c, m: lax.dynamic_slice(TABLE, (a[0],), (3,), allow_negative_indices=False),
]


@pytest.mark.parametrize("seed", seeds(7))
def test_booleans_and_small_integers(seed):
    rng = np.random.default_rng(seed)
    dtype = np.dtype([bool, np.uint8, np.int8, bool, np.int16, np.uint16, np.uint32][seed % 7])
    values = np.array([0, 0, 1, 1, 2, -1, 7, 127, 128, 255, 299, 2**15]).astype(dtype)
    values = values[:4] if dtype.kind == "b" else values
    step = random_step(rng, ON_BOOLEANS if dtype.kind == "b" else ON_INTEGERS, values)
    for a, b in checked_against_lax(step, rng.choice(values, 3), rng.choice(values, (3, 20, 3))):
        np.testing.assert_array_equal(a, b, strict=True)


# Results are exact or far from zero, so that rounding cannot decide a sign.
ON_ZEROS = [
    lambda a, b, c, m: a + b,
    lambda a, b, c, m: a - b,
    lambda a, b, c, m: 0 - a,
    lambda a, b, c, m: a + 0,
    lambda a, b, c, m: -a,
    lambda a, b, c, m: a * 0,
    lambda a, b, c, m: a * b,
    lambda a, b, c, m: a * a,
    lambda a, b, c, m: a * m[0],
    lambda a, b, c, m: a + np.append(1, m[0, 1:]),
    lambda a, b, c, m: m[0] - a,
    lambda a, b, c, m: a - m[0],
    lambda a, b, c, m: m[0] / jnp.copysign(2, a),
    lambda a, b, c, m: a / -2,
    lambda a, b, c, m: jnp.sign(1 / a),
    lambda a, b, c, m: jnp.round(jnp.arctan2(a, b)),
    lambda a, b, c, m: jnp.round(jnp.arctan2(a, -1)),
    lambda a, b, c, m: jnp.sign(a ** (0 * b - 3)),
    lambda a, b, c, m: jnp.where(jnp.signbit(a), b, c),
    lambda a, b, c, m: jnp.where(a > 0, m[0], m[1]),
    lambda a, b, c, m: jnp.maximum(a, b),
    lambda a, b, c, m: jnp.minimum(a, m[0]),
    lambda a, b, c, m: jnp.stack([a.max(), b.min(), c.prod()]),
    lambda a, b, c, m: jnp.abs(a),
    lambda a, b, c, m: jnp.trunc(4 * jnp.sin(jnp.clip(a, -1, 1))),
    lambda a, b, c, m: jnp.ceil(jnp.tanh(a) / 2),
    lambda a, b, c, m: jnp.floor(jnp.sqrt(jnp.where(a < 0, 1, a))),
    lambda a, b, c, m: lax.rem(a, 2.0),
    lambda a, b, c, m: a.astype(np.float32),
    lambda a, b, c, m: jnp.sort(a),
    lambda a, b, c, m: m @ a,
    lambda a, b, c, m: jnp.cumsum(a),
    lambda a, b, c, m: jnp.roll(a, 1).at[0].set(b.sum()),
]


@pytest.mark.parametrize("seed", seeds(8))
def test_signed_zeros(seed):
    rng = np.random.default_rng(seed)
    values = np.array([0.0, -0.0, 0.0, -0.0, 1.0, -1.0, 2.0])
    # No constant holds a -0, since XLA takes constants that differ only in that for the same.
    step = random_step(rng, ON_ZEROS, values + 0.0)

    def restarting(carry, x):
        last, ys = step(carry, x)
        return jnp.where(jnp.abs(last) < 3, last, x), ys

    xs = rng.choice(values, (3, 20, 3))
    for a, b in checked_against_lax(restarting, rng.choice(values, 3), xs):
        np.testing.assert_array_equal(a, b)
        np.testing.assert_array_equal(np.signbit(a) & (a == 0), np.signbit(b) & (b == 0))
