"""Derivatives by source, estimator and order of transformations, held to finite differences.

Each estimator gives a loss of one recording. Each order of transformations must give the sum of
that loss over several recordings, and the sum's derivative by the chosen sources.

For a larger sweep than the suite's, run
`JAX_NUM_CPU_DEVICES=2 python tests/derivative_cases.py SEED CASES`.
"""

import contextlib
import functools
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import estimation as est

LENGTH, DEVICES, AXIS = 5, 2, "recordings"
T = np.arange(float(LENGTH))
VALUES = {
    "field": 0.7,
    "data": 1.1,
    "cost parameter": 2.0,
    "initial guess": 0.2,
    "model closure": 0.3,
    "cost closure": 1.4,
}
ARGUMENTS = ("field", "data", "cost parameter", "initial guess")


class SoftCost(est.Cost):
    width: jax.Array
    weighting: jax.Array

    def strength(self):
        return self.weighting

    def penalty(self, distance2, dim):
        return self.strength() * self.width * jnp.sqrt(self.width**2 + distance2)

    def log_normaliser(self, dim):
        return -dim * jnp.log(self.strength()) / 2


class Decay(est.Model):
    gain: jax.Array
    bend: jax.Array
    start: jax.Array
    sensor: est.Cost

    def bending(self):
        return self.bend

    def move(self, x):
        return self.gain * x + self.bending() * jnp.sin(x)

    def initial(self):
        return self.start, est.Gaussian(1.0)

    def transition(self, x, u, dt):
        return self.move(x), est.Gaussian(0.4)

    def observe(self, x, u):
        return {"y": (x, self.sensor)}


def build(given):
    """The model, which closes over the closures among `given` and has the rest in fields."""

    class ClosingCost(SoftCost):
        def strength(self):
            return given["cost closure"]

    class ClosingModel(Decay):
        def bending(self):
            return given["model closure"]

    values = VALUES | {name: value for name, value in given.items() if "closure" not in name}
    cost = ClosingCost if "cost closure" in given else SoftCost
    model = ClosingModel if "model closure" in given else Decay
    sensor = cost(0.5, values["cost parameter"], values["cost closure"])
    return model(values["field"], values["model closure"], values["initial guess"], sensor)


def data_of(y):
    return est.Data(T, {"y": y})


def filtering(method):
    def loss(model, y, throw):
        result = est.filter(model, data_of(y), method, throw=throw)
        return result.log_likelihood + jnp.sin(result.mean).sum() + result.cov.sum()

    return loss


def stepping(model, y, throw):
    state = est.init_filter(model)
    for row in y[:2]:
        state, result = est.step_filter(model, state, 1.0, {"y": row}, throw=throw)
    return result.log_likelihood + result.mean


def predicting(model, y, throw):
    ahead = est.predict(model, model.start + y[0], jnp.eye(1), np.ones(3), throw=throw)
    return jnp.sin(ahead.mean).sum() + ahead.cov.sum()


def simulating(model, y, throw):
    _, data = est.simulate(model, jax.random.key(0), T, throw=throw)
    return jnp.sin(data.y["y"] - y).sum()


TIGHT = est.GaussNewton(tolerance=1e-10)


def smoothing(model, y, throw):
    result = est.smooth(model, data_of(y), TIGHT, initial=model.start + y, throw=throw)
    return jnp.sin(result.mean).sum() + result.cost


def lagging(model, y, throw):
    return jnp.sin(est.smooth(model, data_of(y), est.FixedLag(2), throw=throw).mean).sum()


def sampling(model, y, throw):
    key = jax.random.key(0)
    return jnp.sin(est.sample_posterior(model, data_of(y), key, 2, throw=throw).states).sum()


def miss(model, x, sample):
    return model.move(x) - sample


def fitting(model, y, throw):
    residual = jax.tree_util.Partial(miss, model)
    options = dict(cost=model.sensor, method=TIGHT, throw=throw)
    return jnp.sin(est.least_squares(residual, model.start, y, **options).mean)


def looping(model, y, throw):
    def step(x, row):
        return model.move(x) + row, model.sensor.penalty((x - row) ** 2, 1.0)

    last, costs = est.native.scan(step, model.start, y)
    mapped = est.native.map(lambda row: model.move(row * last), y)
    return est.native.call(lambda: costs @ mapped + model.bending())


ESTIMATORS = {
    "extended": filtering("extended"),
    "iterated": filtering(est.Extended(iterations=2)),
    "unscented": filtering("unscented"),
    "fixed gain": filtering(est.FixedGain(0.5)),
    # Resampling makes the likelihood jump, which finite differences cannot follow.
    "particle": filtering(est.Particle(16, resample_below=0.0)),
    "fixed-lag filter": filtering(est.FixedLag(2)),
    "step_filter": stepping,
    "predict": predicting,
    "simulate": simulating,
    "smooth": smoothing,
    "fixed-lag smoother": lagging,
    "sample_posterior": sampling,
    "least_squares": fitting,
    "native": looping,
}


def summed(tree):
    return jax.tree.map(lambda x: x.sum(0), tree)


def mesh(kind=AxisType.Auto):
    return jax.make_mesh((DEVICES,), (AXIS,), (kind,))


