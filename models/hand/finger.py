"""A finger's joint angles, from sensors on the hand and on two phalanges.

Every segment has x toward the fingertip and z out of the back of the hand, so flexion is about y.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Array, Float

import estimation as est
from estimation import arrays, inertial

from ..tracing import with_arrays
from . import wrist
from .readings import Readings, Vectors, previous, step_means

_SENSOR_HEIGHT = 0.01  # m above its bone's axis
_SPIN_SPAN = 0.02  # seconds over which the angular acceleration is taken
_LOST_RATE = 2.0  # rad/√s, where the rates are wholly in doubt
_ANGLE_PRIOR, _BIAS_PRIOR = 0.5, 0.05  # rad, rad/s
# A relaxed finger's flexion in radians, and its weight beside gravity's in (m/s²)².
_RELAXED, _RELAXED_WEIGHT = 0.5, 4.0


class State(NamedTuple):
    """`angles` are the knuckle's flexion and abduction, and the middle joint's flexion.

    `bias` is the proximal gyroscope's, and then the middle one's about y.
    """

    angles: Float[Any, "3"]
    bias: Float[Any, "4"]


class Inputs(NamedTuple):
    """One row of `FingerModel`'s inputs.

    Attributes:
        gyr: (3, 3); each segment's mean rate over the step. The hand's has no bias.
        doubt: from 0, where the rates hold, to 1, where the finger may have done anything.
        rest: whether all three sensors are at rest.
        force: (2, 2, 3); at each joint, the specific force by the sensors before and after it.
        force_weight: (2,); 1 in calm, less in fast turns, and 0 without a reading.
        field: (3, 3); each sensor's magnetic direction, or zero.
        step: the usual time between rows.
    """

    gyr: Any
    doubt: Any
    rest: Any
    force: Any
    force_weight: Any
    field: Any
    step: Any


class FingerModel(est.Model):
    """A two-axis knuckle and a hinge. Both sides of a joint must sense the same force and field.

    Only joint angles are states, so the segments' headings cannot drift apart.

    Attributes:
        force: the cost of two forces' difference, in m/s².
        field: the cost of two magnetic directions' difference.
        gyr_noise, gyr_motion_noise, gyr_bias_walk: as in `MarkerModel`.
        spread: the knuckle's usual abduction, in radians.
        start: the angles that the prior is centred on.
        rest: as in `MarkerModel`.
    """

    force: est.Cost = eqx.field(default_factory=lambda: est.StudentT(0.4))
    field: est.Cost = eqx.field(default_factory=lambda: est.StudentT(0.3))
    gyr_noise: Any = 2e-3
    gyr_motion_noise: Any = 0.01
    gyr_bias_walk: Any = 2e-4
    spread: Any = 0.3
    start: Any = eqx.field(default_factory=lambda: np.zeros(3))
    rest: est.Cost = eqx.field(default_factory=lambda: est.Gaussian(0.02))

    def initial(self) -> tuple[State, est.Cost]:
        scales = jnp.array([_ANGLE_PRIOR, self.spread / 2, _ANGLE_PRIOR, *[_BIAS_PRIOR] * 4])
        return State(self.start, np.zeros(4)), est.Gaussian(scales)

    def transition(self, x: State, u: Inputs, dt: Array) -> tuple[State, est.Cost]:
        hand, proximal = u.gyr[0], u.gyr[1] - x.bias[:3]
        flexing = proximal[1] - (jnp.cos(x.angles[1]) * hand[1] - jnp.sin(x.angles[1]) * hand[0])
        flexion = x.angles[0] + flexing * dt / 2
        spreading = jnp.cos(flexion) * proximal[2] - jnp.sin(flexion) * proximal[0] - hand[2]
        rates = jnp.array([flexing, spreading, u.gyr[2, 1] - x.bias[3] - proximal[1]])
        rate2 = u.gyr[1] @ u.gyr[1] + u.gyr[2] @ u.gyr[2]
        noise = (
            jnp.sqrt(self.gyr_noise**2 + self.gyr_motion_noise**2 * rate2) + _LOST_RATE * u.doubt
        )
        scales = jnp.append(jnp.full(3, noise), jnp.full(4, self.gyr_bias_walk))
        return State(x.angles + rates * dt, x.bias), est.Gaussian(scales * jnp.sqrt(dt))

    def observe(self, x: State, u: Inputs) -> dict[str, Any]:
        turns = {
            "knuckle": SO3.from_z_radians(x.angles[1]) @ SO3.from_y_radians(x.angles[0]),
            "middle": SO3.from_y_radians(x.angles[2]),
        }
        rates = jnp.append(u.gyr[1], u.gyr[2, 1])
        sensors = {
            "rest": est.Constraint(rates - x.bias, self.rest, when=u.rest),
            # As much information as one look at the abduction a second.
            "spread": est.Constraint(x.angles[1], est.Gaussian(self.spread / jnp.sqrt(u.step))),
        }
        for i, (joint, turn) in enumerate(turns.items()):
            weight, before, after = u.force_weight[i], u.field[i], u.field[i + 1]
            misfit = weight * (turn @ u.force[i, 1] - u.force[i, 0])
            sensors[f"{joint} force"] = est.Constraint(misfit, self.force, when=weight > 0)
            sensors[f"{joint} field"] = est.Constraint(
                turn @ after - before, self.field, when=(before != 0).any() & (after != 0).any()
            )
        return sensors


def _carried(sensor: Readings, arm: Sequence[float]) -> Vectors:
    """The acceleration that turning adds at the end of `arm`."""
    xp, rows = arrays.namespace(sensor), np.arange(len(sensor.t))
    steps = np.maximum(np.diff(sensor.t, prepend=sensor.t[0]), sensor.step)
    change = (sensor.gyr - previous(sensor.gyr)) / steps[:, None]
    window = (rows[:, None] - np.arange(max(round(_SPIN_SPAN / sensor.step), 1))).clip(0)
    lever = np.array(arm)
    return xp.cross(change[window].mean(axis=1), lever) + xp.cross(
        sensor.gyr, xp.cross(sensor.gyr, lever)
    )


def _inputs(sensors: Sequence[Readings], hand_bias: Vectors, lengths: Sequence[float]) -> Inputs:
    xp, forces, weights = arrays.namespace(sensors, hand_bias), [], []
    for i in (0, 1):
        pair = sensors[i : i + 2]
        arms = [lengths[i] / 2, 0, -_SENSOR_HEIGHT], [-lengths[i + 1] / 2, 0, -_SENSOR_HEIGHT]
        added = xp.stack([_carried(sensor, arm) for sensor, arm in zip(pair, arms, strict=True)], 1)
        forces.append(xp.stack([sensor.acc for sensor in pair], axis=1) + added)
        # The sensors' places are only guessed, so the correction is trusted by half.
        weight = 1 / (1 + inertial.length(added).sum(axis=1))
        weights.append(weight * (pair[0].measured & pair[1].measured))
    every = jax.tree.map(lambda *each: xp.stack(each, axis=1), *sensors)
    return Inputs(
        gyr=step_means(every.gyr) - hand_bias[:, None] * np.eye(3, 1),
        doubt=every.doubt.max(axis=1),
        rest=every.rest.all(axis=1),
        force=xp.stack(forces, axis=1),
        force_weight=xp.stack(weights, axis=1),
        field=every.mag,
        step=np.full(len(hand_bias), sensors[0].step),
    )


def _first_angles(force: Float[Any, "2 2 3"]) -> Float[Any, " 3"]:
    """The flexions that gravity shows; a relaxed finger's where the joints' axes are upright."""
    xp, (before, after) = arrays.namespace(force), (force[..., 2] + 1j * force[..., 0]).T
    knuckle, middle = xp.angle(before * after.conj() + _RELAXED_WEIGHT * np.exp(1j * _RELAXED))
    return xp.stack([knuckle, 0.0, middle])


@est.cached_jit
def _run(model: FingerModel, data: est.Data, causal: bool) -> tuple[Array, Array, est.Status]:
    run: Any = (
        est.filter(model, data, throw=False)
        if causal
        else est.smooth(model, data, wrist.SOLVER, throw=False)
    )
    return run.mean.angles, jnp.sqrt(run.cov.diagonal(0, 1, 2)[:, :3]), run.status


def finger_angles(
    sensors: Sequence[Readings],
    hand_bias: Vectors,
    lengths: Sequence[float],
    model: FingerModel,
    causal: bool,
) -> tuple[Vectors, Vectors, est.Status]:
    """The angles of `State`, and their standard deviations."""
    t, u = sensors[0].t, _inputs(sensors, hand_bias, lengths)
    model = with_arrays(est.set_fields(model, {"start": _first_angles(u.force[0])}))
    with arrays.float64():
        angles, std, status = arrays.on_host(_run(model, wrist.padded(est.Data(t, {}, u)), causal))
    status.announce("the finger's angles")
    return angles[: len(t)], std[: len(t)], status
