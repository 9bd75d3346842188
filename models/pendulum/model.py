"""What an accelerometer reads on a rigid link, as state-space models (Keir 2008, ch. 2 and 6)."""

import abc
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

import estimation as est
from estimation import inertial
from estimation.arrays import namespace

from .motion import Motion, noise_factor, stationary_std, transition_matrix

GRAVITY = inertial.ROUNDED_GRAVITY
ACCELEROMETER = ("tangential", "radial")
Inputs = Mapping[str, Any] | None


def _floats(value: Any) -> Any:
    return value if isinstance(value, jax.Array) else namespace(value).asarray(value, float)


def rotate(vector: Float[Any, "... 2"], angle: Any) -> Float[Any, "... 2"]:
    """Sensor axes to link axes for a mounting `angle` (eq. 2.3-2.4); `-angle` goes back."""
    xp = namespace(vector, angle)
    x, y, cos, sin = vector[..., 0], vector[..., 1], xp.cos(angle), xp.sin(angle)
    return xp.stack([x * cos - y * sin, x * sin + y * cos], axis=-1)


class Link(est.Model):
    """What the planar and the spherical pendulum share."""

    radius: Any = eqx.field(default=0.3, converter=_floats)
    hanging: Any = eqx.field(default=False, converter=lambda flag: _floats(flag) > 0)
    gravity: Any = eqx.field(default=GRAVITY, converter=_floats)
    bandwidth: Any = eqx.field(default=4.0, converter=_floats)
    speed: Any = eqx.field(default=0.5, converter=_floats)
    start_std: Any = eqx.field(default=0.3, converter=_floats)
    tangential: est.Cost = eqx.field(default_factory=lambda: est.Gaussian(0.05))
    radial: est.Cost = eqx.field(default_factory=lambda: est.Gaussian(0.05))
    start_rate: Any = eqx.field(default=0.0, converter=_floats)
    start: Any = eqx.field(default=0.0, converter=_floats)

    @abc.abstractmethod
    def readings(self, x: Motion, u: Inputs) -> dict[str, Array]:
        """What each sensor reads without noise."""

    @abc.abstractmethod
    def tilt(self, y: Mapping[str, Array], u: Inputs) -> Array:
        """The angle that one row of measurements gives if the link is taken to be at rest."""

    def initial(self) -> tuple[Motion, est.Cost]:
        angle = jnp.asarray(self.start)
        std = jnp.append(self.start_std, stationary_std(self.bandwidth, self.speed))[:4]
        zero = jnp.zeros_like(angle)
        prior = est.Gaussian(std.repeat(angle.size))
        return Motion(angle, zero + self.start_rate, zero, zero), prior

    def transition(self, x: Motion, u: Inputs, dt: Array) -> tuple[Motion, est.Cost]:
        bandwidth = (u or {}).get("bandwidth", self.bandwidth)
        factor = noise_factor(bandwidth, (u or {}).get("speed", self.speed), dt)
        moved = transition_matrix(bandwidth, dt) @ jnp.stack(x)
        each = jnp.eye(jnp.size(x.angle), dtype=factor.dtype)
        return Motion(*moved), est.Gaussian(jnp.kron(factor, each))

    def observe(self, x: Motion, u: Inputs) -> dict[str, Any]:
        entries = {}
        for name, reading in self.readings(x, u).items():
            cost = getattr(self, name)
            if name in (noise := (u or {}).get("noise", {})):
                cost = cost.scaled(noise[name])
            entries[name] = (reading, cost)
        return entries


