"""`estimation body calibrate|track`."""

import enum
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from estimation.cli import Reader, note, reader_options

from ...calibration import calibration_option

if TYPE_CHECKING:
    from ..motion import Motion
    from ..protocol import Protocol

app = typer.Typer(
    help="Find how sensors sit on a body, and track its joints.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

_Assign = Annotated[
    list[str] | None,
    typer.Option(metavar="SEGMENT=SENSOR", help="A sensor's name in the files. Repeatable."),
]
_NoMag = Annotated[bool, typer.Option("--no-mag", help="Ignore the magnetometers.")]
_FORMATS = (".csv", ".bvh", ".sto", ".mot", ".html")


class _Method(enum.StrEnum):
    robust = "robust"
    weighted = "weighted"
    triad = "triad"


def _pairs(option: str, entries: list[str] | None) -> dict[str, str]:
    parts = [entry.partition("=") for entry in entries or ()]
    if wrong := [name for name, _, value in parts if not value.strip()]:
        raise ValueError(f"{option} takes NAME=VALUE, not {wrong[0]!r}")
    return {name.strip(): value.strip() for name, _, value in parts}


def _radians(entries: list[str] | None) -> dict[str, float]:
    angles = {}
    for name, text in _pairs("--angle", entries).items():
        try:
            angles[name] = math.radians(float(text))
        except ValueError:
            angles[name] = math.nan
        if not math.isfinite(angles[name]):
            raise ValueError(f"--angle takes a number of degrees for {name}, not {text!r}")
    return angles


def _files_by_step(protocol: "Protocol", sources: list[str]) -> dict[str, list[Path]]:
    """A folder that is no step's own recording is searched for them."""
    files: dict[str, list[Path]] = {step.name: [] for step in protocol.steps}
    for source in sources:
        name, separator, rest = source.partition("=")
        if separator and not Path(source).exists():
            if name not in files:
                raise ValueError(f"the protocol has no step {name!r}, only {', '.join(files)}")
            files[name].append(Path(rest))
            continue
        path = Path(source)
        path.stat()
        search = path.is_dir() and not any(step.matches(path) for step in protocol.steps)
        inside = sorted(p for p in path.iterdir() if p.name[0] not in ".~") if search else [path]
        for file in inside:
            steps = [step.name for step in protocol.steps if step.matches(file)]
            if len(steps) > 1 or not (steps or search):
                fits = f"the steps {' and '.join(steps)}" if steps else "no step"
                raise ValueError(f"the name {file.name} fits {fits}; pass it as STEP={file}")
            if steps and file not in files[steps[0]]:
                files[steps[0]].append(file)
    for step in protocol.steps:
        found = ", ".join(file.name for file in files[step.name])
        note(f"note: {step.name}: {found or f'no file is named like {step.pattern}'}")
    return {name: paths for name, paths in files.items() if paths}


@app.command()
@reader_options
@calibration_option
def calibrate(
    files: Annotated[
        list[str],
        typer.Argument(
            help="Recordings named after their steps, a folder of them, or STEP=FILE. Each holds "
            "all sensors. Without --protocol, one recording of a still pose."
        ),
    ],
    reader: Reader,
    protocol: Annotated[Path | None, typer.Option(help="The steps, as a .toml.")] = None,
    skeleton: Annotated[
        Path | None, typer.Option(help="A .toml; by default the one that the protocol names.")
    ] = None,
    out: Annotated[Path, typer.Option(help="The .json or .toml to write.")] = Path("body.json"),
    method: Annotated[_Method, typer.Option(help="For a protocol: the fit.")] = _Method.robust,
    facing: Annotated[
        float | None, typer.Option(metavar="DEGREES", help="For a pose: the person's bearing.")
    ] = None,
    forward: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SEGMENT=AXIS",
            help="For a pose: the sensor's axis that points forward, as in trunk=z. One is enough "
            "with magnetometers. Repeatable.",
        ),
    ] = None,
    angle: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=DEGREES",
            help="For a pose other than relaxed standing, as in shoulder_elevation=90. Repeatable.",
        ),
    ] = None,
    assign: _Assign = None,
    no_mag: _NoMag = False,
) -> None:
    """Find how each sensor sits on its segment, and say which movement to repeat."""
    from estimation.io import check_output

    if protocol is None and (skeleton is None or len(files) > 1):
        raise ValueError("give --protocol, or --skeleton and one recording of a pose")
    if protocol is not None and (facing is not None or forward or angle):
        raise ValueError("--facing, --forward and --angle are for a single pose, not --protocol")

    from .. import Protocol, Skeleton, calibrate_pose, calibrating

    given = None if skeleton is None else Skeleton.load(skeleton)
    plan = None if protocol is None else Protocol.load(protocol, given)
    body = plan.skeleton if plan else given
    assert body is not None
    body = body.with_sensors(_pairs("--assign", assign))
    if plan is None:
        result = calibrate_pose(
            body,
            reader.read_sensors(files[0], need=["acc"]),
            angles=_radians(angle),
            facing=None if facing is None else math.radians(facing),
            forward=_pairs("--forward", forward),
            use_mag=not no_mag,
        )
    else:
        recordings = {
            step: [reader.read_sensors(path) for path in paths]
            for step, paths in _files_by_step(plan, files).items()
        }
        check_output(out)
        plan = Protocol(skeleton=body, steps=plan.steps)
        result = calibrating.calibrate(
            plan, recordings, method=method.value, use_mag=not no_mag, check=False
        )
    if absent := [name for name in body.names if name not in result.mountings]:
        note(f"warning: there is no sensor for {', '.join(absent)}")
    result.save(out)
    print(result)
    note(f"wrote {out}" + "; but see what to repeat, above" * bool(result.advice))


