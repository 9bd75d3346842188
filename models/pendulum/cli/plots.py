"""The plots of `estimation pendulum`."""

from pathlib import Path

import numpy as np

from estimation.inertial import rotate
from estimation.report import Report, new_figure, plot_series, replay_html


def write_report(
    path: Path,
    name: str,
    t: np.ndarray,
    columns: dict[str, np.ndarray],
    static_tilt: np.ndarray | None,
    quat: np.ndarray | None,
    link: np.ndarray,
    facts: dict[str, str],
) -> None:
    """`columns` holds the angle and, from the default method, the rate and their uncertainties.

    `link` runs from the pivot to the sensor, in the frame that `quat` turns.
    """
    time, shown = t - t[0], {key: np.degrees(values) for key, values in columns.items()}
    angle, std = shown["angle"], shown.get("angle_std")
    labels = ["roll", "pitch"] if angle.ndim > 1 else ["estimate"]
    figure, axes = new_figure(1 if std is None else 3)
    if static_tilt is not None:
        # It is drawn on the estimate's own turn.
        tilt = angle + (np.degrees(static_tilt) - angle + 180) % 360 - 180
        axes[0].plot(time, tilt, color="0.7", lw=0.6, label="static tilt")
    plot_series(axes[0], time, angle, std=std, labels=labels, ylabel="angle (deg)")
    if std is not None:
        plot_series(axes[1], time, shown["rate"], std=shown["rate_std"], ylabel="rate (deg/s)")
        plot_series(axes[2], time, std, ylabel="σ of the angle (deg)")
        axes[2].set_ylim(0, 1.5 * np.percentile(std, 98))
    extent = f"{np.nanmin(angle):.1f} to {np.nanmax(angle):.1f} deg"
    summary = {"samples": f"{len(t):,} in {time[-1]:.1f} s", "angle": extent}
    report = Report(f"Pendulum: {name}").table((facts | summary).items()).figure(figure)
    if quat is not None:
        places = np.stack([np.zeros((len(t), 3)), rotate(quat, link)], axis=1)
        both, bones = np.stack([quat, quat], axis=1), [link, np.zeros(3)]
        replay = replay_html(time, both, places, names=["link", "sensor"], bones=bones)
        report.embed(replay, title="3D replay")
    report.save(path)
