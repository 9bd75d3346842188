"""The bank that follows a link: its priors on motion, its first guesses, and its noise.

The constants were tuned on simulated sines and spins, and checked on real swings.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import estimation as est

from .geometry import FIRST_NOISE, Geometry
from .motion import Motion, wrap
from .noise import Noise

Scales = dict[str, Array]


class Guess(NamedTuple):
    """How a member starts, and how far it distrusts its own linearisation.

    Its first angle is `tilt` times the static tilt, plus `turn` times a new angle, within `width`.
    `spin` is the sign of a first rate that would explain the radial reading. With `mirror`, it
    starts opposite to the latest estimate.
    """

    tilt: Any = 0.0
    turn: Any = 0.0
    spin: Any = 0.0
    mirror: Any = 0.0
    width: Any = 0.6
    curvature: Any = 3.0

    def fields(self) -> dict[str, Any]:
        return {
            "start_std": self.width,
            "method.watchdog.tilt": self.tilt,
            "method.watchdog.spin": self.spin,
            "method.method.method.curvature": self.curvature,
        }


# Static tilt has the wrong sign on a hanging link that swings fast, so some start from zero. Small
# swings are found by a bold filter, and large ones by a cautious one.
_STATIC, _LEVEL, _BOLD = Guess(tilt=1.0), Guess(), Guess(width=0.1, curvature=1.2)
_MIRROR, _NEAR = _BOLD._replace(mirror=1.0), Guess(tilt=1.0, width=0.1)
_FORWARD, _BACK = Guess(turn=1.0, spin=1.0), Guess(turn=1.0, spin=-1.0)
_LATER = (_NEAR, _BOLD, _MIRROR, _STATIC, _BOLD, _NEAR, _FORWARD, _MIRROR, _BOLD, _NEAR, _BACK)
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
# Bandwidths and speeds in rad/s, from rest to a jolt. Eight filters fill whole SIMD vectors.
_MEMBERS = (
    (1.2, 0.06, _NEAR),
    (2.8, 0.3, _LEVEL),
    (4.0, 0.9, _STATIC),
    (8.0, 2.5, _LEVEL),
    (12.0, 8.0, _STATIC),
)
_SCOUTS = ((4.0, 0.8, _LEVEL), (3.3, 0.45, _BOLD), (10.0, 1.7, _BOLD))

# In nats: the cost of a change of prior, and of a fresh start.
_MARGIN, _HANDICAP = 16.0, 35.0
# In seconds: before a member is judged, before it has found the motion, a scout's life, and a pause
# that loses the motion.
_PATIENCE, _SETTLE, _LIFE, _PAUSE = 0.6, 0.8, 1.0, 0.25
# Real errors are correlated, so likelihoods overstate the evidence: among priors, and geometries.
_TEMPERATURE, _GEOMETRY_TEMPERATURE = 5.0, 10.0
# The tails of the likelihood, without which a burst of vibration hands the lead to a lost filter.
_DOF = 20.0
# With these even slightly wrong, a filter would not find the motion, or would distrust the gyro.
_NEVER_HELD = ("mounting", "gyro_bias")
# A geometry is dropped once it loses this many nats a row over a review's rows: never at rest.
_LOSS, _REVIEW_ROWS = 0.3, 512
# The radial variance is at most these multiples of the tangential and of its white noise.
_OVER_TANGENTIAL, _OVER_WHITE = 4.0, 2.0
# The mean squared second difference of white noise, over its variance.
_ROUGHNESS_OF_WHITE = 6
_LEAST_GYRO_NOISE = 0.003


class _FromReadings(est.Watchdog):
    """Moves a fresh filter's prior to what the readings suggest, and adds knocks to the noise.

    Its memory is each sensor's learned scale.
    """

    sensors: tuple[str, ...] = eqx.field(static=True)
    tilt: Any = 0.0
    spin: Any = 0.0

    def init(self, system: est.System, u: Any) -> Scales:
        return {name: jnp.ones((), system.dtype) for name in self.sensors}

    def before(self, system: est.System, memory: Scales, row: est.Row) -> tuple:
        model: Any = system.model
        # Over a swing, the mean reading is gravity's.
        angle = wrap(model.start + self.tilt * model.tilt(row.u["mean"], row.u))
        at_rest = model.readings(Motion(angle, *[jnp.zeros_like(angle)] * 3), row.u)["radial"]
        force = jnp.abs(jnp.where(jnp.isnan(row.y["radial"]), 0, row.y["radial"] - at_rest))
        rate = model.start_rate + self.spin * jnp.sqrt((force + FIRST_NOISE**2) / model.radius)
        # The selection lets the compiled loop skip all this on every other row.
        start = {
            "start": jnp.where(row.first, angle, 0),
            "start_rate": jnp.where(row.first, rate, 0),
        }
        noise = {
            name: jnp.sqrt(1 + row.u["shock"][name] / (scale * getattr(model, name).scale) ** 2)
            for name, scale in memory.items()
        }
        return memory, system.with_fields(start), row._replace(u=row.u | {"noise": noise})

    def after(self, system: est.System, memory: Scales, row: est.Row, result: Any) -> tuple:
        return result.scales, result


class _Bounds(eqx.Module):
    """The limits of the learned scales, which are multiples of `unit`."""

    noise: Noise
    unit: Any

    def __call__(self, scales: Scales, row: est.Row) -> Scales:
        white = {n: x / _ROUGHNESS_OF_WHITE / self.unit**2 for n, x in row.u["roughness"].items()}
        tangential, radial = scales["tangential"] ** 2, scales["radial"] ** 2
        # Otherwise a lost filter calls the radial equation noise, and then it diverges.
        radial = jnp.minimum(radial, _OVER_TANGENTIAL * tangential + _OVER_WHITE * white["radial"])
        # A brisk prior would absorb the tangential noise, but both axes belong to one sensor.
        tangential = jnp.maximum(tangential, jnp.minimum(radial, white["tangential"]))
        scales = scales | {"tangential": jnp.sqrt(tangential), "radial": jnp.sqrt(radial)}
        least = vars(self.noise) | {"gyro": _LEAST_GYRO_NOISE}
        return {name: jnp.maximum(x, least[name] / FIRST_NOISE) for name, x in scales.items()}


def _next_scout(count: Array, latest: est.FilterResult, row: est.Row) -> dict[str, Any]:
    guess = Guess(*jnp.array(_LATER)[count % len(_LATER)])
    return guess.fields() | {
        "start": guess.turn * _GOLDEN_ANGLE * count - guess.mirror * latest.mean.angle,
        "start_rate": -guess.mirror * latest.mean.rate,
    }


def bank(geometry: Geometry, noise: Noise) -> est.Bank:
    """Filters for all the priors on motion; if the geometry is open, for each candidate of it."""
    model, priors = geometry.model, geometry.priors()
    zero = np.zeros(np.shape(model.start))

    def members(table: tuple) -> list[dict[str, Any]]:
        return [
            {"bandwidth": noise.bandwidth * bandwidth, "speed": noise.speed * speed}
            | {"start": zero, "start_rate": zero}
            | guess.fields()
            for bandwidth, speed, guess in table
        ]

    adaptive = est.Adaptive(
        est.Extended(curvature=1.0),
        geometry.sensors,
        memory=noise.memory,
        bounds=_Bounds(noise, model.radial.scale),
        settle=_SETTLE,
        hold=[name for name in priors if name not in _NEVER_HELD],
        dof=_DOF,
    )
    motions = est.Bank(
        members(_MEMBERS),
        est.Recovery(adaptive, watchdog=_FromReadings(geometry.sensors)),
        temperature=_TEMPERATURE,
        angles="angle",
        takeover=est.Takeover(_MARGIN, _PATIENCE, _PAUSE),
        scouts=est.Scouts(members(_SCOUTS), _LIFE, handicap=_HANDICAP, start=_next_scout),
    )
    candidates = geometry.candidates()
    if len(candidates) == 1:
        return motions
    return est.Bank(
        candidates,
        motions,
        # Ties go to the first.
        probabilities=np.linspace(1, 0.95, len(candidates)),
        report="leading",
        temperature=_GEOMETRY_TEMPERATURE,
        angles=["angle", *{"mounting"}.intersection(priors)],
        drop=_LOSS * _REVIEW_ROWS,
        every=_REVIEW_ROWS,
    )
