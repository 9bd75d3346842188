"""Posteriors over a model's parameters, with NumPyro."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import Distribution
from numpyro.infer import MCMC, NUTS, init_to_value

from ..core.data import Data
from ..core.model import Model
from ..core.status import EstimationError
from ..core.system import Static
from ..core.trees import compiled, get_field, set_fields
from ..filters.base import Filter
from ..filters.run import as_method, filter, proper_priors
from .fitting import as_recordings


@compiled
def _total(model: Model, batch: Data, method: Filter, priors: dict[str, Any]) -> Float[Array, ""]:
    def one(data: Data) -> Array:
        result = filter(model, data, method, static=priors, throw=False)
        return jnp.where(result.status.ok, result.log_likelihood, -jnp.inf)

    return jax.vmap(one)(batch).sum()


def _stacked(data: Data | Sequence[Data]) -> Data:
    if isinstance(data, Data) and np.ndim(data.dt) == 2:
        return data
    return Data.stack(as_recordings(data, "data"))


def likelihood_factor(
    name: str,
    model: Model,
    data: Data | Sequence[Data],
    *,
    method: Filter | str = "extended",
    static: Static = None,
) -> None:
    """Inside a NumPyro model, add the log likelihood of `data`, with the states integrated out.

    Build `model` from the sampled parameters. Where the filter fails, the likelihood is zero.
    """
    numpyro.factor(name, _total(model, _stacked(data), as_method(method), proper_priors(static)))


def numpyro_model(
    model: Model,
    data: Data | Sequence[Data],
    priors: Mapping[str, Distribution],
    *,
    method: Filter | str = "extended",
    static: Static = None,
) -> Callable[[], None]:
    """A NumPyro model without arguments, for `MCMC` or `SVI`.

    `priors` maps dotted paths of fields to distributions, and each path names a sample site. A
    scalar distribution applies to each component of an array. Other fields keep their values.
    """
    sites, batch = _sites(model, priors), _stacked(data)

    def program() -> None:
        values = {path: numpyro.sample(path, prior) for path, prior in sites.items()}
        drawn = set_fields(model, values)
        likelihood_factor("log_likelihood", drawn, batch, method=method, static=static)

    return program


def _sites(model: Model, priors: Mapping[str, Distribution]) -> dict[str, Distribution]:
    if not isinstance(priors, Mapping) or not priors:
        raise ValueError('priors must name fields, as in {"gps.scale": dist.LogNormal(0, 1)}')
    sites = {}
    for path, prior in priors.items():
        value = get_field(model, path)
        if not isinstance(prior, Distribution):
            raise TypeError(f"the prior of {path!r} must be a NumPyro distribution, not {prior!r}")
        if not isinstance(value, int | float | np.ndarray | np.generic | jax.Array):
            raise ValueError(
                f"{path!r} is a {type(value).__name__}, not an array. Name one of its fields, or "
                "build it in a NumPyro model of your own with est.learning.likelihood_factor"
            )
        shape = np.shape(value)
        if prior.shape() not in (shape, ()):
            raise ValueError(f"the prior of {path!r} has shape {prior.shape()}, not {shape}")
        expanded = prior if prior.shape() == shape else prior.expand(shape)
        sites[path] = expanded.to_event()
    return sites


def sample_params(
    model: Model,
    data: Data | Sequence[Data],
    priors: Mapping[str, Distribution],
    key: PRNGKeyArray,
    *,
    method: Filter | str = "extended",
    static: Static = None,
    num_warmup: int = 500,
    num_samples: int = 1000,
    num_chains: int = 4,
    progress: bool = False,
) -> MCMC:
    """Run NUTS on `numpyro_model`, from the model's own values where the priors allow them.

    The chains run together in SIMD lanes. The result is NumPyro's `MCMC`: call its `get_samples`
    or `print_summary`, or pass it to `arviz.from_numpyro`.
    """
    program = numpyro_model(model, data, priors, method=method, static=static)
    start = {}
    for path, prior in _sites(model, priors).items():
        value = jnp.asarray(get_field(model, path), float)
        free = numpyro.distributions.biject_to(prior.support).inv(value)
        if prior.support(value).all() and jnp.isfinite(free).all():
            start[path] = value
    sampler = NUTS(program, dense_mass=True, init_strategy=init_to_value(values=start))
    mcmc = MCMC(
        sampler,
        num_warmup=num_warmup,
        num_samples=num_samples,
        num_chains=num_chains,
        chain_method="vectorized",
        progress_bar=progress,
    )
    try:
        mcmc.run(key, extra_fields=("energy", "num_steps", "accept_prob"))
    except RuntimeError as error:
        # NumPyro only says that it found no valid start. The filter knows why.
        for index, recording in enumerate(as_recordings(data, "data")):
            if not (status := filter(model, recording, method, static=static, throw=False).status):
                raise EstimationError(f"the filter fails on recording {index}: {status}") from error
        raise
    return mcmc
