"""The drive of Ricci's figure 5.9, with the faults of a real one.

Nothing here uses the kinematic matrix or the navigation model: every signal comes from moving
points of the chassis through the world.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial.transform import Rotation

from estimation.arrays import namespace
from estimation.inertial import GRAVITY, SensorModel

from .planar import mounted
from .robot import Mount, Robot
from .run import Run, running_sum

_MOVE, _RAMP, _PAUSE, _FIRST_PAUSE = 3.0, 0.6, 1.0, 2.0  # s
_DISTANCE, _TURN = 0.6, math.radians(225)
IMU_RATE, WHEEL_RATE = 100.0, 20.0  # Hz; the optical system runs at the IMU's
CREEP = 0.01  # a rolling wheel's random error in each step, as a share of the step

Motion = Callable[[np.ndarray], np.ndarray]


class Drive(NamedTuple):
    """A simulated run and the truth behind it.

    Attributes:
        run: with the wheels, the IMU and the optical pose.
        robot: as it really is.
        nominal: as its builder believes it to be.
        pose: the chassis's x, y and yaw at `run.t`.
        slip: whether each wheel spins, at `run.t`.
    """

    run: Run
    robot: Robot
    nominal: Robot
    pose: Float[np.ndarray, "n 3"]
    slip: Bool[np.ndarray, "n wheels"]


def simulate(
    nominal: Robot | None = None,
    *,
    duration: float = 400.0,
    seed: int = 0,
    slips: int = 0,
    bumps: int = 0,
    clock_errors: bool = False,
) -> Drive:
    """Drive forward, turn by 225°, go right, and undo these in reverse order, over and over.

    Each move takes 3 s, with 1 s of rest after it. The true robot is drawn around `nominal`, with
    sizes off by a few percent and its sensors by centimetres and degrees. The IMU has noise,
    vibration, drifting biases and gain errors of 0.1 %.

    Args:
        nominal: by default the robot of configs/robots/example.toml.
        slips: in how many of the moves one wheel or two spin, for 0.5 to 1.5 s, with an excess of
            50 to 150 % of their speed.
        bumps: in how many the chassis rocks by about 1° and rises by 3 mm, for 0.4 s.
        clock_errors: give the IMU and the optical system offsets of up to 1 s and skews of about
            200 ppm, and read the encoders one after another, 3 ms apart.
    """
    nominal, moves = nominal or example_robot(), count_moves(duration)
    if not (0 <= slips <= moves and 0 <= bumps <= moves):
        raise ValueError(f"a drive of {duration:g} s has {moves} moves for slips and for bumps")
    # Separate generators keep the robot and the noise the same when a fault is switched on.
    body, sensors, spins, floor, clocks = np.random.default_rng(seed).spawn(5)
    robot, path = _perturbed(nominal, body), figure_path(moves)
    t = np.arange(0, duration, 1 / IMU_RATE)
    wheel_t = np.arange(0, duration - 0.03, 1 / WHEEL_RATE)
    wheel_t[1:] += sensors.uniform(-0.004, 0.004, len(wheel_t) - 1)

    rolled = rolling(robot, path(t))
    spinning = _spinning(t, rolled, _move_starts(moves, slips, spins), spins)
    count = len(robot.names)
    delays = 0.003 * (np.arange(count) - (count - 1) / 2) * clock_errors
    turned = running_sum(rolled * (1 + CREEP * sensors.normal(size=rolled.shape) + spinning))
    angles = np.column_stack(
        [np.interp(wheel_t + delays[i], t, turned[:, i]) for i in range(count)]
    )
    if robot.tick:
        angles = np.floor(angles / robot.tick + sensors.uniform(size=count)) * robot.tick

    def stamps() -> np.ndarray:
        return t + clock_errors * (clocks.uniform(-1, 1) + 2e-4 * clocks.normal() * t)

    rocking = _rocking(_move_starts(moves, bumps, floor), floor)
    perfect = perfect_imu(robot.imu, path, rocking, t)
    gyr, acc = measured_imu(t, *perfect, rolled, sensors.standard_normal, (sensors, sensors))
    optical = mounted(path(t), robot.marker) + sensors.normal(0, [3e-4, 3e-4, 2e-3], (len(t), 3))
    run = Run(wheel_t, angles, pose=optical, pose_t=stamps(), gyr=gyr, acc=acc, imu_t=stamps())
    slip = spinning[np.searchsorted(t, wheel_t).clip(max=len(t) - 2)] > 0
    return Drive(run, robot, nominal, path(wheel_t), slip)


def example_robot() -> Robot:
    return Robot.mecanum(
        radius=0.076,
        wheelbase=0.6,
        track=0.5,
        ticks_per_turn=500,
        gear_ratio=12,
        counter_bits=16,
        imu=Mount(x=0.1),
    )


def count_moves(duration: float) -> int:
    if not move_start(1) <= duration < math.inf:
        raise ValueError(f"duration must be {move_start(1):g} s or more")
    return int((duration - _FIRST_PAUSE) // (_MOVE + _PAUSE))


def move_start(index: Any) -> Any:
    return _FIRST_PAUSE + (_MOVE + _PAUSE) * index


def _perturbed(nominal: Robot, rng: np.random.Generator) -> Robot:
    def errors(shared: float, own: float) -> np.ndarray:
        return rng.normal(0, shared) + rng.normal(0, own, len(nominal.names))

    def shifted(mount: Mount, tilt: float) -> Mount:
        values = rng.normal(dataclasses.astuple(mount), [0.03, 0.03, 0.05, tilt, tilt])
        return Mount(**dict(zip(dataclasses.asdict(mount), values.tolist(), strict=True)))

    return dataclasses.replace(
        nominal,
        radius=nominal.radius * (1 + errors(0.03, 0.01)),
        roller=nominal.roller * (1 + errors(0.03, 0.01)),
        position=nominal.position * (1 + errors(0.03, 0.01))[:, None],
        imu=shifted(nominal.imu, 0.03),
        marker=shifted(nominal.marker, 0.0),
    )


def figure_path(moves: int) -> Motion:
    """x, y and yaw at any time."""
    right = _DISTANCE * np.array([math.sin(_TURN), -math.cos(_TURN), 0])
    out = np.array([[_DISTANCE, 0, 0], [0, 0, _TURN], right])
    legs = np.concatenate([out, -out[::-1]])
    corners = running_sum(legs)

    def ramp(time: np.ndarray) -> np.ndarray:
        """The integral of a speed that rises from 0 to 1 along half a cosine."""
        rising = time.clip(0, _RAMP)
        eased = (rising - _RAMP / np.pi * np.sin(np.pi * rising / _RAMP)) / 2
        return eased + (time - _RAMP).clip(0)

    def path(t: np.ndarray) -> np.ndarray:
        index = ((t - _FIRST_PAUSE) // (_MOVE + _PAUSE)).clip(0, moves - 1).astype(int)
        elapsed = (t - move_start(index)).clip(0, _MOVE)
        share = (ramp(elapsed) - ramp(elapsed - _MOVE + _RAMP)) / (_MOVE - _RAMP)
        return corners[index % len(legs)] + share[:, None] * legs[index % len(legs)]

    return path


def rolling(robot: Robot, pose: np.ndarray) -> Float[np.ndarray, "steps wheels"]:
    """Split each contact point's step into the hub's rolling and the free roller's."""
    facing = np.exp(1j * pose[:, 2:])
    contacts = pose[:, :1] + 1j * pose[:, 1:2] + facing * (robot.position @ [1, 1j])
    middle = np.exp(1j * (pose[1:, 2:] + pose[:-1, 2:]) / 2)
    steps = np.diff(contacts, axis=0) / (middle * np.exp(1j * robot.heading))
    return (steps.real + steps.imag * np.tan(robot.roller)) / robot.radius


