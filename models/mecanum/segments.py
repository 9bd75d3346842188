"""Cut a drive into pieces over which the wheels' rotation and the body's travel are both known.

Integrals average the noise that differentiation would amplify. The pieces depend on the stamps
alone, so that the readings may be traced.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from estimation.arrays import latest, namespace

from .planar import body_steps, chords
from .robot import Robot, pseudo_inverse
from .run import Run, interpolate, running_sum

_DURATION = 2.0  # s
_FIRST_WINDOW = 0.5  # s; the path starts from its mean
_FEWEST_PER_RUN = 12
_LONGEST_GAP = 0.5  # s
_LONGEST_BRIDGE = 5.0  # s
_GAP_STEPS = 3.5  # of a slow stream
_YAW = np.array([0.0, 0.0, 1.0])


class Segments(NamedTuple):
    """Running totals at the end of each segment, from zero in a first row.

    Attributes:
        turn: each wheel's rotation, outside the reference's gaps.
        travel: the integral of the reference's (vx, vy, yaw rate), likewise.
        elapsed: the time that those cover.
        spun: each wheel's rotation in all.
        swept: the same, with each step along the reference's heading, as a complex number.
        pose: the reference's.
        breaks: the number of gaps that are too long for the pose to be carried across.
    """

    turn: Float[Any, "rows wheels"]
    travel: Float[Any, "rows 3"]
    elapsed: Float[Any, " rows"]
    spun: Float[Any, "rows wheels"]
    swept: Complex[Any, "rows wheels"]
    pose: Float[Any, "rows 3"]
    breaks: Float[Any, " rows"]


def last_seen(seen: Bool[Any, " n"]) -> Int[Any, " n"]:
    """For each row, the last one up to it that is seen; before the first, that one."""
    return namespace(seen).maximum(latest(seen), seen.argmax())


def window_ends(t: np.ndarray) -> Int[np.ndarray, " windows"]:
    """The row after each window. Those at the ends are shorter, to lose little travel."""
    count = round(np.ptp(t) / min(_DURATION, np.ptp(t) / _FEWEST_PER_RUN))
    windows = np.round(np.interp(t, t[[0, -1]], [0, count])) + (t > t[0] + _FIRST_WINDOW)
    return np.flatnonzero(np.diff(windows, append=np.inf)) + 1


def totals(angles: Any, pose: Any, held: Any, travels: Any, spans: Any, longest: Any) -> Segments:
    """The totals at every stamp, as they were in its row of `held`.

    `travels` and `spans` are the steps between those rows. One of over `longest` seconds is a gap.
    """
    xp, kept = namespace(angles, pose, held), spans <= longest
    steps = xp.diff(angles, axis=0)
    spun, swept = (running_sum(x)[held] for x in (steps, steps * chords(pose[:, 2])[:, None]))
    return Segments(
        turn=running_sum(xp.diff(spun, axis=0) * kept[:, None]),
        travel=running_sum(travels * kept[:, None]),
        elapsed=running_sum(spans * kept),
        spun=spun,
        swept=swept,
        pose=xp.asarray(pose)[held] - pose[0],
        breaks=running_sum(1.0 * (spans > _LONGEST_BRIDGE)),
    )


def optical_segments(run: Run, robot: Robot) -> Segments:
    """From the mean of one window to that of the next. A missing pose holds both streams."""
    t, steps = run.pose_t, np.diff(run.t)
    around = steps[(np.searchsorted(run.t, t) - 1).clip(0, len(steps) - 1)]
    rows = (t >= run.t[0]) & (t <= run.t[-1]) & (around <= _gap(steps))
    if rows.sum() < 2:
        raise ValueError(
            f"the wheels cover {run.t[0]:.2f} to {run.t[-1]:.2f} s and the pose {t[0]:.2f} to "
            f"{t[-1]:.2f} s, with no measurements in common"
        )
    xp, t, pose = namespace(run.pose, run.wheel_angle, robot), t[rows], run.pose[rows]
    seen, angles = xp.isfinite(pose[:, 0]), interpolate(run.t, run.wheel_angle, t)
    held = last_seen(seen)
    pose, spans = xp.where(seen[:, None], pose, 0)[held], xp.diff(xp.asarray(t - t[0])[held])
    # While the reference is hidden, the wheels tell the heading, and how many turns it missed.
    yaw = xp.asarray(angles) @ pseudo_inverse(robot.kinematics)[2]
    missed = xp.round(xp.diff(yaw[held] - pose[:, 2]) / (2 * np.pi)) * (spans > _LONGEST_GAP)
    pose = pose + xp.outer(running_sum(2 * np.pi * missed), _YAW)
    bridged = pose + xp.outer(yaw - yaw[held], _YAW)
    whole = totals(angles, bridged, held, body_steps(pose), spans, _gap(spans))
    ends = np.append(0, window_ends(t))

    def means(values: Any) -> Any:
        found = xp.diff(running_sum(values)[ends], axis=0).T / np.diff(ends)
        return found.T - found.T[0]

    return Segments(*map(means, whole))


def _gap(steps: Any) -> Any:
    xp = namespace(steps)
    usual = xp.nanmedian(xp.where((steps > 0) | ~steps.any(), steps, np.nan))
    return xp.maximum(_LONGEST_GAP, _GAP_STEPS * usual)
