"""The joint-constrained smoother, which keeps the relative heading of two linked segments."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

import estimation as est
from estimation import io
from estimation.arrays import (
    float64,
    is_traced,
    namespace,
    on_host,
    padded,
    padded_length,
    stop_gradient,
)
from estimation.inertial import quat_inverse, quat_multiply

from ..costs import checked_cost
from .model import Correction, JointModel
from .prepare import Steps, about_vertical, first_guesses, joint_rows
from .sensors import Oriented, on_one_clock, on_time, oriented
from .votes import Anatomy

# A centre that wanders does so alike in every stroke, which no length of recording averages out.
_REACH = 0.2  # m
_UNKNOWN_ARM, _KNOWN_ARM, _LONGEST_ARM = 0.2, 0.005, 10.0  # m
_FEWEST_STEPS = 1024
_SOLVER = est.GaussNewton(max_iterations=60, tolerance=0.01, exact_curvature=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Link:
    """Two sensors' orientations in one earth frame.

    Attributes:
        t: (N,) in seconds.
        parent, child: (N, 4), from each sensor to the earth.
        heading_std: (N,) of the heading between them, in radians.
        lever_arms: (2, 3), from each sensor to the joint's centre, in its own frame, in m.
        lever_arms_cov: (6, 6).
        model, data: the problem at its solution, for the framework's estimators and gradients.
        heading: at each row of `data`, the turn about the vertical that was given to the child.
            It is the `heading` of `est.smooth(model, data).mean`.
        status: the first failure among the two orientations and the joint. Read it under a trace,
            where nothing can raise or warn.
    """

    t: Float[Any, " n"]
    parent: Float[Any, "n 4"]
    child: Float[Any, "n 4"]
    heading_std: Float[Any, " n"]
    lever_arms: Float[Any, "2 3"]
    lever_arms_cov: Float[Any, "6 6"]
    model: JointModel
    data: est.Data
    heading: Any = None
    status: est.Status | None = None

    @property
    def relative(self) -> Float[Any, "n 4"]:
        """From the child's sensor to the parent's."""
        return quat_multiply(quat_inverse(self.parent), self.child)


@est.cached_jit
def _smooth(model: JointModel, data: est.Data, starts: list[est.Start], arm_std: Any) -> tuple:
    static = {"lever_arms": est.Gaussian(arm_std)}
    run = est.smooth(model, data, _SOLVER, static=static, starts=starts, throw=False)
    return run.mean.heading, run.cov[:, 0, 0], run.params["lever_arms"], run.params_cov, run.status


def _with_cost(model: JointModel, cost: est.Cost | None) -> JointModel:
    """The slack is part of the mismatch's scale, so it is multiplied too."""
    if cost is None:
        return model
    mismatch = checked_cost(cost).scaled(model.mismatch.scale)
    return dataclasses.replace(model, mismatch=mismatch, slack=cost.scale * model.slack)


def link_oriented(
    parent: Oriented,
    child: Oriented,
    model: JointModel,
    *,
    cost: est.Cost | None = None,
    anatomy: Anatomy | None = None,
    arm_std: float = _UNKNOWN_ARM,
    name: str = "the joint",
) -> Link:
    floor, clock = model.slack / _REACH, Steps.over(parent.t)
    # With its numbers as arrays, a model with other values needs no new compile.
    model = jax.tree.map(
        lambda x: namespace(x).array(x, float) if eqx.is_array_like(x) else x,
        _with_cost(model, cost),
    )
    rows, count = joint_rows(clock, (parent, child), anatomy), len(clock.steps)
    data = est.Data(clock.steps, {}, rows).pad(padded_length(count, _FEWEST_STEPS))
    starts = [
        est.Start(
            states=padded(Correction(heading, np.zeros(count)), len(data.dt)),
            fields={"lever_arms": arms, "heading": heading[0]},
        )
        for arms, heading in first_guesses(*stop_gradient((rows, model)), arm_std)
    ]
    with float64():
        found = on_host(_smooth(model, data, starts, np.asarray(arm_std)))
    heading, variance, arms, arms_cov, status = found
    status.announce(name)
    xp = namespace(found)
    turn, variance = (xp.interp(parent.t, clock.steps, x[:count]) for x in (heading, variance))
    return Link(
        t=parent.t,
        parent=parent.quat,
        child=quat_multiply(about_vertical(turn), child.quat),
        heading_std=xp.minimum(xp.sqrt(variance + floor**2), np.pi),
        lever_arms=arms,
        lever_arms_cov=arms_cov,
        model=dataclasses.replace(model, lever_arms=arms, heading=heading[0]),
        data=data,
        heading=heading,
        status=parent.status.then(child.status).then(status),
    )


def link(
    parent: io.Recording,
    child: io.Recording,
    *,
    lever_arms: ArrayLike | None = None,
    model: JointModel | None = None,
    use_mag: bool = True,
    latency: float | None = None,
    check: bool = True,
    cost: est.Cost | None = None,
) -> Link:
    """The orientations of two sensors on either side of a joint, in one earth frame.

    No magnetometer is needed while the joint's centre accelerates sideways now and then. It
    works under `jit`, `vmap` and `grad`, with concrete stamps.

    Args:
        parent, child: each with `t`, `gyr`, `acc` and perhaps `mag`, on one clock.
        lever_arms: (2, 3), from each sensor to the joint's centre, in its own frame, in m, if
            they are known to some 5 mm. By default they are estimated.
        model: other costs or noise levels.
        use_mag: whether magnetometers count too, where both sensors have one.
        latency: the seconds by which readings lag their stamps; by default half a step.
        check: whether to refuse values that cannot be in SI units.
        cost: the kind of noise on the joint's acceleration, such as `est.Huber(1.0)`. Its scale
            multiplies the model's own.
    """
    arms: Any = np.zeros((2, 3)) if lever_arms is None else lever_arms
    arms = namespace(arms).asarray(arms, float)
    if arms.shape != (2, 3) or not (is_traced(arms) or (np.abs(arms) < _LONGEST_ARM).all()):
        raise ValueError(f"lever_arms must be two vectors in metres, not {lever_arms!r}")
    both = on_one_clock({"the parent": parent, "the child": child}, use_mag)
    first, second = oriented(both, north="the parent", check=check).values()
    model = dataclasses.replace(model or JointModel(), lever_arms=arms)
    arm_std = _UNKNOWN_ARM if lever_arms is None else _KNOWN_ARM
    found = link_oriented(first, second, model, cost=cost, arm_std=arm_std)
    second = second._replace(quat=found.child)
    return dataclasses.replace(
        found, parent=on_time(first, latency), child=on_time(second, latency)
    )
