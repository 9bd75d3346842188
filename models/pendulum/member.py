"""One filter of the bank: an extended filter that learns its noise and scores itself."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

import estimation as est

from .history import NOISE_FLOOR, Summary
from .model import Link
from .motion import Motion

Channels = dict[str, Any]
Priors = dict[str, est.Cost]

# In seconds: a pause that loses the motion, the time to find it, and the memory of the noise.
_GAP, _HOLD, _NOISE_SECONDS = 0.25, 0.8, 0.5
_FIRST_NOISE = 0.15
# The largest squared innovation that the noise learns from, while finding the motion and after.
_FIRST, _UNCONFIRMED, _CONFIRMED = 1.5, 2.0, 16.0
_DOF = 20.0
# With these even slightly wrong, a filter would not find the motion, or would distrust the gyro.
_NEVER_HELD = ("mounting", "gyro_bias")


class Guess(NamedTuple):
    """How a member starts, and how far it distrusts its own linearisation.

    Its first angle is `tilt` times the static tilt, plus `turn`, within `width`. `spin` is the sign
    of a first rate that would explain the radial reading. With `mirror`, it starts opposite to the
    latest estimate. Linearisation errors persist over rows, so they count `caution` times their
    variance.
    """

    tilt: Any = 0.0
    turn: Any = 0.0
    spin: Any = 0.0
    mirror: Any = 0.0
    width: Any = 0.6
    caution: Any = 3.0


class Rows(NamedTuple):
    dt: Any
    y: Channels
    u: dict[str, Any]


class Belief(NamedTuple):
    """An estimate, the prior and the noise behind it, and its penalised log likelihood.

    A reading's variance is its sensor's `variance` plus its own `shock`.
    """

    motion: Motion
    cov: Any
    params: dict[str, Any]
    params_var: Any
    bandwidth: Any
    speed: Any
    variance: Channels
    score: Any
    shock: Any = None


class Member(NamedTuple):
    """`variance` is the learned noise, and `bend` what linearising adds to it."""

    filter: est.FilterState
    log_likelihood: Float[Array, ""]
    variance: Channels
    bend: Channels
    rows: Float[Array, ""]
    age: Float[Array, ""]


class _Held(est.Model):
    """A link that uses `nominal` in place of its estimated parameters while `held`.

    Until a filter has found the motion, its linearisation errors would spoil them for good.
    """

    link: Link
    nominal: dict[str, Array]
    held: Any

    def initial(self) -> tuple[Motion, est.Cost]:
        return self.link.initial()

    def transition(self, x: Motion, u: Any, dt: Array) -> tuple[Motion, est.Cost]:
        return self.link.transition(x, u, dt)

    def observe(self, x: Motion, u: Any) -> dict[str, Any]:
        fields = {
            name: jnp.where(self.held, value, getattr(self.link, name))
            for name, value in self.nominal.items()
        }
        return est.set_fields(self.link, fields).observe(x, u)


def wrap(angle: Any) -> Any:
    """The same angle, within ±π."""
    return angle - 2 * np.pi * (angle / (2 * np.pi)).round()


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: x[index], tree)


def _bend(model: Link, x: Motion, cov: Array, u: dict[str, Array]) -> Channels:
    """The variance of each reading's second-order term in angle and rate."""
    point = jnp.stack(x[:2])

    def readings(flat: Array) -> Channels:
        angle, rate = flat.reshape(point.shape)
        return model.readings(x._replace(angle=angle, rate=rate), u)

    def variance(hessian: Array) -> Array:
        product = hessian @ cov[: point.size, : point.size]
        return jnp.einsum("...ij,...ji->...", product, product) / 2

    return jax.tree.map(variance, jax.jacfwd(jax.jacfwd(readings))(point.ravel()))


def fresh_member(model: Link, priors: Priors, y: Channels) -> tuple[Array, Callable[..., Member]]:
    """A packed member that has seen nothing, and the function that unpacks one."""
    static = {f"link.{name}": prior for name, prior in priors.items()}
    state, zero = est.init_filter(_Held(model, {}, False), static=static), jnp.zeros(())
    variance = {name: jnp.full(value.shape, _FIRST_NOISE**2) for name, value in y.items()}
    return ravel_pytree(Member(state, zero, variance, variance, zero, zero))


