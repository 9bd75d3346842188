"""Every family's entry points are traceable and take any cost, and no model has a dead field.

Each file of tests/contracts has `CASES` and `MODELS`: dicts of functions that make a `Case` or a
`Fields`. Compiling is dear, so the three transformations are compiled as one, and the three costs
as one. With ESTIMATION_THOROUGH=1, each cost also goes through each transformation by itself.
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


THOROUGH = bool(os.getenv("ESTIMATION_THOROUGH"))
thorough = pytest.mark.skipif(not THOROUGH, reason="set ESTIMATION_THOROUGH=1")
# Each of these takes about a minute to compile, which only a thorough run spends.
DEAR_GRADIENTS = ("body.link", "hand.track", "mecanum.calibrate")


class OneOf(est.Cost):
    """The cost of `COSTS` that `chosen` marks."""

    chosen: np.ndarray

    def penalty(self, distance2, dim):
        return self._pick([cost.penalty(distance2, dim) for cost in COSTS.values()])

    def log_normaliser(self, dim):
        return self._pick([cost.log_normaliser(dim) for cost in COSTS.values()])

    def _pick(self, values):
        return sum(jnp.where(self.chosen[i], value, 0) for i, value in enumerate(values))


def one_of(kind):
    return OneOf(1.0, np.array(list(COSTS)) == kind)


def value(case, readings, cost):
    return case.value(case.call(readings, cost))


def stacked(case):
    return jax.tree.map(lambda *both: np.stack(both), *case.readings)


def assert_close(found, expected, case):
    allowed = case.tolerance * np.nanmax(np.abs(expected))
    np.testing.assert_allclose(found, expected, rtol=0, atol=allowed)


def projected(values):
    return jnp.nansum(np.random.default_rng(0).normal(size=np.shape(values)) * values)


def gradient(case):
    """By the readings and the cost, with the value and the status."""

    def loss(given):
        result = case.call(*given)
        return projected(case.value(result)), (case.value(result), result.status)

    return lambda readings, cost: eqx.filter_grad(loss, has_aux=True)((readings, cost))


def without_gradient(case):
    def run(readings, cost):
        result = case.call(readings, cost)
        return None, (case.value(result), result.status)

    return run


def assert_slopes(case, readings, cost, found):
    """Along each gradient, by a step that is a share of the point's largest number."""
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(found))

    def check(point, slopes, function, share):
        largest = max(np.nanmax(np.abs(x)) for x in jax.tree.leaves(point))
        steepest = max(np.abs(x).max() for x in jax.tree.leaves(slopes))
        assert steepest > 0
        step = share * largest / steepest
        ahead, behind = (
            eqx.apply_updates(point, jax.tree.map(lambda g, h=h: h * np.asarray(g), slopes))
            for h in (step, -step)
        )
        slope = sum(np.sum(np.square(g)) for g in jax.tree.leaves(slopes))
        change = projected(function(ahead)) - projected(function(behind))
        assert change / (2 * step) == pytest.approx(slope, rel=0.05)

    check(readings, found[0], lambda moved: value(case, moved, cost), 1e-5)
    if case.takes_cost:
        check(cost, found[1], lambda moved: value(case, readings, moved), 1e-2)


@pytest.mark.parametrize("name", CASES)
class TestEntryPoint:
    def test_jit_of_vmap_of_grad_gives_the_plain_numbers_under_each_cost(self, name):
        case, seen = CASES[name](), []
        sloped = THOROUGH or name not in DEAR_GRADIENTS
        traced = jax.jit(jax.vmap(gradient(case) if sloped else without_gradient(case), (0, None)))
        for kind in COSTS if case.takes_cost else ["gaussian"]:
            slopes, (values, status) = traced(stacked(case), one_of(kind))
            assert status
            plain = np.stack([value(case, one, one_of(kind)) for one in case.readings])
            assert_close(values, plain, case)
            if sloped and (kind == "student" or not case.takes_cost):
                assert_slopes(case, case.readings[0], one_of(kind), est.arrays.take(slopes, 0))
            seen.append(plain)
        assert all(np.any(other != seen[0]) for other in seen[1:])

    def test_the_framework_agrees_on_its_model_and_data(self, name):
        case = CASES[name]()
        if case.again is None:
            pytest.skip("a paper's own algorithm, which has no model")
        result = case.call(case.readings[0], one_of("gaussian"))
        assert isinstance(result.model, est.Model)
        assert isinstance(result.data, est.Data)
        assert_close(case.again(result), case.value(result), case)


@thorough
@pytest.mark.parametrize("kind", COSTS)
@pytest.mark.parametrize("name", CASES)
class TestEachTransformation:
    def test_jit(self, name, kind):
        case, cost = CASES[name](), COSTS[kind]
        result = jax.jit(case.call)(case.readings[0], cost)
        assert result.status
        assert_close(case.value(result), value(case, case.readings[0], cost), case)

    def test_vmap(self, name, kind):
        case, cost = CASES[name](), COSTS[kind]
        found = jax.vmap(lambda readings: value(case, readings, cost))(stacked(case))
        assert_close(found, np.stack([value(case, one, cost) for one in case.readings]), case)

    def test_grad(self, name, kind):
        case, cost = CASES[name](), COSTS[kind]
        assert_slopes(case, case.readings[0], cost, gradient(case)(case.readings[0], cost)[0])


@thorough
@pytest.mark.parametrize("name", CASES)
def test_a_trace_in_float32_follows_a_plain_call(name):
    case, cost = CASES[name](), COSTS["student"]
    with jax.enable_x64(False):
        plain = value(case, case.readings[0], cost)
        slopes, (found, status) = jax.jit(gradient(case))(case.readings[0], cost)
    assert status
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(slopes))
    assert_close(found, plain, case._replace(tolerance=max(case.tolerance, 1e-2)))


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