@app.command()
@reader_options
@calibration_option
def track(
    file: Annotated[Path, typer.Argument(help="A file or a folder with all sensors.")],
    reader: Reader,
    out: Annotated[
        list[Path],
        typer.Option(help="A .csv, .bvh, OpenSim .sto or .mot, or .html replay. Repeatable."),
    ],
    body: Annotated[Path, typer.Option(help="From `estimation body calibrate`.")] = Path(
        "body.json"
    ),
    opensense: Annotated[
        bool, typer.Option("--opensense", help="Put orientations in the .sto, not angles.")
    ] = False,
    latency: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Of the readings. [default: half a step]"),
    ] = None,
    assign: _Assign = None,
    no_mag: _NoMag = False,
) -> None:
    """Track the joints, and print each angle's range of motion."""
    import dataclasses

    from estimation.io import check_output

    for path in out:
        if path.suffix.lower() not in _FORMATS:
            raise ValueError(f"--out must end in one of {', '.join(_FORMATS)}, but is {path}")
        check_output(path, inputs=[file, body])
    if opensense and not any(path.suffix.lower() == ".sto" for path in out):
        raise ValueError("--opensense needs an --out that ends in .sto")

    from .. import BodyCalibration
    from .. import motion as tracking
    from . import exports

    calibration = BodyCalibration.load(body)
    skeleton = calibration.skeleton.with_sensors(_pairs("--assign", assign))
    motion = tracking.track(
        dataclasses.replace(calibration, skeleton=skeleton),
        reader.read_sensors(file, need=["gyr", "acc"]),
        use_mag=not no_mag,
        latency=latency,
        check=False,
    )
    for path in out:
        match path.suffix.lower():
            case ".csv":
                exports.write_csv(path, motion)
            case ".bvh":
                exports.write_bvh(path, motion)
            case ".html":
                exports.write_replay(path, motion, title=file.name)
            case suffix:
                exports.write_sto(path, motion, orientations=opensense and suffix == ".sto")
        note(f"wrote {path}")
    _print_ranges(motion)


def _print_ranges(motion: "Motion") -> None:
    ranges = motion.range_of_motion()
    width = max(map(len, [*ranges, "degrees"]))
    print(f"{'degrees':{width}}     low    high   range")
    for name, extent in ranges.items():
        cells = "".join(f"{math.degrees(value):8.1f}" for value in extent)
        print(
            f"{name:{width}}" + ("  always near gimbal lock" if math.isnan(extent.span) else cells)
        )
