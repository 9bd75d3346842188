import functools

import jax.numpy as jnp
import numpy as np
import pytest

import estimation as est
import nist

LONGEST = 250


@functools.cache
def residual_of(model):
    return lambda b, sample: model(jnp, b, *sample[1]) - sample[0]


def fit(name, dataset, start, scale=1.0):
    # Missing samples bring the sets to one length, so that those of one model compile once.
    y = np.pad(dataset.y, (0, LONGEST - len(dataset.y)), constant_values=np.nan)
    samples = (y, tuple(np.resize(x, LONGEST) for x in dataset.predictors))
    return est.least_squares(
        residual_of(nist.MODELS[name]), start, samples, cost=est.Gaussian(scale)
    )


@pytest.mark.parametrize("name", nist.MODELS)
def test_certified_values_from_both_starts_at_any_scale_of_the_cost(name, shared_data):
    dataset = nist.read(shared_data / "benchmarks" / "nist" / f"{name}.dat")
    for start in dataset.starts:
        for scale in (1.0, 1e-8, 1e10):
            result = fit(name, dataset, start, scale)
            np.testing.assert_allclose(result.mean, dataset.certified, rtol=1e-5)
            deviations = np.sqrt(np.diag(result.cov)) * dataset.residual_std / scale
            np.testing.assert_allclose(deviations, dataset.deviations, rtol=1e-4)
