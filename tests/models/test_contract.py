"""Every family's entry points are traceable and take any cost, and no model has a dead field.

Each file of tests/contracts has `CASES` and `MODELS`: dicts of functions that make a `Case` or a
`Fields`. Compiling is dear, so each cost goes through one transformation. With
ESTIMATION_THOROUGH=1 each goes through all of them.
"""

import functools
import importlib
import os
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import estimation as est

FAMILIES = [
    importlib.import_module(f"contracts.{file.stem}")
    for file in sorted((Path(__file__).parents[1] / "contracts").glob("[!_]*.py"))
]
CASES = {name: functools.cache(make) for one in FAMILIES for name, make in one.CASES.items()}
MODELS = {name: make for one in FAMILIES for name, make in one.MODELS.items()}
COSTS = {"gaussian": est.Gaussian(1.0), "student": est.StudentT(1.0), "huber": est.Huber(1.0)}


def costs(usual):
    return pytest.mark.parametrize("kind", COSTS if os.getenv("ESTIMATION_THOROUGH") else [usual])


def value(case, readings, cost):
    return case.value(case.call(readings, cost))


def assert_close(found, expected, case):
    allowed = case.tolerance * np.nanmax(np.abs(expected))
    np.testing.assert_allclose(found, expected, rtol=0, atol=allowed)


@pytest.mark.parametrize("name", CASES)
class TestEntryPoint:
    @costs("huber")
    def test_jit_gives_the_plain_numbers(self, name, kind):
        case, cost = CASES[name](), COSTS[kind]
        result = jax.jit(case.call)(case.readings[0], cost)
        assert result.status
        assert_close(case.value(result), value(case, case.readings[0], cost), case)

    @costs("gaussian")
    def test_vmap_gives_the_plain_numbers(self, name, kind):
        case, cost = CASES[name](), COSTS[kind]
        batch = jax.tree.map(lambda *both: np.stack(both), *case.readings)
        found = jax.vmap(lambda readings: value(case, readings, cost))(batch)
        assert_close(found, np.stack([value(case, one, cost) for one in case.readings]), case)

    @costs("student")
    def test_grad_gives_the_slopes_of_the_plain_call(self, name, kind):
        case, cost = CASES[name](), COSTS[kind]
        readings, rng = case.readings[0], np.random.default_rng(0)
        weights = rng.normal(size=np.shape(value(case, readings, cost)))

        def loss(readings, cost):
            return jnp.nansum(weights * value(case, readings, cost))

        by_readings, by_cost = jax.grad(loss, (0, 1))(readings, cost)
        assert all(np.isfinite(x).all() for x in jax.tree.leaves((by_readings, by_cost)))

        def check(point, gradient, function, size):
            """Along the gradient, by a step that is `size` times the point's largest number."""
            largest = max(np.nanmax(np.abs(x)) for x in jax.tree.leaves(point))
            steepest = max(np.abs(x).max() for x in jax.tree.leaves(gradient))
            assert steepest > 0
            step = size * largest / steepest
            ahead, behind = (
                function(jax.tree.map(lambda x, g, h=h: x + h * np.asarray(g), point, gradient))
                for h in (step, -step)
            )
            slope = sum(np.sum(np.square(g)) for g in jax.tree.leaves(gradient))
            assert (ahead - behind) / (2 * step) == pytest.approx(slope, rel=0.05)

        check(readings, by_readings, lambda moved: loss(moved, cost), 1e-5)
        if case.takes_cost:
            check(cost, by_cost, lambda moved: loss(readings, moved), 1e-2)

    def test_the_framework_agrees_on_its_model_and_data(self, name):
        case = CASES[name]()
        if case.again is None:
            pytest.skip("a paper's own algorithm, which has no model")
        result = case.call(case.readings[0], COSTS["gaussian"])
        assert isinstance(result.model, est.Model)
        assert isinstance(result.data, est.Data)
        assert_close(case.again(result), case.value(result), case)
        for kind in ("student", "huber"):
            assert np.any(value(case, case.readings[0], COSTS[kind]) != case.value(result))


@pytest.mark.parametrize("name", MODELS)
def test_each_field_has_a_gradient_or_a_reason(name):
    """The model's own three functions are differentiated, which compiles no estimator."""
    model, data, idle = MODELS[name]()
    model = jax.tree.map(lambda x: np.asarray(x) if type(x) is float else x, model)
    start, rng = model.initial()[0], np.random.default_rng(0)
    offsets = 0.1 * rng.normal(size=(len(data.dt), est.tangent_size(start)))

    def everything(model):
        def row(offset, u, dt):
            x = est.plus(start, offset)
            return eqx.filter(
                (model.transition(x, u, dt), model.observe(x, u)), eqx.is_inexact_array
            )

        rows = jax.vmap(row)(offsets[1:], *est.arrays.take((data.u, data.dt), slice(1, None)))
        outputs = jax.tree.leaves(eqx.filter((model.initial(), rows), eqx.is_inexact_array))
        return sum(jnp.nansum(x * rng.normal(size=x.shape)) for x in outputs)

    gradients = jax.tree.leaves_with_path(eqx.filter_jit(eqx.filter_grad(everything))(model))
    paths = {jax.tree_util.keystr(at, simple=True, separator="."): g for at, g in gradients}
    assert all(np.isfinite(g).all() for g in paths.values())
    dead = [path for path, g in paths.items() if g.size and not np.any(g)]
    assert [path for path in dead if not path.startswith(tuple(idle))] == []
    assert [reason for reason in idle if not any(path.startswith(reason) for path in dead)] == []
