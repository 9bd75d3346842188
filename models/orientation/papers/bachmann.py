"""Bachmann's filter: the framework's fixed-gain filter, or the patent's step in full order."""

import functools
from typing import Any, Literal, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Array, Float

import estimation as est
from estimation import inertial, native
from estimation.arrays import scan_chunks

from ..frames import Vector, follow, identity, near
from ..marg import MargModel, Surveyed
from ..result import Estimate
from ..samples import Samples
from ..strapdown import Sample
from .complementary import gauss_newton
from .recursion import Reading, Recursion, Survey, read, require_non_negative, status_of

# Relative to the largest curvature. It holds the turn about a single vector still. The gain's
# rounding error grows as this shrinks, and here the two are about equal.
_DAMPING = 2e-8

# The survey and the mean of gravity; and a row's measurements and input.
Memory = tuple[Survey, Vector]
Row = tuple[dict[str, Vector], Surveyed]


class Bachmann(Recursion):
    """The MARG filter of Bachmann et al. (US 7,089,148, 2006).

    In reduced order it is `est.FixedGain` on `MargModel`.

    Attributes:
        gain: k, in 1/s. Each sample takes the share k·dt of the Gauss-Newton step, at most all.
        mag_weight: ρ, the weight of the field's error against gravity's.
        gravity_seconds: the time constant of the time-weighted gravity estimate; 0 turns it off.
        order: solve for three unknowns ("reduced") or for all four of the quaternion ("full").
        use_gyr: False gives the gyro-free variant, which wants a far larger gain.
        model: supplies the costs, as in `MargModel(mag_cost=est.StudentT(0.05))`. Its dip is
            replaced by that of the first second.
    """

    gain: Any = 1.0
    mag_weight: Any = 1.0
    gravity_seconds: Any = 0.0
    order: Literal["reduced", "full"] = eqx.field(static=True, default="reduced")
    use_gyr: bool = eqx.field(static=True, default=True)
    model: MargModel = eqx.field(default_factory=MargModel)

    def __check_init__(self) -> None:
        require_non_negative(self, "gain", "mag_weight", "gravity_seconds")
        if self.order not in ("reduced", "full"):
            raise ValueError(f"order must be 'reduced' or 'full', not {self.order!r}")
        if jnp.ndim(self.model.acc_cost.scale) or jnp.ndim(self.model.mag_cost.scale):
            raise ValueError("each of the model's costs needs a single number as its scale")

    @property
    def needs_gyr(self) -> bool:  # type: ignore[override]
        return self.use_gyr

    def _start(self) -> Vector:
        return np.zeros(3)

    def _with_cost(self, cost: est.Cost) -> "Bachmann":
        scales = {name: getattr(self.model, name).scale for name in ("acc_cost", "mag_cost")}
        return est.set_fields(self, {f"model.{n}": cost.scaled(s) for n, s in scales.items()})

    def _rate_and_gravity(self, gravity: Vector, reading: Reading) -> tuple[Vector, Vector]:
        rate = reading.gyr * self.use_gyr
        # The mean turns with the sensor, or it would lag every rotation.
        gravity = inertial.rotate(inertial.quat_exp(-rate * reading.dt), gravity)
        mean = follow(gravity, reading.acc, reading.dt * reading.acc.any(), self.gravity_seconds)
        return rate, jnp.where(gravity.any(), mean, reading.acc)

    def _step(self, orientation: SO3, gravity: Vector, reading: Reading) -> tuple[SO3, Vector]:
        """The step in full order."""
        model, dt = est.set_fields(self.model, {"dip": reading.dip}), reading.dt
        rate, gravity = self._rate_and_gravity(gravity, reading)
        orientation = model.transition(orientation, rate, dt)[0]
        measured = {"acc": inertial.unit(gravity), "mag": inertial.unit(reading.mag)}
        step = gauss_newton(model, orientation, measured, self.mag_weight, full=True)
        return SO3(inertial.unit(orientation.wxyz + jnp.minimum(self.gain * dt, 1) * step)), gravity


def is_fixed_gain(method: Any) -> TypeGuard[Bachmann]:
    return isinstance(method, Bachmann) and method.order == "reduced"


def problem(method: Bachmann, start: Float[Any, "4"]) -> tuple[MargModel, est.FixedGain]:
    """The weight ρ narrows the field's cost. At zero, `prepare` leaves the field out instead."""
    weight = method.mag_weight + (method.mag_weight == 0)
    fields = {"mag_cost": method.model.mag_cost.scaled(1 / weight), "start": start}
    fixed_gain = est.FixedGain(method.gain, _DAMPING, shrink_outliers=True)
    return est.set_fields(method.model, fields), fixed_gain


def begin() -> Memory:
    return jax.tree.map(np.asarray, (Survey.start(), np.zeros(3)))


def prepare(method: Bachmann, last: Memory, sample: Sample) -> tuple[Memory, Row]:
    survey, reading = read(last[0], sample)
    rate, gravity = method._rate_and_gravity(last[1], reading)
    vectors = {"acc": gravity, "mag": reading.mag * (method.mag_weight > 0)}
    y = {name: jnp.where(v.any(), inertial.unit(v), jnp.nan) for name, v in vectors.items()}
    u = Surveyed(rate, reading.dip, reading.align, reading.latest_acc, reading.mag)
    return (survey, gravity), (y, u)


@est.cached_jit
def _sweep(method: Bachmann, carry: tuple[Memory, Array], samples: Sample) -> tuple:
    """The gain needs no covariance, so each chunk goes on from the last one's pose alone."""
    memory, rows = native.scan(functools.partial(prepare, method), carry[0], samples)
    model, fixed_gain = problem(method, carry[1])
    # A filter's first row only sets its start, so one is put in front.
    dt, (y, u) = jax.tree.map(lambda x: jnp.concatenate([x[:1], x]), (samples.dt, rows))
    data = eqx.tree_at(lambda data: data.dt, est.Data(np.arange(len(dt)), y, u), dt)
    found = est.filter(model, data, fixed_gain, throw=False, watch=False).mean.wxyz[1:]
    last, quat = native.scan(lambda last, one: (near(one, last),) * 2, carry[1], found)
    return (memory, last), (quat, rows)


def run(method: Bachmann, samples: Samples) -> Estimate:
    sweep, start = functools.partial(_sweep, method), (begin(), identity().wxyz)
    quat, rows = scan_chunks(sweep, start, samples.columns(), fill=0)
    model, fixed_gain = problem(method, quat[0])
    return Estimate(
        quat,
        status=status_of(quat),
        model=model,
        data=est.Data(samples.t, *rows),
        method=fixed_gain,
    )