def _move_starts(moves: int, count: int, rng: np.random.Generator) -> np.ndarray:
    return move_start(np.sort(rng.choice(moves, count, replace=False)))


def spin_envelope(elapsed: Any, length: float) -> Any:
    """From 0 to 1 within 0.1 s, and back by the end of the spin."""
    return (namespace(elapsed).minimum(elapsed, length - elapsed) / 0.1).clip(0, 1)


def _spinning(
    t: np.ndarray, rolled: np.ndarray, starts: np.ndarray, rng: np.random.Generator
) -> Float[np.ndarray, "steps wheels"]:
    """Each wheel's excess speed, as a share of its rolling speed."""
    excess = np.zeros_like(rolled)
    for start in starts:
        length = rng.uniform(0.5, 1.5)
        begin = start + rng.uniform(_RAMP / 2, _MOVE - _RAMP / 2 - length)
        wheels = rng.choice(rolled.shape[1], rng.choice([1, 1, 2]), replace=False)
        envelope = spin_envelope(t[1:] - begin, length)
        excess[:, wheels] += envelope[:, None] * rng.uniform(0.5, 1.5, len(wheels))
    return excess


def _rocking(starts: np.ndarray, rng: np.random.Generator) -> Motion:
    """Roll, pitch and height at any time."""
    length = 0.4
    begins = np.append(-np.inf, starts + rng.uniform(_RAMP, _MOVE - _RAMP - length, len(starts)))
    peaks = rng.normal([0, 0, 0.003], [0.012, 0.012, 0.0005], (len(begins), 3))

    def rocking(t: np.ndarray) -> np.ndarray:
        index = np.searchsorted(begins, t) - 1
        return (
            peaks[index] * np.sin(np.pi * ((t - begins[index]) / length).clip(0, 1))[:, None] ** 4
        )

    return rocking