def sharded(f, check_vma=True, varying=False):
    def on_device(a, y):
        a = lax.pcast(a, AXIS, to="varying") if varying else a
        return jax.tree.map(lambda x: x[None], f(a, y[0]))

    specs = dict(in_specs=(P(), P(AXIS)), out_specs=P(AXIS))
    mapped = jax.shard_map(on_device, mesh=mesh(), check_vma=check_vma, **specs)
    return lambda a, y: summed(mapped(a, y))


def placed(f, kind):
    """The recordings are merely put on the devices."""

    def call(a, y):
        y = jax.device_put(y, NamedSharding(mesh(kind), P(AXIS)))
        return jax.jit(lambda a, y: summed(jax.vmap(f, (None, 0))(a, y)))(a, y)

    return call


def each_with_its_own(f):
    return lambda a, y: summed(jax.vmap(f)(jnp.stack([a] * len(y)), y))


# Each of these takes one more leading axis of recordings, and sums over it.
MAPS = {
    "vmap": lambda f: lambda a, y: summed(jax.vmap(f, (None, 0))(a, y)),
    "vmap_all": each_with_its_own,
    "shard_map": sharded,
    "shard_map_varying": lambda f: sharded(f, varying=True),
    "shard_map_unchecked": lambda f: sharded(f, check_vma=False),
    "placed": lambda f: placed(f, AxisType.Auto),
    "placed_explicitly": lambda f: placed(f, AxisType.Explicit),
    "pmap": lambda f: lambda a, y: summed(jax.pmap(f, in_axes=(None, 0))(a, y)),
}


def forward(f):
    def value_and_slopes(a, y):
        slopes, value = jax.jacfwd(lambda a: (f(a, y),) * 2, has_aux=True)(a)
        return value, slopes

    return value_and_slopes


TRANSFORMS = MAPS | {"jit": jax.jit, "grad": jax.value_and_grad, "jvp": forward}


class Case(NamedTuple):
    """`order` names the transformations from the outermost to the innermost."""

    estimator: str
    sources: tuple[str, ...]
    order: tuple[str, ...]
    throw: bool

    def __str__(self):
        parts = self.estimator, "+".join(self.sources), "(".join(self.order)
        return f"{', '.join(parts)}, throw={self.throw}"


def random_case(rng, estimator, sources, spread):
    order = [spread, str(rng.choice(["grad", "grad", "jvp"])), "jit"]
    order += [str(rng.choice(["vmap", "vmap_all"]))] * int(rng.integers(2))
    order = [str(name) for name in rng.permutation(order)]
    differentiates_inside = {"grad", "jvp"} & set(order[order.index(spread) :])
    if spread == "shard_map" and differentiates_inside:
        # There JAX itself would sum the gradient of a shared value over the devices.
        order[order.index(spread)] = "shard_map_varying"
    return Case(estimator, sources, tuple(order), bool(rng.integers(2)))


def covering(seed, count):
    """Cases that go through the estimators, the sources and the ways to map in turn."""
    rng = np.random.default_rng(seed)
    sources = [ARGUMENTS, ("model closure",), ("cost closure",), tuple(VALUES)]
    spreads = [*MAPS, "shard_map"]

    def in_turn(options):
        while True:
            yield from (options[i] for i in rng.permutation(len(options)))

    choices = zip(range(count), *map(in_turn, (list(ESTIMATORS), sources, spreads)), strict=False)
    return [random_case(rng, *choice) for _, *choice in choices]


@functools.partial(jax.jit, static_argnums=0)
def plain_loss(estimator, values, y):
    """With every value in a field, and no other transformation."""
    sensor = SoftCost(0.5, values["cost parameter"], values["cost closure"])
    model = Decay(values["field"], values["model closure"], values["initial guess"], sensor)
    with est.native.route("scan" if estimator == "native" else "auto"):
        return ESTIMATORS[estimator](model, values["data"] * y, False)


def reference(case, recordings, shift=0.0, source="field"):
    values = VALUES | {source: VALUES[source] + shift}
    return sum(float(plain_loss(case.estimator, values, y)) for y in recordings.reshape(-1, LENGTH))


def check(case):
    def loss(a, y):
        given = dict(zip(case.sources, a, strict=True))
        scale = given.get("data", VALUES["data"])
        return ESTIMATORS[case.estimator](build(given), scale * y, case.throw)

    for name in reversed(case.order):
        loss = TRANSFORMS[name](loss)
    shape = [DEVICES for name in case.order if name in MAPS]
    recordings = 0.5 * np.random.default_rng(0).normal(size=(*shape, LENGTH))
    explicit = "placed_explicitly" in case.order
    with jax.set_mesh(mesh(AxisType.Explicit)) if explicit else contextlib.nullcontext():
        value, slopes = loss(jnp.array([VALUES[name] for name in case.sources]), recordings)

    step = 1e-4
    differences = [
        (reference(case, recordings, step, name) - reference(case, recordings, -step, name))
        / (2 * step)
        for name in case.sources
    ]
    np.testing.assert_allclose(value, reference(case, recordings), rtol=1e-7, equal_nan=False)
    np.testing.assert_allclose(slopes, differences, rtol=1e-4, atol=1e-6, equal_nan=False)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    for case in covering(*map(int, sys.argv[1:3])):
        try:
            check(case)
            print("ok", case, flush=True)
        except Exception as error:
            print("FAILED", case, repr(error), flush=True)