class Pendulum(Link):
    """A link that turns in a vertical plane. Its state is a `Motion`.

    The sensors are "tangential" and "radial", the accelerometer's two axes in m/s², and "gyro" in
    rad/s. The field of each name holds its cost.

    The input is None or a dict. "pivot" is the pivot's acceleration: horizontal, toward the side
    to which a small positive angle moves the link, then up. "bandwidth" and "speed" replace those
    fields row by row, and "noise" maps sensors to factors on their scales.

    Attributes:
        radius: from the pivot to the sensor along the link, in m.
        lateral: from the link's axis to the sensor, toward increasing angle, in m.
        hanging: whether the angle is measured from straight down, and not from upright.
        mounting: how far the sensor's axes are turned from the link's, Keir's λ.
        bias: what the accelerometer's two axes add to the truth; `gyro_bias` likewise.
        bandwidth: in rad/s, how quickly the rate changes.
        speed: the RMS rate, in rad/s.
        start: the centre of the prior on the first angle; `start_std` is its width, or the
            widths of all four parts of the first `Motion`.
        start_rate: the centre of the prior on the first rate.
    """

    lateral: Any = eqx.field(default=0.0, converter=_floats)
    mounting: Any = eqx.field(default=0.0, converter=_floats)
    bias: Any = eqx.field(default=(0.0, 0.0), converter=_floats)
    gyro_bias: Any = eqx.field(default=0.0, converter=_floats)
    gyro: est.Cost = eqx.field(default_factory=lambda: est.Gaussian(0.01))

    def _force(self, x: Motion, u: Inputs) -> Float[Array, " 2"]:
        """Eq. 6.1-6.2 in m/s², along increasing angle and toward the pivot."""
        horizontal, vertical = (u or {}).get("pivot", (0.0, 0.0))
        outward = jnp.where(self.hanging, -1, 1) * (self.gravity + vertical)
        cos, sin = jnp.cos(x.angle), jnp.sin(x.angle)
        tangential = self.radius * x.acceleration - self.lateral * x.rate**2
        radial = self.radius * x.rate**2 + self.lateral * x.acceleration
        return jnp.stack(
            [
                tangential + horizontal * cos - outward * sin,
                radial - horizontal * sin - outward * cos,
            ]
        )

    def readings(self, x: Motion, u: Inputs) -> dict[str, Array]:
        acc = rotate(self._force(x, u), -self.mounting) + self.bias
        return {"tangential": acc[0], "radial": acc[1], "gyro": x.rate + self.gyro_bias}

    def tilt(self, y: Mapping[str, Array], u: Inputs) -> Array:
        read = rotate(jnp.stack([y["tangential"], y["radial"]]) - self.bias, self.mounting)
        level = self._force(Motion(*jnp.zeros(4, read.dtype)), u)
        return jnp.arctan2(read[0] * level[1] - read[1] * level[0], read @ level)


class SphericalPendulum(Link):
    """A link on a universal joint. Each part of its `Motion` is a pair: roll, then pitch.

    The sensor's z axis lies along the link, and points up at zero angles. Its orientation is
    Ry(pitch) Rx(roll): the link does not twist. The sensors are "tangential", the x and y axes,
    and "radial", the z axis. Fields and inputs are those of `Pendulum`, with a fixed pivot.
    """

    bias: Any = eqx.field(default=(0.0, 0.0, 0.0), converter=_floats)
    start: Any = eqx.field(default=(0.0, 0.0), converter=_floats)

    def readings(self, x: Motion, u: Inputs) -> dict[str, Array]:
        (sin, sin_pitch), (cos, cos_pitch) = jnp.sin(x.angle), jnp.cos(x.angle)
        (roll_rate, pitch_rate), (roll_acceleration, pitch_acceleration) = x.rate, x.acceleration
        per_metre = [
            pitch_acceleration * cos - 2 * roll_rate * pitch_rate * sin,
            -roll_acceleration - pitch_rate**2 * sin * cos,
            -(roll_rate**2) - (pitch_rate * cos) ** 2,
        ]
        up = jnp.stack([-sin_pitch, sin * cos_pitch, cos * cos_pitch])
        height = jnp.where(self.hanging, -self.radius, self.radius)
        acc = height * jnp.stack(per_metre) + self.gravity * up + self.bias
        return {"tangential": acc[:2], "radial": acc[2]}

    def tilt(self, y: Mapping[str, Array], u: Inputs) -> Array:
        ax, ay, az = jnp.append(y["tangential"], y["radial"]) - self.bias
        return jnp.stack([jnp.arctan2(ay, az), jnp.arctan2(-ax, jnp.hypot(ay, az))])
