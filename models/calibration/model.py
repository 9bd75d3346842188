"""A sensor's errors as the constant state of a model, which each pose or sample constrains."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Array, Bool, Float

import estimation as est
from estimation import inertial

# Where each of `Ellipsoid.shape` stands in the matrix, and the reverse.
SYMMETRIC = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])
ENTRIES = ([0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2])
# Keeps the derivative of a length finite at zero.
_TINY_SQUARE = 1e-12


class Ellipsoid(NamedTuple):
    """The points y for which S (y − centre − drift · ΔT) has unit length.

    A field of constant strength, seen through a gain and a bias, lies on one. `shape` holds the
    symmetric S as xx, yy, zz, xy, xz, yz.
    """

    shape: Float[Any, " 6"]
    centre: Float[Any, " 3"]
    drift: Float[Any, " 3"]

    def distance(self, row: tuple[Float[Array, " 3"], Float[Array, ""]]) -> Float[Array, " 1"]:
        """How far a point, at a given ΔT, lies outside the surface, to first order.

        The plain error of length would not do: it shrinks to nothing as the ellipsoid grows.
        """
        point, warming = row
        matrix = self.shape[SYMMETRIC]
        field = matrix @ (point - self.centre - self.drift * warming)
        length = jnp.linalg.norm(field)
        return ((length - 1) * length / jnp.linalg.norm(matrix @ field))[None]


class Move(NamedTuple):
    """Up, as a unit vector, `before` and `after` a move, and the gyroscope's output in between.

    `steps` are the output less its bias, times each time step. For a fit of your own, call
    `est.least_squares(Move.error, start, moves)` with a row per move.
    """

    before: Float[Any, "... 3"]
    after: Float[Any, "... 3"]
    steps: Float[Any, "... steps 3"]

    @staticmethod
    def error(correction: Float[Array, "3 3"], move: "Move") -> Float[Array, " 3"]:
        """Where up ends, less where it should, if `correction` turns the steps into radians."""

        def turn(up: Array, step: Array) -> tuple[Array, None]:
            # Cayley's form, with tan(θ/2)/θ as a series, is smooth through the zeros that pad.
            square = step @ step
            gibbs = -step * (1 / 2 + square / 24 + square**2 / 240)
            across = jnp.cross(gibbs, up)
            return up + 2 * (across + jnp.cross(gibbs, across)) / (1 + gibbs @ gibbs), None

        return jax.lax.scan(turn, move.before, move.steps @ correction.T)[0] - move.after


class Alignment(NamedTuple):
    """The turn from a magnetometer's frame into the accelerometer's, and the field's dip."""

    turn: SO3
    dip: Float[Any, ""]


class State(NamedTuple):
    """What is being calibrated. The true rate is (1 + `correction`) times that of the legs."""

    ellipsoid: Ellipsoid | None = None
    correction: Float[Any, "3 3"] | None = None
    alignment: Alignment | None = None


class Point(NamedTuple):
    """A reading of gravity or of the magnetic field, and ΔT in °C."""

    position: Float[Any, "... 3"]
    warming: Float[Any, "..."]
    used: Bool[Any, "..."]


class Leg(NamedTuple):
    """The move to a pose, pre-integrated under a gain that is nearly right, in its first frame.

    Attributes:
        before, after: up at both ends, which would agree if the gain were right.
        slopes: the derivative of the move's turn by `State.correction`.
        across: two directions square to `before`.
    """

    before: Float[Any, "... 3"]
    after: Float[Any, "... 3"]
    slopes: Float[Any, "... 3 3 3"]
    across: Float[Any, "... 2 3"]
    used: Bool[Any, "..."]


class Pair(NamedTuple):
    """The directions of the magnetic field and of up, at one instant."""

    field: Float[Any, "... 3"]
    up: Float[Any, "... 3"]
    used: Bool[Any, "..."]


class Inputs(NamedTuple):
    """One row, with an entry for each part of the `State`.

    Legs and pairs are corrected by the fitted ellipsoid already. Their errors are partly
    systematic, and would bend it where its own points are few.
    """

    point: Point | None = None
    leg: Leg | None = None
    pair: Pair | None = None


class CalibrationModel(est.Model):
    """Gravity and the earth's field are constant, however a sensor is turned.

    Attributes:
        start, start_std: the prior of the state, which never changes.
        origin, radius: a reading y is the point (y − origin) / radius.
        length: the cost of a point's error of length, as a fraction of it.
        move: the cost of a move's error of direction, in radians.
        dip: the cost of a pair's error of dip, in radians.
    """

    start: State
    start_std: Float[Any, " size"]
    origin: Any = None
    radius: Any = None
    length: est.Cost | None = None
    move: est.Cost | None = None
    dip: est.Cost | None = None

    def initial(self) -> tuple[State, est.Cost]:
        return self.start, est.Gaussian(self.start_std)

    def transition(self, x: State, u: Inputs, dt: Array) -> tuple[State, est.Cost]:
        return x, est.Gaussian(0.0)

    def observe(self, x: Any, u: Inputs) -> dict[str, Any]:
        found = {}
        if u.point is not None:
            distance = x.ellipsoid.distance((u.point.position, u.point.warming))
            found["length"] = est.Constraint(distance, self.length, when=u.point.used)
        if u.leg is not None:
            turn = inertial.quat_exp((u.leg.slopes * x.correction).sum(axis=(1, 2)))
            error = inertial.rotate(turn, u.leg.after) - u.leg.before
            # The error has two degrees of freedom. This factor keeps its length up to a half turn.
            stretch = jax.lax.rsqrt(jnp.maximum(1 - error @ error / 4, _TINY_SQUARE))
            chord = stretch * (u.leg.across @ error)
            found["move"] = est.Constraint(chord, self.move, when=u.leg.used)
        if u.pair is not None:
            up, field = u.pair.up, x.alignment.turn @ u.pair.field
            # In the angle: its sine's noise falls as the dip steepens, which would bias the turn.
            level = jnp.sqrt(jnp.sum(jnp.cross(up, field) ** 2) + _TINY_SQUARE)
            error = jnp.arctan2(up @ field, level) + x.alignment.dip
            found["dip"] = est.Constraint(error[None], self.dip, when=u.pair.used)
        return found
