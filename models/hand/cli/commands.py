"""`estimation hand track|simulate`."""

import enum
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from estimation.cli import Reader, for_each_file, note, output_paths, reader_options

from ...calibration import CalibratedReader, calibration_option

if TYPE_CHECKING:
    from ..estimate import Track

app = typer.Typer(
    help="Track a hand from inertial sensors and one optical marker.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

_Unit = enum.StrEnum("_Unit", ["m", "cm", "mm"])
_Up = enum.StrEnum("_Up", ["z", "y"])
_Task = enum.StrEnum("_Task", ["reach", "poses"])


def _option(text: str, metavar: str | None = None, **settings: Any) -> Any:
    return typer.Option(help=text, metavar=metavar, **settings)


@app.command()
@reader_options
@calibration_option
def track(
    files: Annotated[
        list[Path],
        typer.Argument(help="Recordings of one sensor, or of sensors hand, proximal and middle."),
    ],
    reader: Reader,
    out: Annotated[Path, _option("The CSV to write; a folder for several inputs.")],
    marker: Annotated[Path | None, _option("The marker's file, if it has its own.")] = None,
    position: Annotated[
        str | None, _option("The marker's columns: a stem such as HA1, or a,b,-c.", "NAMES")
    ] = None,
    position_unit: Annotated[_Unit | None, _option("Their unit, if no header has it.")] = None,
    up: Annotated[_Up, _option("The marker's upward axis. The output has z up.")] = _Up.z,
    marker_rate: Annotated[
        float | None, _option("For a marker's file without stamps.", "HZ")
    ] = None,
    marker_noise: Annotated[
        float | None, _option("By default it is measured.", "METRES", min=1e-6, max=0.1)
    ] = None,
    sync: Annotated[
        bool, typer.Option("--sync", help="Find the offset of the marker's clock from the motion.")
    ] = False,
    finger: Annotated[
        tuple[str, str] | None,
        _option("The phalanges' sensors: two names, or two files.", "PROXIMAL MIDDLE"),
    ] = None,
    axes: Annotated[
        str, _option("The glove sensors' axes toward the fingertip and out of the hand's back.")
    ] = "x,z",
    flat: Annotated[
        tuple[float, float] | None,
        _option("Seconds from the start in which the glove lies flat, palm down.", "FROM TO"),
    ] = None,
    lengths: Annotated[
        tuple[float, float, float, float] | None,
        _option("From the marker to the knuckle, and of each phalanx, in metres.", "A B C D"),
    ] = None,
    method: Annotated[
        str, _option("For a glove: fused, or any method of `estimation orient`.", "NAME")
    ] = "fused",
    causal: Annotated[bool, typer.Option("--causal", help="Use only past samples.")] = False,
    no_mag: Annotated[bool, typer.Option("--no-mag", help="Ignore the magnetometers.")] = False,
    events: Annotated[Path | None, _option("A CSV of each flexion's start and end.")] = None,
    replay: Annotated[Path | None, _option("An HTML page with a 3D replay.")] = None,
) -> None:
    """Fuse the hand's sensor with the marker, and find the finger's angles if it has sensors.

    The columns are t; the marker's position; qw, qx, qy, qz; their standard deviations (m, rad);
    whether a fix was seen and rejected; and for a glove the joint angles (rad), the fingertip's
    position and whether the finger is flexed.
    """
    from estimation import io

    if len(files) > 1 and (marker or events or replay or (finger and Path(finger[0]).exists())):
        raise ValueError("--marker, --events, --replay and files for --finger go with one input")
    if marker is None and (sync or marker_rate):
        raise ValueError("--sync and --marker-rate are for a marker's own file: give --marker")
    outputs, extras = output_paths(files, out), [path for path in (events, replay) if path]
    written = [*outputs.values(), *extras]
    if len({path.resolve() for path in written}) < len(written):
        raise ValueError("--out, --events and --replay must be different files")
    for path in written:
        io.check_output(path, inputs=[*files, *(finger or ()), *([marker] if marker else [])])

    import numpy as np

    import estimation as est
    from estimation.inertial import resample

    from .. import estimate
    from ..glove import Glove, track_glove
    from ..model import MarkerModel
    from . import files as tables

    glove = Glove(mountings=tables.mounting(axes), lengths=lengths or Glove.lengths)
    noise = None if marker_noise is None else est.StudentT(np.full(3, marker_noise))

    def track_one(file: Path) -> None:
        imus = tables.read_imus(cast(CalibratedReader, reader), file, finger)
        if len(imus) == 1 and (events or flat or lengths or method != "fused" or axes != "x,z"):
            raise ValueError(
                "--events, --flat, --lengths, --axes and --method need the finger's sensors: "
                "give --finger"
            )
        t = stamps = imus[0].t
        table = imus[0].table
        if marker is not None:
            shared = {name: reader.options.get(name) for name in ("encoding", "decimal")}
            table = Reader(**shared, rate=marker_rate).table(marker, timed=True)
            stamps = table["t"]
        fixes = tables.read_position(table, position, position_unit)
        fixes = fixes[:, [0, 2, 1]] * [1, -1, 1] if up == "y" else fixes
        if sync:
            offset = tables.clock_offset(imus[0], stamps, fixes)
            note(f"note: added {offset:.3f} s to the marker's stamps")
            stamps = stamps + offset

        gyr, acc, mag = (tables.stacked(imus, name) for name in ("gyr", "acc", "mag"))
        mag = mag * math.nan if no_mag else mag
        options: dict[str, Any] = {
            "position": fixes,
            "position_t": stamps,
            "causal": causal,
            "model": noise and MarkerModel(marker=noise),
            "check": reader.options.get("check", True),
        }
        result: Any
        if len(imus) == 1:
            result = wrist = estimate.track(t, gyr[:, 0], acc[:, 0], mag[:, 0], **options)
            columns = tables.track_columns(result)
        else:
            lying = flat and (t[0] + flat[0], t[0] + flat[1])
            result = track_glove(
                t, gyr, acc, mag, glove=glove, flat=lying, method=method, **options
            )
            wrist, columns = result.wrist, tables.motion_columns(result)
        io.write_table(outputs[file], {"t": t, **columns})
        note(f"wrote {outputs[file]}: {len(t):,} rows")
        if wrist is not None:
            print(f"{file.name}: {_summary(wrist)}")
        if events is not None:
            io.write_table(events, {"start,end": result.flexions})
            note(f"wrote {events}: {len(result.flexions)} flexions")
        if replay is not None:
            tables.write_replay(replay, t, result, resample(stamps, fixes, t), glove, file.name)
            note(f"wrote {replay}")

    for_each_file(list(outputs), track_one)


def _summary(wrist: "Track") -> str:
    stds = wrist.lever_arm_cov.diagonal() ** 0.5
    arm = ", ".join(
        f"{1e3 * value:.0f} ± {1e3 * std:.0f}"
        for value, std in zip(wrist.lever_arm, stds, strict=True)
    )
    return (
        f"{wrist.seen.sum():,} fixes, {wrist.rejected.sum():,} rejected; lever arm {arm} mm; "
        f"heading offset {math.degrees(wrist.heading_offset):.1f}°; "
        f"latency {1e3 * wrist.latency.mean():.0f} ms"
    )


@app.command()
def simulate(
    out: Annotated[Path, _option("The CSV to write.")],
    task: Annotated[_Task, _option("Reach for five cubes, or hold ten poses.")] = _Task.reach,
    seed: Annotated[int, _option("Fixes the subject and the sensors' errors.", min=0)] = 0,
) -> None:
    """Write a simulated glove's recording, with occlusions, false reflections and the truth."""
    from estimation import io

    io.check_output(out)
    from ..glove import ANGLES, SEGMENTS
    from ..simulate import simulate as simulated

    glove, columns = simulated(cast(Any, task.value), seed=seed), {}
    for i, segment in enumerate(SEGMENTS[:3]):
        for name, unit in (("gyr", "rad_s"), ("acc", "m_s2"), ("mag", "uT")):
            headers = ",".join(f"{segment}_{name}_{axis}_{unit}" for axis in "xyz")
            columns[headers] = getattr(glove, name)[:, i]
    for name, values in (("pos", glove.position), ("true_wrist", glove.joints[:, 0])):
        columns[",".join(f"{name}_{axis}_m" for axis in "xyz")] = values
    columns[",".join(f"true_{name}_rad" for name in ANGLES)] = glove.angles
    io.write_table(out, {"t_s": glove.t, **columns})
    note(f"wrote {out}: {len(glove.t):,} rows")
