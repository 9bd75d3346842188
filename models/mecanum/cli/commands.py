"""`estimation mecanum`."""

import dataclasses
import enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from estimation.cli import Reader, note, reader_options

from ...calibration import calibration_option

if TYPE_CHECKING:
    from ..run import Run

app = typer.Typer(
    help="Calibrate and navigate Mecanum and omni-wheel robots.",
    no_args_is_help=True,
    rich_markup_mode=None,
)


class Reference(enum.StrEnum):
    optical = "optical"
    imu = "imu"


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


RobotFile = Annotated[
    Path, _option("FILE", "The robot: a description as in configs/robots, or a calibration.")
]
Plot = Annotated[Path | None, _option("FILE", "The plot of the paths; by default OUT with .png.")]
WheelColumns = Annotated[
    str | None, _option("NAMES", "The wheels' columns or joints in the robot's order, with commas.")
]
WheelUnit = Annotated[
    str | None, _option("UNIT", "ticks, rad or deg; for rates rad/s, deg/s, rpm or ticks/s.")
]
Increments = Annotated[
    bool | None,
    _option("", "Whether a row holds the rotation since the last.", "--increments/--totals"),
]
PoseColumns = Annotated[
    str | None, _option("NAMES", "x,y,yaw, or x,y,z,qw,qx,qy,qz, or x,y,z of three markers.")
]
Topics = Annotated[
    list[str] | None, _option("NAME", "A topic to use, in a bag with several. Repeatable.")
]
Sync = Annotated[bool, typer.Option(help="Match the streams' clocks by their motion.")]
NoiseLevels = Annotated[
    list[str] | None,
    _option("NAME=VALUE", "A field of mecanum.Noise, as in acc=0.01 or dof=inf. Repeatable."),
]


@app.command()
@reader_options
@calibration_option
def calibrate(
    logs: Annotated[list[Path], typer.Argument(help="A table or ROS bag of each run's wheels.")],
    reader: Reader,
    robot: RobotFile,
    out: Annotated[Path, _option("FILE", "The calibration to write: .json or .toml.")],
    pose: Annotated[
        list[Path] | None, _option("FILE", "The optical pose, if not in the log; one per log.")
    ] = None,
    imu: Annotated[
        list[Path] | None, _option("FILE", "The IMU, if not in the log; one per log.")
    ] = None,
    reference: Annotated[
        Reference | None, typer.Option(help="What to compare with; by default the pose, if any.")
    ] = None,
    plot: Plot = None,
    wheel_columns: WheelColumns = None,
    wheel_unit: WheelUnit = None,
    increments: Increments = None,
    pose_columns: PoseColumns = None,
    topic: Topics = None,
    sync: Sync = True,
    noise: NoiseLevels = None,
) -> None:
    """Fit the wheels' geometry to an optical reference, or to the IMU alone.

    Drive forward, sideways and in turns. For the IMU alone, stop for a second every few seconds.
    """
    import numpy as np

    from .. import estimate
    from ..noise import Noise
    from . import outputs
    from .logs import read_any_robot

    for name, files in (("pose", pose), ("imu", imu)):
        if files and len(files) != len(logs):
            raise ValueError(f"there are {len(logs)} logs but {len(files)} of --{name}")
    plot = _checked_outputs(out, plot, None, [robot, *logs, *(pose or ()), *(imu or ())])
    nominal, levels = read_any_robot(robot), Noise(**_levels(noise))
    layout = wheel_columns, wheel_unit, increments, pose_columns, topic
    runs = [
        _read(log, nominal, pose and pose[i], imu and imu[i], layout, reader, sync)
        for i, log in enumerate(logs)
    ]
    chosen: Any = reference and reference.value
    result = estimate.calibrate(runs, nominal, reference=chosen, sync=False, noise=levels)
    result.save(out)
    print(result)

    panels = []
    for log, run in zip(logs, runs, strict=True):
        robots = {"nominal": nominal, "calibrated": result.robot}
        paths = {label: outputs.reckoned(run, one) for label, one in robots.items()}
        panels.append((log.name, run, paths))
        if run.pose is not None:
            errors = {k: outputs.position_errors(run, run.t, path) for k, path in paths.items()}
            scores = (
                f"{label} {np.sqrt(np.mean(e**2)):.3f} m RMS, {e.max():.3f} m at most"
                for label, e in errors.items()
                if len(e)
            )
            print(f"odometry on {log.name}: {'; '.join(scores)}")
    outputs.plot_paths(plot, panels)
    note(f"wrote {out} and {plot}")


