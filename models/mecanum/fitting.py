"""Fit the wheels' geometry and a sensor's mount to segments of a drive (Ricci, eq. 5.28)."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg, ndimage

from . import excitation
from .noise import GAUSSIAN_DOF
from .parameters import Equations, Parameters, Unknowns
from .robot import Mount, Robot
from .segments import Segments

_FEWEST_SEGMENTS = 5
_OUTLIER = 5.0  # standard deviations
_LEAST_SLIP = 0.1  # of a usual segment's motion
_MOST_UNEXPLAINED = 0.3
_VARIANCE_ROUNDS = 50
# The noise is estimated anew before each round. The robust rounds find the outliers.
_DOF_BY_ROUND = (4.0, 4.0, 4.0, GAUSSIAN_DOF, GAUSSIAN_DOF)


class Fit(NamedTuple):
    """`equations` are those of the segments that were kept, with their final weights.

    `driven` projects the sensor's travel onto the directions that the drive excited.
    """

    parameters: Parameters
    unknowns: Unknowns
    cov: Float[np.ndarray, "unknowns unknowns"]
    equations: Equations
    driven: Float[np.ndarray, "3 3"]
    unexcited: tuple[str, ...]
    slipped: Bool[np.ndarray, " segments"]


def fit_segments(segments: Segments, robot: Robot, mount: Mount, *, wheels: bool = True) -> Fit:
    """With `wheels=False`, the wheels keep their geometry and only the mount is fitted."""
    moving = _moving(segments.turn)
    turn, travel = segments.turn[moving], segments.travel[moving]
    excitation.check_agreement(turn, travel, robot)
    motion, lengths = excitation.motion_of(turn, robot), excitation.lengths_of(robot)
    mount = dataclasses.replace(mount, yaw=excitation.rough_yaw(motion, travel, mount))
    parameters = Parameters.around(robot, mount, wheels=wheels)
    unknowns, kept = np.zeros(parameters.factor.shape[1]), np.ones(len(turn), bool)
    for number, dof in enumerate(_DOF_BY_ROUND):
        matrix = parameters.matrix(unknowns)
        inverse = np.linalg.pinv(matrix)
        # The errors of the odometry, and then the wheels' disagreement among themselves.
        components = np.vstack([inverse, linalg.null_space(matrix.T).T])
        misfit = turn - travel @ matrix.T
        errors = misfit @ components.T
        floor = 1e-5 * np.abs(turn).max() * np.linalg.norm(components, axis=1)
        std = np.maximum(_error_std(errors, motion, kept), floor)
        if number >= 2:
            kept = (np.abs(errors) < _OUTLIER * std).all(axis=1)
        std *= _correlation_factor((errors / std)[kept])
        # The regressor is the travel that the wheels report, since the sensor's noise would shrink
        # the matrix. In a direction that was not driven they report only noise of their own.
        idle = excitation.idle_directions(motion[kept])
        stray = excitation.motion_of(matrix.T, robot) @ idle.T @ idle / lengths
        driven = np.eye(3) - inverse @ robot.kinematics @ stray.T
        regressor, whitening = turn @ (driven @ inverse).T, components / std[:, :, None]
        design = np.einsum("sew,sm->sewm", whitening, regressor).reshape(*turn.shape, -1)
        equations = Equations(design[kept], (errors / std + design @ matrix.ravel())[kept])
        unknowns, cov = parameters.solve(equations, dof)

    shares = errors[:, :3] * lengths / np.median(np.linalg.norm(motion, axis=1))
    sizes = np.linalg.norm(shares, axis=1)
    if (unexplained := np.percentile(sizes, 70)) > _MOST_UNEXPLAINED:
        raise ValueError(
            f"no kinematics fit this drive: {unexplained:.0%} of the motion stays unexplained; "
            "check the wheels' order and signs, and that the streams share a clock"
        )
    # The next segments undo the error that a lag between the clocks causes, but not that of a slip.
    lasting = np.linalg.norm(ndimage.convolve1d(shares, np.ones(5), 0, mode="constant"), axis=1)
    slipped = np.zeros(len(moving), bool)
    slipped[moving] = ~kept & (np.minimum(sizes, lasting) > _LEAST_SLIP)
    return Fit(parameters, unknowns, cov, equations, driven, excitation.named(idle), slipped)


def _moving(turn: np.ndarray) -> Bool[np.ndarray, " segments"]:
    sizes = np.linalg.norm(turn, axis=1)
    moving = sizes > 0.02 * np.percentile(sizes, 98) if len(sizes) else sizes > 0
    if moving.sum() < _FEWEST_SEGMENTS:
        raise ValueError(
            f"the wheels turn in {moving.sum()} usable pieces of the drive, and a calibration "
            f"needs {_FEWEST_SEGMENTS}; drive for longer"
        )
    return moving


def _error_std(errors: np.ndarray, motion: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Each component's variance as a constant plus a share of the square of each kind of motion."""
    features = np.column_stack([np.ones(len(motion)), motion**2])
    count, squares = kept.sum(), errors[kept] ** 2
    pooling, known = 0.02 + 8 / (10 + count), features[kept]
    variance = np.tile(np.percentile(squares, 68, axis=0) + 1e-30, (len(motion), 1))
    shares = variance[0] / (4 * known.mean(axis=0)[:, None] + 1e-30)
    for _ in range(3):
        # Clipping keeps a slip from raising the variance that it is judged by.
        clipped, weights = np.minimum(squares, 9 * variance[kept]), variance[kept] ** -2
        # Each share is scaled by the ratio of the squares seen to those that it predicts.
        seen = known.T @ (weights * clipped)
        for _ in range(_VARIANCE_ROUNDS):
            shares *= seen / (known.T @ (weights * (known @ shares)) + 1e-30)
        variance = (1 - pooling) * features @ shares + pooling * clipped.mean(axis=0) + 1e-30
    return np.sqrt(variance * count / max(count - 3, 1))


def _correlation_factor(whitened: np.ndarray) -> np.ndarray:
    """Neighbouring segments with like errors hold less information than their number suggests."""
    lagged = (whitened[1:] * whitened[:-1]).sum(axis=0) / ((whitened**2).sum(axis=0) + 1e-30)
    return np.sqrt(1 + 2 * lagged.clip(0))