def start_fields(
    model: Link, guess: Guess, latest: Motion, row: Rows, recent: dict[str, Summary]
) -> dict[str, Array]:
    """The prior of a member that starts at `row`. Over a swing, the mean reading is gravity's."""
    tilt = model.tilt({name: summary.mean for name, summary in recent.items()}, row.u)
    angle = wrap(guess.tilt * tilt + guess.turn - guess.mirror * latest.angle)
    at_rest = model.readings(Motion(angle, *[jnp.zeros_like(angle)] * 3), row.u)["radial"]
    spin = guess.spin * jnp.sqrt(jnp.abs(row.y["radial"] - at_rest) / model.radius)
    fields = {"start": angle, "start_rate": spin - guess.mirror * latest.rate}
    return jax.tree.map(jnp.nan_to_num, fields | {"start_std": guess.width})


def _learn_noise(
    member: Member, surprises: Channels, dt: Array, held: Array, recent: dict[str, Summary]
) -> Channels:
    """The noise moves until the whitened innovations have unit variance; quickly at first."""
    gain = jnp.clip(dt / _NOISE_SECONDS, 3 / (member.rows + 12), 0.25)
    variances = {}
    for name, variance in member.variance.items():
        # Rough readings confirm a rise in noise. Smooth ones suggest that the filter strays.
        largest = jnp.where(3 * variance < recent[name].roughness, _CONFIRMED, _UNCONFIRMED)
        largest = jnp.where(held, _FIRST, largest)
        change = jnp.nan_to_num(gain * (jnp.minimum(surprises[name], largest) - 1))
        # Small innovations say little of the noise while the allowance for bending hides it.
        change *= jnp.where(change < 0, variance / (variance + 2 * member.bend[name]), 1)
        variances[name] = jnp.maximum(variance * (1 + change), NOISE_FLOOR**2)
    # Without this limit, a lost filter calls the radial equation noise, and then it diverges.
    limit = 4 * variances["tangential"].max() + recent["radial"].roughness / 3
    return variances | {"radial": jnp.minimum(variances["radial"], limit)}


def advance(
    model: Link, caution: Array, member: Member, score: Array, row: Rows, recent: dict[str, Summary]
) -> tuple[Member, Belief]:
    """Take in one row."""
    lost, scales = (member.rows == 0) | (row.dt > _GAP), {}
    for name, variance in member.variance.items():
        bend = jnp.where(lost, 1, member.bend[name])
        scales[f"{name}.scale"] = jnp.sqrt(variance + caution * bend + recent[name].shock)
    names = [path.removeprefix("link.") for path in member.filter.priors]
    age = jnp.where(lost, 0, member.age + row.dt)
    nominal = {name: getattr(model, name) for name in names if name not in _NEVER_HELD}
    held = _Held(est.set_fields(model, scales), nominal, age < _HOLD)
    state, result = est.step_filter(held, member.filter, *row, throw=False)

    surprises = {
        name: result.whitened_innovations[name].reshape(variance.shape) ** 2
        for name, variance in member.variance.items()
    }
    variances = _learn_noise(member, surprises, row.dt, held.held, recent)
    bends = _bend(model, result.mean, result.cov, row.u)
    bends = {name: bends[name] for name in variances}

    # Scores have heavy tails, or a burst of vibration would hand the lead to a filter that is lost.
    gaussian = [name for name in surprises if isinstance(getattr(model, name), est.Gaussian)]
    square = sum(jnp.nansum(surprises[name]) for name in gaussian)
    score += square / 2 - (_DOF + 2) / 2 * jnp.log1p(square / _DOF)
    score += result.log_likelihood - member.log_likelihood
    score = jnp.where(result.status.ok & jnp.isfinite(score), score, -jnp.inf)
    params = {name: result.params[f"link.{name}"] for name in names}, jnp.diag(result.params_cov)
    return (
        Member(state, result.log_likelihood, variances, bends, member.rows + 1, age),
        Belief(result.mean, result.cov, *params, model.bandwidth, model.speed, variances, score),
    )
