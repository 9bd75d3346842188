"""From a run to the navigation models and their rows. A live stream shares these steps."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

import estimation as est
from estimation import inertial
from estimation.arrays import is_traced, namespace, on_host

from ..costs import checked_cost
from .model import Encoders, InertialInput, InertialModel, WheelInput, WheelModel
from .noise import GAUSSIAN_DOF, Noise
from .preprocessing import angle_noise
from .robot import Mount, Robot
from .run import Run, interpolate, on_time, running_sum

LONGEST_WINDOW = 0.5  # s between two wheel readings that the IMU can still bridge
UNREAD = Encoders(0.0, 0.0)  # type: ignore[arg-type]
SLOWEST_IMU_STEP = 0.15  # s
_LEAST_UPRIGHT = 0.85  # the cosine of the largest tilt of a rightly mounted IMU


def build_model(robot: Robot, noise: Noise, start: Any, cost: Any, *, imu: bool) -> Any:
    origin = namespace(start).asarray(start, float)
    if origin.shape != (3,) or not (is_traced(origin) or np.isfinite(origin).all()):
        raise ValueError(f"start must be a finite x, y and yaw, not {start}")
    xp = namespace(robot, noise)
    levels = vars(noise) | {"dof": xp.minimum(noise.dof, GAUSSIAN_DOF)}
    shared: dict[str, Any] = {
        "kinematics": robot.kinematics,
        "start": origin,
        "noise": {name: xp.asarray(x, float) for name, x in levels.items()},
        "cost": cost and on_host(checked_cost(cost)),
    }
    if imu:
        return InertialModel(**shared, lever=xp.array([robot.imu.x, robot.imu.y], float))
    return WheelModel(**shared, size=xp.asarray(robot.size))


def to_chassis(mount: Mount) -> Float[Any, "6 6"]:
    """The matrix that turns (gyr, acc) into the chassis's axes."""
    xp = namespace(mount)
    turns = inertial.quat_exp(xp.diag(xp.array([mount.roll, mount.pitch, mount.yaw], float)))
    roll, pitch, yaw = inertial.quat_to_matrix(turns)
    return xp.kron(np.eye(2), yaw @ pitch @ roll)


def aligned(run: Run, mount: Mount) -> Float[Any, "n 6"]:
    return namespace(run.gyr, run.acc).hstack([run.gyr, run.acc]) @ to_chassis(mount).T


def wheel_rates(
    t: np.ndarray, angles: Any, angle_std: Any
) -> tuple[Float[Any, "intervals wheels"], Encoders]:
    """The mean rates between successive readings, and what their noise depends on."""
    xp, spans = namespace(angles), np.diff(t)
    rates = xp.diff(angles, axis=0) / spans[:, None]
    return rates, Encoders(xp.median(rates**2, axis=1), 2 * (angle_std / spans) ** 2)


def means_between(t: np.ndarray, totals: Any, edges: np.ndarray) -> Any:
    """The mean rates between the edges, from running integrals at `t`."""
    at_edges = interpolate(t, totals, edges)
    return (at_edges[1:] - at_edges[:-1]) / np.diff(edges)[:, None]


def step_means(t: np.ndarray, samples: Any) -> tuple[Any, Any]:
    """The samples' mean over the step that ends at each, and their running integral."""
    means = namespace(samples).concatenate([samples[:1], (samples[1:] + samples[:-1]) / 2])
    return means, running_sum(means[1:] * np.diff(t)[:, None])


def wheel_data(run: Run, robot: Robot) -> tuple[est.Data, np.ndarray]:
    """One row per wheel reading, and which rows have a rate: all but the first."""
    interval = np.arange(len(run.t)) - 1
    rows = on_time(run.t) | (interval < 0)
    angles = interpolate(run.t[rows], run.wheel_angle[rows], run.t)
    found = wheel_rates(run.t, angles, angle_noise(run, robot))
    measured, inputs = _placed(found[0], interval, np.nan), _placed(found, interval, 0.0)
    return est.Data(run.t, {"wheels": tuple(measured.T)}, WheelInput(*inputs)), interval >= 0


def imu_is_usable(run: Run) -> bool:
    """An IMU that is often silent for long misses more motion than the wheels get wrong."""
    return run.gyr is not None and np.percentile(np.diff(run.imu_t), 75) <= SLOWEST_IMU_STEP


def readings_taken(run: Run) -> Bool[np.ndarray, " n"]:
    """The last wheel reading that is on time before each IMU sample."""
    t, rows = run.imu_t, np.searchsorted(run.imu_t, run.t)
    taken = (run.t >= t[0]) & (rows < len(t)) & on_time(run.t)
    taken[taken] = np.diff(rows[taken], append=len(t)) > 0
    return taken


def inertial_data(run: Run, robot: Robot) -> tuple[est.Data, np.ndarray]:
    """One row per IMU sample, which takes the last wheel reading made since the row before.

    Also returns which rows have a rate.
    """
    t, wheel_t, imu = run.imu_t, run.t, aligned(run, robot.imu)
    rows, taken = np.searchsorted(t, wheel_t), readings_taken(run)
    stamps, rows = wheel_t[taken], rows[taken][1:]
    short = np.diff(stamps) <= LONGEST_WINDOW
    if not short.any():
        raise ValueError(
            f"the IMU covers {t[0]:.2f} to {t[-1]:.2f} s and the wheels {wheel_t[0]:.2f} to "
            f"{wheel_t[-1]:.2f} s; they must overlap, with wheel readings at "
            f"{1 / LONGEST_WINDOW:g} Hz or more. Synchronize their clocks first"
        )
    interval = np.full(len(t), -1)
    interval[rows[short]] = np.flatnonzero(short)
    steps, totals = step_means(t, imu)
    rates, encoders = wheel_rates(stamps, run.wheel_angle[taken], angle_noise(run, robot))
    inputs = InertialInput(
        step=steps,
        window=_placed(means_between(t, totals, stamps), interval, steps),
        lag=np.where(interval >= 0, t - (stamps[interval] + stamps[interval + 1]) / 2, 0.0),  # type: ignore[arg-type]
        encoders=_placed(encoders, interval, 0.0),
    )
    return est.Data(t, {"wheels": tuple(_placed(rates, interval, np.nan).T)}, inputs), interval >= 0


def check_imu(run: Run, mount: Mount) -> est.Status:
    """Its units, and that the mount turns it upright."""
    status = inertial.check_units(run.imu_t, gyr=run.gyr, acc=run.acc)
    return status.then(est.Status.of_check(_check_upright, run.acc @ to_chassis(mount)[3:, 3:].T))


def _check_upright(acc: np.ndarray) -> None:
    up = np.median(acc, axis=0)
    if not up[2] > _LEAST_UPRIGHT * np.linalg.norm(up):
        raise ValueError(
            f"turned by the robot's IMU mount, the accelerometer reads {np.round(up, 1).tolist()} "
            "m/s² and not +g along z; correct the mount, or calibrate with the IMU to find it"
        )


def _placed(values: Any, interval: np.ndarray, fill: Any) -> Any:
    """For each row the values of its interval, or `fill` where that is -1."""

    def place(x: Any) -> Any:
        read = (interval >= 0).reshape(-1, *[1] * (x.ndim - 1))
        return namespace(x, fill).where(read, x[interval], fill)

    return jax.tree.map(place, values)