def perfect_imu(
    mount: Mount, path: Motion, rocking: Motion, t: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Perfect readings, by differencing the sensor's place and orientation in the world."""
    step, places, frames = 1e-3, [], []
    own = Rotation.from_euler("ZYX", [mount.yaw, mount.pitch, mount.roll]).as_matrix()
    for time in (t - step, t, t + step):
        (x, y, yaw), (roll, pitch, z) = path(time).T, rocking(time).T
        chassis = _about(2, yaw) @ _about(1, pitch) @ _about(0, roll)
        places.append(np.column_stack([x, y, z]) + chassis @ [mount.x, mount.y, 0.1])
        frames.append(chassis @ own)
    force = (places[0] - 2 * places[1] + places[2]) / step**2 + [0, 0, GRAVITY]
    spin = frames[1].mT @ (frames[2] - frames[0]) / (2 * step)
    return spin[:, [2, 0, 1], [1, 2, 0]], np.einsum("nji,nj->ni", frames[1], force)


def _about(axis: int, angles: np.ndarray) -> Float[np.ndarray, "n 3 3"]:
    matrices, i, j = np.tile(np.eye(3), (len(angles), 1, 1)), (axis + 1) % 3, (axis + 2) % 3
    matrices[:, i, i] = matrices[:, j, j] = np.cos(angles)
    matrices[:, j, i] = np.sin(angles)
    matrices[:, i, j] = -matrices[:, j, i]
    return matrices


def measured_imu(
    t: np.ndarray,
    gyr: np.ndarray,
    acc: np.ndarray,
    rolled: np.ndarray,
    normal: Callable[[tuple[int, ...]], Any],
    keys: tuple[Any, Any],
) -> tuple[Any, Any]:
    """Read through sensors drawn by `normal(shape)`, with a JAX key or NumPy generator each."""

    def sensor(density: float, bias: float, walk: float) -> SensorModel:
        gain, offset = normal((2, 3))
        return SensorModel(
            scale=1 + 1e-3 * gain, bias=bias * offset, noise_density=density, bias_walk=walk
        )

    moving = np.append(False, rolled.any(axis=1))[:, None]
    shaken = acc + moving * 3e-3 * math.sqrt(IMU_RATE) * normal(acc.shape)
    return (
        sensor(5e-4, 5e-3, 1e-5).measure(gyr, t=t, key=keys[0]),
        sensor(6e-4, 0.05, 1e-4).measure(shaken, t=t, key=keys[1]),
    )
