"""A simulated glove. It differentiates positions, and shares no equation with the estimators."""

import dataclasses
from collections.abc import Callable
from typing import Literal

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.transform import Rotation

from estimation.inertial import SensorModel

from .glove import Glove
from .model import GRAVITY

_STEP = 1e-4
_FIELD = np.array([0.0, 20.0, -44.0])
_HOME = np.array([0.3, 0.1, 0.9])
_ON_TABLE = 3.0
_OPEN, _CLOSED = np.radians([10, 0, 12]), np.radians([45, 0, 70])
# Front, left, right, up and down, as in O-larnnithipong's table 7.1.
_REACHES = 0.2 * np.array([[1, 0, 0], [0, 1, 0], [0, -1, 0], [0, 0, 1], [0, 0, -1]])
# The thesis shows its poses only in pictures, so these are our own. Each has the wrist's shift in
# cm; the hand's yaw, pitch and roll; and the finger's three angles, in degrees.
_POSES = np.array(
    [
        [0, 0, 5, 0, 0, 0, 0, 0, 0],
        [10, 15, 10, 0, -70, 0, 10, 10, 10],
        [15, -15, 10, 0, 0, 90, 50, 0, 80],
        [0, -20, 20, -60, 0, 90, 0, -10, 0],
        [20, 0, 25, 0, 45, 0, 70, 0, 20],
        [5, 20, 20, 70, 0, 0, 10, 15, 10],
        [10, 10, 5, 0, 0, 160, 40, 0, 90],
        [-5, -10, 25, 30, -60, 60, 0, 0, 30],
        [15, 15, 15, -45, 20, -45, 60, 0, 60],
        [0, 0, 5, 0, 0, 0, 0, 0, 0],
    ]
) * np.repeat([0.01, np.radians(1)], [3, 6])


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Simulation:
    """What `track_glove` takes, and the truth under the names of `Motion` and `Track`.

    Attributes:
        position: the marker as measured, with NaN where it is hidden.
        reflected: the rows whose fix is false.
        marks: the rows at which each pose is held, or each cube is grasped.
        cubes: the centres of the cubes in the order of grasping: home, a target, home, and so on.
            The ten poses have none.
    """

    t: Float[np.ndarray, " n"]
    gyr: Float[np.ndarray, "n 3 3"]
    acc: Float[np.ndarray, "n 3 3"]
    mag: Float[np.ndarray, "n 3 3"]
    position: Float[np.ndarray, "n 3"]
    joints: Float[np.ndarray, "n 5 3"]
    quat: Float[np.ndarray, "n 4 4"]
    angles: Float[np.ndarray, "n 4"]
    lever_arm: Float[np.ndarray, " 3"]
    heading_offset: float
    reflected: np.ndarray
    marks: Int[np.ndarray, " marks"]
    cubes: Float[np.ndarray, "cubes 3"]


def _script(
    task: str, pause: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, list[float]]:
    """The times and values of the key poses, and the times to mark."""
    times, keys, marks = [0.0, _ON_TABLE], [np.zeros(9), np.zeros(9)], []

    def go(pose: np.ndarray, seconds: float) -> None:
        times.append(times[-1] + seconds * rng.uniform(0.85, 1.15))
        keys.append(pose)

    if task == "poses":
        for pose in _POSES:
            go(pose + rng.normal(size=9) * np.repeat([0.01, 0.05], [3, 6]), 1.1)
            go(keys[-1], pause)
            marks.append(times[-1] - 0.05)
    else:
        for shift in np.stack([0 * _REACHES, _REACHES], axis=1).reshape(-1, 3):
            hand = np.append(shift, rng.normal(size=3) * 0.15)
            for finger, seconds in ((_OPEN, 0.9), (_CLOSED, 0.35), (_CLOSED, 0.2), (_OPEN, 0.35)):
                go(np.append(hand, finger), seconds)
            marks.append((times[-3] + times[-2]) / 2)
    return np.array(times), np.array(keys), marks


def _path(times: np.ndarray, keys: np.ndarray, rng: np.random.Generator) -> Callable:
    """Minimum-jerk moves between the keys, and a little sway once the hand has left the table."""
    hertz, phase = rng.uniform(0.3, 2.0, (3, 9)), rng.uniform(0, 2 * np.pi, (3, 9))

    def ease(x: np.ndarray) -> np.ndarray:
        x = x.clip(0, 1)
        return x**3 * (10 - 15 * x + 6 * x**2)

    def path(t: np.ndarray) -> np.ndarray:
        moves = ease((t[:, None] - times[:-1]) / np.diff(times)) @ np.diff(keys, axis=0)
        sway = np.sin(2 * np.pi * hertz * t[:, None, None] + phase).sum(axis=1)
        return moves + ease(t - _ON_TABLE)[:, None] * sway * np.repeat([3e-4, 1e-3], [3, 6])

    return path


