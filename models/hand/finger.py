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

from .readings import Readings, Vectors, pad, require_finite, step_means, traced, trailing_mean

_SOLVER = est.GaussNewton(max_iterations=30, tolerance=0.05, exact_curvature=False)
_SENSOR_HEIGHT = 0.01  # above its bone's axis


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
    """

    force: est.Cost = eqx.field(default_factory=lambda: est.StudentT(0.4))
    field: est.Cost = eqx.field(default_factory=lambda: est.StudentT(0.3))
    gyr_noise: Any = 2e-3
    gyr_motion_noise: Any = 0.01
    gyr_bias_walk: Any = 2e-4
    spread: Any = 0.3
    start: Any = eqx.field(default_factory=lambda: np.zeros(3))

    def initial(self) -> tuple[State, est.Cost]:
        scales = jnp.array([0.5, self.spread / 2, 0.5, 0.05, 0.05, 0.05, 0.05])
        return State(self.start, np.zeros(4)), est.Gaussian(scales)

    def transition(self, x: State, u: Inputs, dt: Array) -> tuple[State, est.Cost]:
        hand, proximal = u.gyr[0], u.gyr[1] - x.bias[:3]
        flexing = proximal[1] - (jnp.cos(x.angles[1]) * hand[1] - jnp.sin(x.angles[1]) * hand[0])
        flexion = x.angles[0] + flexing * dt / 2
        spreading = jnp.cos(flexion) * proximal[2] - jnp.sin(flexion) * proximal[0] - hand[2]
        rates = jnp.array([flexing, spreading, u.gyr[2, 1] - x.bias[3] - proximal[1]])
        rate2 = u.gyr[1] @ u.gyr[1] + u.gyr[2] @ u.gyr[2]
        noise = jnp.sqrt(self.gyr_noise**2 + self.gyr_motion_noise**2 * rate2) + 2 * u.doubt
        scales = jnp.append(jnp.full(3, noise), jnp.full(4, self.gyr_bias_walk))
        return State(x.angles + rates * dt, x.bias), est.Gaussian(scales * jnp.sqrt(dt))

    def observe(self, x: State, u: Inputs) -> dict[str, Any]:
        turns = {
            "knuckle": SO3.from_z_radians(x.angles[1]) @ SO3.from_y_radians(x.angles[0]),
            "middle": SO3.from_y_radians(x.angles[2]),
        }
        rates = jnp.append(u.gyr[1], u.gyr[2, 1])
        sensors = {
            "rest": est.Constraint(rates - x.bias, est.Gaussian(0.02), when=u.rest),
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
    change = np.diff(sensor.gyr, axis=0, prepend=sensor.gyr[:1])
    steps = np.maximum(np.diff(sensor.t, prepend=sensor.t[0]), sensor.step)
    spin = trailing_mean(change / steps[:, None], max(round(0.02 / sensor.step), 1))
    return np.cross(spin, arm) + np.cross(sensor.gyr, np.cross(sensor.gyr, arm))


def _inputs(sensors: Sequence[Readings], hand_bias: Vectors, lengths: Sequence[float]) -> Inputs:
    forces, weights = [], []
    for i in (0, 1):
        pair = sensors[i : i + 2]
        arms = [lengths[i] / 2, 0, -_SENSOR_HEIGHT], [-lengths[i + 1] / 2, 0, -_SENSOR_HEIGHT]
        added = [_carried(sensor, arm) for sensor, arm in zip(pair, arms, strict=True)]
        forces.append(np.stack([s.acc + extra for s, extra in zip(pair, added, strict=True)], 1))
        # The sensors' places are only guessed, so the correction is trusted by half.
        weight = 1 / (1 + np.linalg.norm(added, axis=2).sum(axis=0))
        weights.append(weight * (pair[0].measured & pair[1].measured))
    gyr = np.stack([step_means(sensor.gyr) for sensor in sensors], axis=1)
    gyr[:, 0] -= hand_bias
    return Inputs(
        gyr=gyr,
        doubt=np.max([sensor.doubt for sensor in sensors], axis=0),
        rest=np.all([sensor.rest for sensor in sensors], axis=0),
        force=np.stack(forces, axis=1),
        force_weight=np.stack(weights, axis=1),
        field=np.stack([sensor.mag for sensor in sensors], axis=1),
        step=np.full(len(gyr), sensors[0].step),
    )


def _first_angles(force: Float[np.ndarray, "2 2 3"]) -> Float[np.ndarray, " 3"]:
    """The flexions that gravity shows; a relaxed finger's where the joints' axes are upright."""
    before, after = (force[..., 2] + 1j * force[..., 0]).T
    knuckle, middle = np.angle(before * after.conj() + 4 * np.exp(0.5j))
    return np.array([knuckle, 0, middle])


@est.cached_jit
def _run(model: FingerModel, data: est.Data, causal: bool) -> tuple[Array, Array, est.Status]:
    run: Any = (
        est.filter(model, data, throw=False)
        if causal
        else est.smooth(model, data, _SOLVER, throw=False)
    )
    return run.mean.angles, jnp.sqrt(run.cov.diagonal(0, 1, 2)[:, :3]), run.status


def finger_angles(
    sensors: Sequence[Readings],
    hand_bias: Vectors,
    lengths: Sequence[float],
    model: FingerModel,
    causal: bool,
) -> tuple[Vectors, Vectors]:
    """The angles of `State`, and their standard deviations."""
    t, u = sensors[0].t, _inputs(sensors, hand_bias, lengths)
    model = est.set_fields(model, {"start": _first_angles(u.force[0])})
    with jax.enable_x64(True):
        angles, std, status = jax.device_get(_run(traced(model), pad(est.Data(t, {}, u)), causal))
    require_finite(status, t)
    return angles[: len(t)], std[: len(t)]