@app.command()
@reader_options
@calibration_option
def navigate(
    log: Annotated[Path, typer.Argument(help="A table or ROS bag with the wheels.")],
    reader: Reader,
    robot: RobotFile,
    out: Annotated[Path, _option("FILE", "The trajectory to write, in TUM format.")],
    imu: Annotated[Path | None, _option("FILE", "The IMU, if it is not in the log.")] = None,
    pose: Annotated[
        Path | None, _option("FILE", "An optical pose, to start from and to compare with.")
    ] = None,
    states: Annotated[
        Path | None, _option("FILE", "Also write pose, velocity, covariance and slip as CSV.")
    ] = None,
    causal: Annotated[
        bool, typer.Option("--causal", help="Filter as in real time, instead of smoothing.")
    ] = False,
    wheels_only: Annotated[bool, typer.Option("--wheels-only", help="Ignore the IMU.")] = False,
    plot: Plot = None,
    wheel_columns: WheelColumns = None,
    wheel_unit: WheelUnit = None,
    increments: Increments = None,
    pose_columns: PoseColumns = None,
    topic: Topics = None,
    sync: Sync = True,
    noise: NoiseLevels = None,
) -> None:
    """Estimate the chassis's path from the wheels and the IMU, and flag wheel slip."""
    import numpy as np

    from .. import estimate
    from ..noise import Noise
    from ..planar import mounted
    from ..prepare import imu_is_usable
    from ..roughness import measure_noise
    from . import outputs
    from .logs import read_any_robot

    plot = _checked_outputs(out, plot, states, [robot, log, *filter(None, [imu, pose])])
    known, given = read_any_robot(robot), _levels(noise)
    layout = wheel_columns, wheel_unit, increments, pose_columns, topic
    run = _read(log, known, pose, imu, layout, reader, sync)
    if wheels_only:
        run = dataclasses.replace(run, gyr=None, acc=None, imu_t=None)
    elif run.gyr is None:
        note(f"note: {log.name}: there is no IMU, so only the wheels are used")
    start = outputs.chassis_start(
        run, known.marker, (run.imu_t if imu_is_usable(run) else run.t)[0]
    )
    levels = dataclasses.replace(measure_noise(run, known), **given)
    if raised := [
        f"{k}={x:.2g}" for k, x in vars(levels).items() if x != given.get(k, getattr(Noise, k))
    ]:
        note(f"note: {log.name}: raised the noise to {', '.join(raised)} (--noise sets it)")
    found = estimate.navigate(run, known, causal=causal, noise=levels, start=start)
    outputs.write_tum(out, found)
    if states is not None:
        outputs.write_states(states, found, known)

    (x, y, yaw), std = found.pose[-1], np.sqrt(np.diag(found.cov[-1]))
    print(
        f"final pose: x {x:.3f} ± {std[0]:.3f} m, y {y:.3f} ± {std[1]:.3f} m, "
        f"yaw {np.degrees(yaw):.1f} ± {np.degrees(std[2]):.1f}°"
    )
    seconds = zip(known.names, np.diff(found.t) @ found.slip[1:], strict=True)
    print("slip: " + ", ".join(f"{name} {time:.1f} s" for name, time in seconds))
    path = mounted(found.pose, known.marker)
    if run.pose is not None and len(errors := outputs.position_errors(run, found.t, path)):
        print(f"against the optical pose: {np.sqrt(np.mean(errors**2)):.3f} m RMS")
    paths = {"odometry": outputs.reckoned(run, known), "navigation": path}
    outputs.plot_paths(plot, [(log.name, run, paths)], found, path)
    note(f"wrote {', '.join(str(file) for file in (out, states) if file)} and {plot}")


def _checked_outputs(out: Path, plot: Path | None, extra: Path | None, inputs: list[Path]) -> Path:
    """Fail before the work, not after it. Returns the plot's name."""
    from estimation.io import check_output

    check_output(out, inputs=inputs)
    plot = plot or out.with_suffix(".png")
    if plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot must end in .png, .pdf or .svg, not {plot.name}")
    files = [check_output(file, inputs=inputs).resolve() for file in (out, plot, extra) if file]
    if len(set(files)) < len(files):
        raise ValueError(
            "two outputs have the same name; give --out, --plot and --states their own"
        )
    return plot


def _levels(entries: list[str] | None) -> dict[str, float]:
    from ..noise import Noise

    names, levels = [field.name for field in dataclasses.fields(Noise)], {}
    for entry in entries or ():
        name, _, value = entry.partition("=")
        if name not in names:
            raise ValueError(f"--noise has no level {name!r}; choose from {', '.join(names)}")
        try:
            levels[name] = float(value)
        except ValueError:
            raise ValueError(f"--noise takes NAME=NUMBER, not {entry!r}") from None
    Noise(**levels)  # for its checks
    return levels


def _read(
    log: Path, robot: Any, pose: Any, imu: Any, layout: tuple, reader: Reader, sync: bool
) -> "Run":
    from ..clocks import synchronize
    from ..preprocessing import clean_pose
    from .logs import read_run

    wheel_columns, wheel_unit, increments, pose_columns, topics = layout

    def split(names: str | None) -> list[str] | None:
        return None if names is None else [name.strip() for name in names.split(",")]

    raw = read_run(
        log,
        robot,
        pose=pose or None,
        imu=imu or None,
        wheel_columns=split(wheel_columns),
        wheel_unit=wheel_unit,
        increments=increments,
        pose_columns=split(pose_columns),
        topics=topics or (),
        reader=reader,
    )
    run = synchronize(raw, robot) if sync else clean_pose(raw)
    for name, old, new in (("pose", raw.pose_t, run.pose_t), ("IMU", raw.imu_t, run.imu_t)):
        if old is not None and len(old) == len(new) and (shift := new - old).any():
            skew = (shift[-1] - shift[0]) / (old[-1] - old[0])
            note(
                f"note: {log.name}: moved the stamps of the {name} by {shift[0]:+.3f} s, with a "
                f"skew of {skew * 1e6:+z.0f} ppm (--no-sync keeps them)"
            )
    return run
