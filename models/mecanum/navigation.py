"""The robot's path, from the states of either navigation model."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

import estimation as est
from estimation.arrays import namespace

from .model import InertialState
from .tracing import pytree

_POSE = [10, 11, 4]  # x, y and yaw among the inertial state's coordinates


@pytree()
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Navigation:
    """The chassis's motion at each stamp of the IMU, or without one at those of the wheels.

    From `Navigator.step` it is that of one stamp, without the first axis.

    Attributes:
        pose: x, y and unwrapped yaw.
        cov: their covariance, given the start and the calibration.
        velocity: vx, vy and yaw rate, in the chassis frame.
        slip: for each wheel, whether its last reading was over four standard deviations off.
            Four wheels without an IMU are flagged together, and three cannot show slip.
        tilt: roll and pitch; None without an IMU, as are the biases.
        gyr_bias, acc_bias: in the chassis's axes; the accelerometer's has only x and y.
        model, data: the `est.Model` and `est.Data` underneath, for other estimators.
        status: whether the estimate succeeded, for a call under `jit`, `vmap` or `grad`.
    """

    t: Float[np.ndarray, "*n"]
    pose: Float[np.ndarray, "*n 3"]
    cov: Float[np.ndarray, "*n 3 3"]
    velocity: Float[np.ndarray, "*n 3"]
    slip: Bool[np.ndarray, "*n wheels"]
    tilt: Float[np.ndarray, "*n 2"] | None = None
    gyr_bias: Float[np.ndarray, "*n 3"] | None = None
    acc_bias: Float[np.ndarray, "*n 2"] | None = None
    model: est.Model | None = dataclasses.field(default=None, repr=False)
    data: est.Data | None = dataclasses.field(default=None, repr=False)
    status: est.Status | None = dataclasses.field(default=None, repr=False)


def described(model: Any, x: Any, cov: Any, u: Any, rates: Any) -> dict[str, Any]:
    """The estimates in a `Navigation`, for one row and its measured wheel rates."""
    found = {"slip": model.slipping(x, u, rates)}
    if not isinstance(x, InertialState):
        return found | {"pose": x.pose, "cov": cov[3:, 3:], "velocity": x.twist}
    return found | {
        "pose": namespace(x).concatenate([x.position, x.attitude[2:]]),
        "cov": cov[np.ix_(_POSE, _POSE)],
        "velocity": model.twist(x.velocity, u.step[2] - x.gyr_bias[2]),
        "tilt": x.attitude[:2],
        "gyr_bias": x.gyr_bias,
        "acc_bias": x.acc_bias,
    }


@est.cached_jit
def track(model: Any, data: est.Data, causal: bool, tolerance: Any) -> tuple[dict, est.Status]:
    """`described` for each row, by the filter or the smoother."""
    result: Any
    if causal:
        result = est.filter(model, data, throw=False, watch=False)
    else:
        solver = est.GaussNewton(tolerance=tolerance, exact_curvature=False)
        result = est.smooth(model, data, solver, throw=False)
    rows = result.mean, result.cov, data.u, jnp.stack(data.y["wheels"], axis=1)
    return jax.vmap(lambda *row: described(model, *row))(*rows), result.status