def _skeleton(pose: np.ndarray) -> tuple[list[Rotation], np.ndarray, np.ndarray]:
    """The segments' rotations, the joints' places and the joint angles."""
    flexion, abduction, middle = pose[:, 6:].T
    angles = np.column_stack([flexion, abduction, middle, middle * 2 / 3])
    hand = Rotation.from_euler("ZYX", pose[:, 3:6])
    spread = hand * Rotation.from_rotvec(np.outer(abduction, [0, 0, 1]))
    curls = angles[:, [0, 2, 3]].cumsum(axis=1).T
    turns = [hand, *(spread * Rotation.from_rotvec(np.outer(curl, [0, 1, 0])) for curl in curls)]
    joints = [_HOME + pose[:, :3]]
    for turn, length in zip(turns, Glove().lengths, strict=True):
        joints.append(joints[-1] + length * turn.as_matrix()[:, :, 0])
    return turns, np.stack(joints, axis=1), angles


def _sensor(rng: np.random.Generator, size: float, bias: float, **errors: float) -> SensorModel:
    """A calibrated consumer sensor, with what is left of its gain's errors at `size`."""
    gain = np.eye(3) + rng.normal(size=(3, 3)) * size
    return SensorModel.from_gain(gain, bias=rng.normal(size=3) * bias, **errors)


def simulate(
    task: Literal["poses", "reach"] = "poses",
    *,
    seed: int = 0,
    rate: float = 100.0,
    pause: float = 0.9,
    hidden: float = 0.5,
    reflections: float = 0.02,
    marker_noise: float = 0.0005,
) -> Simulation:
    """Simulate a glove that lies flat for 3 s, pointing along x, and then does a task.

    Args:
        task: "poses", ten that are held in turn; or "reach", from a home cube to five targets.
        seed: fixes the subject's pace and aim, the sensors' errors and the direction of north.
        rate: of the sensors and the marker, in Hz.
        pause: the seconds for which each of the ten poses is held.
        hidden: the seconds for which the marker is hidden in every three.
        reflections: the share of the fixes that are thrown by 20 cm.
        marker_noise: in metres.
    """
    if task not in ("poses", "reach"):
        raise ValueError(f'task must be "poses" or "reach", not {task!r}')
    for name, value, low, high in (
        ("rate", rate, 10, 2000),
        ("pause", pause, 0.1, 60),
        ("hidden", hidden, 0, 2.9),
        ("reflections", reflections, 0, 1),
        ("marker_noise", marker_noise, 0, 0.1),
    ):
        if not low <= value <= high:
            raise ValueError(f"{name} must be from {low} to {high}, not {value}")
    rng = np.random.default_rng(seed)
    times, keys, marks = _script(task, pause, rng)
    path, t = _path(times, keys, rng), np.arange(0, times[-1] + 0.5, 1 / rate)
    heading_offset = rng.uniform(-np.pi, np.pi)
    field = Rotation.from_rotvec([0, 0, heading_offset]).apply(_FIELD)
    seats = np.outer(Glove().lengths[:3], [0.5, 0, 0]) + rng.normal([0, 0, 0.01], 0.003, (3, 3))
    instants = [_skeleton(path(t + shift)) for shift in (-_STEP, 0, _STEP)]
    turns, joints, angles = instants[1]

    readings = []
    for i, seat in enumerate(seats):
        before, now, after = (at[1][:, i] + at[0][i].apply(seat) for at in instants)
        force = turns[i].inv().apply((before - 2 * now + after) / _STEP**2 + GRAVITY)
        spin = (instants[0][0][i].inv() * instants[2][0][i]).as_rotvec() / (2 * _STEP)
        sensors = [
            (_sensor(rng, 0.005, 0.008, noise_density=1.6e-4, bias_walk=3e-4), spin),
            (_sensor(rng, 0.003, 0.04, noise_density=1e-3, bias_walk=1e-3), force),
            (_sensor(rng, 0.005, 0.3, noise_density=0.02), turns[i].inv().apply(field)),
        ]
        readings.append([sensor.measure(true, t=t, key=rng) for sensor, true in sensors])
    gyr, acc, mag = np.transpose(readings, (1, 2, 0, 3))

    position = joints[:, 0] + rng.normal(size=(len(t), 3)) * marker_noise
    out_of_sight = (t > _ON_TABLE) & ((t + rng.uniform(0, 3)) % 3 < hidden)
    reflected = (rng.random(len(t)) < reflections) & ~out_of_sight
    throws = rng.normal(size=(len(t), 3))
    position[reflected] += 0.2 * (throws / np.linalg.norm(throws, axis=1, keepdims=True))[reflected]
    position[out_of_sight] = np.nan
    rows = np.searchsorted(t, marks)
    return Simulation(
        t=t,
        gyr=gyr,
        acc=acc,
        mag=mag,
        position=position,
        joints=joints,
        quat=np.stack([np.roll(turn.as_quat(), 1, axis=1) for turn in turns], axis=1),
        angles=angles,
        lever_arm=-seats[0],
        heading_offset=heading_offset,
        reflected=reflected,
        marks=rows,
        cubes=joints[rows if task == "reach" else [], -1],
    )
