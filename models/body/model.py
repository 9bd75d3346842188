"""The equations of a joint, of all the joints of a skeleton, and of a sensor's mounting."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Array, Float

import estimation as est
from estimation.inertial import unit


class Correction(NamedTuple):
    """A turn about the vertical by `heading`, which grows by `drift` each second."""

    heading: Float[Any, "..."]
    drift: Float[Any, "..."]


class Hint(NamedTuple):
    """Evidence that cos(heading − `angle`) is `level`, or that the heading is `angle` itself.

    `weight` is an inverse standard deviation for one second's worth, and zero without evidence.
    """

    angle: Float[Any, "..."]
    weight: Float[Any, "..."]
    level: Any = None


class JointRow(NamedTuple):
    """One step's inputs. Vectors are band-passed in each sensor's own earth frame, parent first.

    A point at r from a sensor feels the specific force `force` + `swing` · r. `lost` marks a step
    across which the gyroscopes lost track.
    """

    force: Float[Any, "... 2 3"]
    swing: Float[Any, "... 2 3 3"]
    measured: Any
    rate: Float[Any, "..."]
    lost: Any
    direction: Hint
    hinge: Hint


STEP = 0.1  # s
# In rad²/s: how fast the heading is lost, even at rest, while a gyroscope does not tell the rate.
_BLIND_WALK = 0.1
# In rad: a prior so wide that it has no say.
_VAGUE = 100.0


class JointModel(est.Model):
    """Both sensors must see the same acceleration at the centre of their joint.

    Attributes:
        lever_arms: from the parent's and the child's sensor to the centre, in their frames, in m.
        heading: the mean of the broad prior on the first heading.
        mismatch: the cost of the difference in acceleration, in m/s², during slow motion.
        slack: how far the centre wanders, in m. It widens `mismatch` during fast motion.
        heading_walk: in rad/√s.
        turn_walk: more of it for each rad/s, from errors of scale.
        drift: the standard deviation of the heading's drift, in rad/s.
        drift_time: how long a drift lasts, in s.
    """

    lever_arms: Any = dataclasses.field(default_factory=lambda: np.zeros((2, 3)))
    heading: Any = 0.0
    mismatch: est.Cost = est.StudentT(0.1)
    slack: Any = 0.01
    heading_walk: Any = 0.002
    turn_walk: Any = 0.003
    drift: Any = 0.01
    drift_time: Any = 100.0

    def initial(self) -> tuple[Correction, est.Cost]:
        start = Correction(jnp.asarray(self.heading), jnp.zeros(()))
        return start, est.Gaussian(jnp.array([np.pi, self.drift]))

    def transition(self, x: Correction, u: JointRow, dt: Array) -> tuple[Correction, est.Cost]:
        walk2 = (
            self.heading_walk**2
            + (self.turn_walk * u.rate) ** 2
            + u.lost * (_BLIND_WALK + u.rate**2)
        )
        share = dt / self.drift_time
        spread = jnp.stack([jnp.sqrt(walk2 * dt), self.drift * jnp.sqrt(-jnp.expm1(-2 * share))])
        return Correction(x.heading + dt * x.drift, x.drift * jnp.exp(-share)), est.Gaussian(spread)

    def observe(self, x: Correction, u: JointRow) -> dict[str, est.Constraint]:
        parent, child = u.force + (u.swing * jnp.asarray(self.lever_arms)[:, None]).sum(axis=-1)
        cos, sin = jnp.cos(x.heading), jnp.sin(x.heading)
        east, north = cos * child[0] - sin * child[1], sin * child[0] + cos * child[1]
        turned = jnp.stack([east, north, child[2]])
        widening = jnp.sqrt(1 + (self.slack / self.mismatch.scale) ** 2 * (u.swing**2).sum())
        # The chord between two headings, unlike their difference, has no jump at a half turn.
        chord = jnp.stack([cos - jnp.cos(u.direction.angle), sin - jnp.sin(u.direction.angle)])
        bend = jnp.cos(x.heading - u.hinge.angle) - u.hinge.level
        one_step = est.Gaussian(STEP**-0.5)
        return {
            "centre": est.Constraint((parent - turned) / widening, self.mismatch, u.measured),
            "direction": est.Constraint(u.direction.weight * chord, one_step),
            "hinge": est.Constraint(u.hinge.weight * bend, one_step),
        }


class SkeletonModel(est.Model):
    """Several `JointModel`s side by side. The state and the input have an entry for each joint."""

    joints: dict[str, JointModel]

    def initial(self) -> tuple[dict[str, Correction], dict[str, est.Cost]]:
        return _unzipped({name: joint.initial() for name, joint in self.joints.items()})

    def transition(self, x: Any, u: Any, dt: Array) -> tuple[dict, dict[str, est.Cost]]:
        return _unzipped({n: joint.transition(x[n], u[n], dt) for n, joint in self.joints.items()})

    def observe(self, x: Any, u: Any) -> dict[str, est.Constraint]:
        return {
            f"{name}_{kind}": constraint
            for name, joint in self.joints.items()
            for kind, constraint in joint.observe(x[name], u[name]).items()
        }


def _unzipped(pairs: dict[str, tuple[Any, Any]]) -> tuple[dict[str, Any], dict[str, Any]]:
    return {n: pair[0] for n, pair in pairs.items()}, {n: pair[1] for n, pair in pairs.items()}


class Worn(NamedTuple):
    """The mounting, and the `shift` from a movement's central sample to the axis it really had."""

    rotation: SO3
    shift: Float[Any, "... 2"]


class MovementRow(NamedTuple):
    """The facts of the movement that a sample is from. `first` marks its first sample.

    The first column of `frame` is the central sample, and offsets are along the other two.
    `scatter` is the samples' scale, and `doubt` that of the real axis about `segment_axis`.
    """

    first: Any
    scatter: Float[Any, "..."]
    frame: Float[Any, "... 3 3"]
    segment_axis: Float[Any, "... 3"]
    doubt: Float[Any, "..."]

    def axis(self, x: Worn) -> Float[Array, "3"]:
        """The movement's real axis, in the segment's frame."""
        return x.rotation @ unit(self.frame @ jnp.append(1.0, x.shift))


class MountingModel(est.Model):
    """One mounting throughout, and a new axis with each movement. Each row is a sample's offset.

    Attributes:
        start: the centre of the vague prior on the mounting, as w, x, y, z.
        cost: of a sample and of an axis, in standard deviations.
    """

    start: Float[Any, "4"]
    cost: est.Cost

    def initial(self) -> tuple[Worn, est.Cost]:
        return Worn(SO3(jnp.asarray(self.start)), jnp.zeros(2)), est.Gaussian(_VAGUE)

    def transition(self, x: Worn, u: MovementRow, dt: Array) -> tuple[Worn, est.Cost]:
        spread = _VAGUE * u.first * np.array([0.0, 0, 0, 1, 1])
        return Worn(x.rotation, jnp.where(u.first, 0, x.shift)), est.Gaussian(spread)

    def observe(self, x: Worn, u: MovementRow) -> dict[str, Any]:
        return {
            "offset": (x.shift, self.cost.scaled(u.scatter)),
            "axis": est.Constraint((u.axis(x) - u.segment_axis) / u.doubt, self.cost, u.first),
        }
