"""Cut a drive into pieces over which the wheels' rotation and the body's travel are both known.

Eq. 5.21 is linear, so it holds for integrals as it does for rates, and integrals average the noise
that differentiation would amplify.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .planar import body_travel
from .run import Run, interpolate

_DURATION = 2.0  # s
_FEWEST_PER_RUN = 12
_LONGEST_GAP = 0.5  # s


class Segments(NamedTuple):
    """Each wheel's rotation, the integral of a sensor's (vx, vy, yaw rate), and the times."""

    turn: Float[np.ndarray, "segments wheels"]
    travel: Float[np.ndarray, "segments 3"]
    span: Float[np.ndarray, "segments 2"]


def joined(parts: list[Segments]) -> Segments:
    return Segments(*map(np.concatenate, zip(*parts, strict=True)))


def usable_poses(run: Run) -> np.ndarray:
    """The rows of the poses that were measured while the wheels were."""
    t, steps = run.pose_t, np.diff(run.t)
    around = steps[(np.searchsorted(run.t, t) - 1).clip(0, len(steps) - 1)]
    usable = np.isfinite(run.pose[:, 0]) & (t >= run.t[0]) & (t <= run.t[-1])
    rows = np.flatnonzero(usable & (around <= _gap(steps)))
    if len(rows) < 2:
        raise ValueError(
            f"the wheels cover {run.t[0]:.2f} to {run.t[-1]:.2f} s and the pose {t[0]:.2f} to "
            f"{t[-1]:.2f} s, with no measurements in common"
        )
    return rows


def optical_segments(run: Run) -> Segments:
    """Differences between the means of successive windows, never across a gap in either stream."""
    usable = usable_poses(run)
    t = run.pose_t[usable]
    values = np.hstack([interpolate(run.t, run.wheel_angle, t), body_travel(run.pose[usable])])
    duration = min(_DURATION, np.ptp(t) / _FEWEST_PER_RUN)
    pieces = []
    for rows in np.split(np.arange(len(t)), np.flatnonzero(np.diff(t) > _gap(np.diff(t))) + 1):
        # The windows at the ends are half as long, so that little of the travel is lost.
        count = round(np.ptp(t[rows]) / duration)
        windows = np.round(np.interp(t[rows], t[rows[[0, -1]]], [0, count]))
        _, starts, counts = np.unique(windows, return_index=True, return_counts=True)
        means = np.add.reduceat(values[rows] - values[rows[0]], starts) / counts[:, None]
        steps = np.diff(means, axis=0)
        span = np.column_stack([t[rows[starts[:-1]]], t[rows[(starts + counts - 1)[1:]]]])
        pieces.append(Segments(steps[:, :-3], steps[:, -3:], span))
    return joined(pieces)


def _gap(steps: np.ndarray) -> float:
    return max(_LONGEST_GAP, 3.5 * float(np.median(steps)))
