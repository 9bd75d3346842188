"""Refine a fit so that dead reckoning stays near the optical path.

Real wheels have errors that no matrix describes. Segments weigh all errors alike, while dead
reckoning suffers most from those that add up, so the paths decide between nearly equal fits.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .excitation import lengths_of
from .fitting import Fit
from .noise import GAUSSIAN_DOF
from .parameters import Equations
from .planar import as_complex, reckon
from .run import Run, interpolate
from .segments import usable_poses

_ROUNDS = 3
_STEP = 0.1  # s
_START = 5  # steps
_LONGEST, _SHORTEST = 120.0, 5.0  # s
_SAMPLES_PER_SECOND = 2.0  # what a path's errors count as


class Path(NamedTuple):
    """The wheels' steps between stamps, the rows of the stamps that have a pose, and the poses."""

    steps: Float[np.ndarray, "steps wheels"]
    rows: np.ndarray
    pose: Float[np.ndarray, "rows 3"]

    def errors(self, inverse: np.ndarray) -> Float[np.ndarray, "rows 3"]:
        """The path starts where its first poses put it on average, so no one's noise is fitted."""
        path = reckon(self.steps @ inverse.T, np.zeros(3))[self.rows]
        turns = np.exp(1j * (self.pose[:, 2] - path[:, 2]))
        start = np.exp(1j * np.angle(turns[:_START].sum()))
        offsets = as_complex(self.pose) - start * as_complex(path)
        offsets -= offsets[:_START].mean()
        return np.column_stack([offsets.real, offsets.imag, np.angle(turns / start)])


def paths_of(run: Run, slips: Float[np.ndarray, "slips 2"]) -> list[Path]:
    """The stretches between the slips."""
    rows = usable_poses(run)
    rows = rows[np.unique((run.pose_t[rows] - run.t[0]) // _STEP, return_index=True)[1]]
    begun, ended = (np.searchsorted(edge, run.pose_t[rows]) for edge in slips.T)
    paths = []
    for stretch in np.unique(begun):
        clear = rows[(begun == stretch) & (ended == stretch)]
        if not len(clear) or (duration := np.ptp(run.pose_t[clear])) < _SHORTEST:
            continue
        for part in np.array_split(clear, min(len(clear), int(duration // _LONGEST) + 1)):
            t = run.pose_t[part]
            stamps = np.union1d(t, np.arange(t[0], t[-1], _STEP))
            steps = np.diff(interpolate(run.t, run.wheel_angle, stamps), axis=0)
            if len(t) > len(steps.T):
                paths.append(Path(steps, np.searchsorted(stamps, t), run.pose[part]))
    return paths


def refine(fit: Fit, paths: list[Path]) -> Fit:
    """The covariance becomes the segments' posterior spread about the new estimate."""
    if not paths:
        return fit
    parameters, unknowns = fit.parameters, fit.unknowns
    lengths, wheels = lengths_of(parameters.robot), len(parameters.robot.names)

    def drift(entries: np.ndarray) -> np.ndarray:
        inverse = np.linalg.pinv(entries.reshape(wheels, 3))
        return np.concatenate([path.errors(inverse) for path in paths]) * lengths

    spread = np.sqrt(np.mean(drift(parameters.matrix(unknowns))[:, :2] ** 2)) + 1e-6
    weight = np.sqrt(_STEP * _SAMPLES_PER_SECOND) / spread
    for _ in range(_ROUNDS):
        entries = parameters.matrix(unknowns).ravel()
        errors, step = drift(entries).ravel(), 1e-7 * np.abs(entries).max()
        changes = step * np.kron(np.eye(wheels), fit.driven)
        changed = [drift(entries + change).ravel() for change in changes]
        # A QR factorisation reduces all the poses to as many equations as there are entries.
        basis, design = np.linalg.qr(weight * (np.transpose(changed) - errors[:, None]) / step)
        target = design @ entries - weight * basis.T @ errors
        added = design.reshape(3, wheels, -1), target.reshape(3, wheels)
        both = Equations(*map(np.concatenate, zip(fit.equations, added, strict=True)))
        unknowns, _ = parameters.solve(both, GAUSSIAN_DOF)
    shift = unknowns - fit.unknowns
    return fit._replace(unknowns=unknowns, cov=fit.cov + np.outer(shift, shift))
