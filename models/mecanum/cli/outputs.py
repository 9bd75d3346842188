"""What the commands write: trajectories and plots."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from estimation import io, report

from ..navigation import Navigation
from ..planar import as_complex, mounted, odometry
from ..robot import Mount, Robot
from ..run import Run, interpolate

_ELLIPSES = 8
_RADIUS_95 = 2.448  # standard deviations, in two dimensions


def write_tum(path: Path, found: Navigation) -> Path:
    """Lines of `t x y z qx qy qz qw`, as the TUM benchmark's tools and evo read them."""
    count = len(found.t)
    tilt = np.zeros((count, 2)) if found.tilt is None else found.tilt
    quat = Rotation.from_euler("xyz", np.column_stack([tilt, found.pose[:, 2]])).as_quat()
    rows = np.column_stack([found.t, found.pose[:, :2], np.zeros(count), quat])
    line = " ".join(["%.6f"] * 4 + ["%.9f"] * 4) + "\n"
    return io.write_text(path, line * count % tuple(rows.ravel().tolist()))


def write_states(path: Path, found: Navigation, robot: Robot) -> Path:
    upper = np.triu_indices(3)
    return io.write_table(
        path,
        {
            "t": found.t,
            "x,y,yaw": found.pose,
            "vx,vy,yaw_rate": found.velocity,
            "cov_xx,cov_xy,cov_xyaw,cov_yy,cov_yyaw,cov_yawyaw": found.cov[:, *upper],
            **{f"slip_{name}": found.slip[:, i] for i, name in enumerate(robot.names)},
        },
    )


def chassis_start(run: Run, mount: Mount, t: float) -> np.ndarray:
    """The chassis's pose at time `t` by the optical reference; without one, the origin."""
    if run.pose is None:
        return np.zeros(3)
    seen = np.isfinite(run.pose[:, 0])
    x, y, yaw = interpolate(run.pose_t[seen], run.pose[seen], np.array([t]))[0]
    place = complex(x, y) - np.exp(1j * (yaw - mount.yaw)) * complex(mount.x, mount.y)
    return np.array([place.real, place.imag, yaw - mount.yaw])


def reckoned(run: Run, robot: Robot) -> np.ndarray:
    """The path of the optical frame by odometry, from where the reference starts."""
    start = chassis_start(run, robot.marker, run.t[0])
    return mounted(odometry(run.wheel_angle, robot, start=start), robot.marker)


def position_errors(run: Run, t: np.ndarray, path: np.ndarray) -> np.ndarray:
    """The distance to each optical pose within the path's time."""
    rows = np.isfinite(run.pose[:, 0]) & (run.pose_t >= t[0]) & (run.pose_t <= t[-1])
    return np.abs(as_complex(interpolate(t, path, run.pose_t[rows]) - run.pose[rows]))


def plot_paths(
    path: Path,
    panels: Sequence[tuple[str, Run, Mapping[str, np.ndarray]]],
    found: Navigation | None = None,
    places: Any = None,
) -> Path:
    """One panel per (title, run, paths by label), with the run's optical pose beneath.

    The slips and the uncertainty of `found` are drawn at its rows of `places`.
    """
    columns = min(len(panels), 3) if len(panels) != 4 else 2
    rows = -(-len(panels) // columns)
    size = (max(3.8 * columns, 6.5), 3.7 * rows + (1.8 if columns == 1 else 0.4))
    figure, grid = report.new_figure(rows, columns, size=size, sharex=False)
    for axes, (title, run, paths) in zip(grid, panels, strict=False):
        if run.pose is not None:
            seen = run.pose[np.isfinite(run.pose[:, 0])]
            axes.plot(*seen[:, :2].T, color="0.75", lw=3, label="optical reference")
        for label, poses in paths.items():
            axes.plot(*poses[:, :2].T, lw=1.2, label=label)
        axes.plot(
            *next(iter(paths.values()))[0, :2], "o", color="black", mfc="white", label="start"
        )
        if found is not None:
            _draw_doubts(axes, found, places[:, :2])
        axes.set_title(title, fontsize=10, parse_math=False)
        axes.set(xlabel="x (m)", ylabel="y (m)")
        axes.set_aspect("equal", adjustable="datalim")
    for axes in grid[len(panels) :]:
        axes.set_visible(False)
    handles, labels = grid[0].get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside lower center", ncols=3 if found else 4, frameon=False
    )
    return report.save_figure(path, figure)


def _draw_doubts(axes: Any, found: Navigation, places: np.ndarray) -> None:
    if (slipping := found.slip.any(axis=1)).any():
        axes.plot(*places[slipping].T, ".", color="black", ms=3, label="slip")
    angles = np.linspace(0, 2 * np.pi, 60)
    circle = _RADIUS_95 * np.stack([np.cos(angles), np.sin(angles)])
    for i, row in enumerate(np.linspace(0, len(places) - 1, _ELLIPSES + 1).astype(int)[1:]):
        variances, directions = np.linalg.eigh(found.cov[row, :2, :2])
        outline = places[row, :, None] + directions * np.sqrt(variances.clip(0)) @ circle
        axes.plot(*outline, color="0.55", lw=0.6, label=None if i else "95 % region")
