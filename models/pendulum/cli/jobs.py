"""What `estimation pendulum` does with a file, and with a live source."""

import contextlib
import functools
import math
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from estimation.cli import note
from estimation.inertial import quat_exp, quat_multiply
from estimation.io import RowWriter, check_output, write_table

from ..estimate import estimate, estimate_spherical, fits_better_inverted
from ..model import GRAVITY, rotate
from ..papers import keir
from ..result import Estimate
from ..stream import Stream
from .channels import Channels, Readings

_KEIR_STEP = 0.01
# In metres, for a method that needs no radius.
_DRAWN_RADIUS = 0.3
_PAIRS = {
    "angle": "roll,pitch",
    "angle_std": "roll_std,pitch_std",
    "rate": "roll_rate,pitch_rate",
    "rate_std": "roll_rate_std,pitch_rate_std",
    "predicted_angle": "predicted_roll,predicted_pitch",
    "predicted_angle_std": "predicted_roll_std,predicted_pitch_std",
}


class Job(NamedTuple):
    """The command's options, checked."""

    channels: Channels
    method: str
    radius: float | None
    hanging: bool
    mounting: float | None
    bias: float | None
    causal: bool
    predict: float | None
    view: bool

    @property
    def geometry(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("radius", "hanging", "mounting", "bias")}


def run_file(job: Job, file: Path, out: Path, plots: bool) -> None:
    page = check_output(out.with_suffix(".html"), inputs=[file]) if plots else None
    if page == out:
        raise ValueError(f"--out names the CSV, not {out}; the plots go beside it")
    readings = job.channels.read(file, job.hanging)
    t, acc, gyr, pivot_acc, guessed = readings
    if guessed and pivot_acc is None and fits_better_inverted(t, acc, job.radius, job.hanging):
        advice = "an upright link: drop" if job.hanging else "a hanging link: pass"
        raise ValueError(f"{file.name} moves like {advice} --hanging, or insist with --axes")
    result = None
    if job.channels.spherical:
        result = estimate_spherical(
            t, acc, radius=job.radius, hanging=job.hanging, causal=job.causal
        )
    elif job.method == "default":
        result = estimate(t, acc, causal=job.causal, gyr=gyr, pivot_acc=pivot_acc, **job.geometry)
    columns = _columns(result, job.predict) if result else {"angle": _by_keir(job, readings)}
    names = [_PAIRS[name] if job.channels.spherical else name for name in columns]
    write_table(out, {"t": t} | dict(zip(names, columns.values(), strict=True)))
    facts = _facts(job, result)
    for name, value in facts.items():
        note(f"{file.name}: {name} {value}")
    note(f"wrote {out}: {len(t):,} rows")
    if page and out.is_file() and not out.is_relative_to("/dev"):
        from .plots import write_report

        static = None if job.channels.spherical else _static_tilt(job, acc, result)
        quat = _orientation(job, columns["angle"]) if job.view else None
        radius = result.radius if result else job.radius or _DRAWN_RADIUS
        link, facts = (
            np.array([0, 0, -radius if job.hanging else radius]),
            {"method": _label(job)} | facts,
        )
        write_report(page, file.name, t, columns, static, quat, link, facts)
        note(f"wrote {page}")


def run_live(job: Job, source: str, out: Path | None) -> None:
    if out is not None:
        check_output(out, inputs=["/dev/stdin"] if source == "-" else [])
    samples = job.channels.stream(source)
    new_stream = functools.partial(Stream, gyro=job.channels.has_gyro, **job.geometry)
    # Compiled before the source opens, so that no sample waits for it.
    names = ["t", *_columns(new_stream().step(0.0, np.array([0.0, GRAVITY])), job.predict)]
    stream, writer, result, page = new_stream(), None, None, None
    with contextlib.ExitStack() as stack, contextlib.suppress(KeyboardInterrupt):
        if job.view:
            from estimation.report import LiveView

            link = [0, 0, -1 if job.hanging else 1]
            page = stack.enter_context(LiveView(title="Pendulum", names="link", bones=[link]))
            note(f"the live view is at {page.url}")
        for t, acc, gyr, *_ in samples:
            try:
                result = stream.step(t, acc, gyr=gyr)
            except ValueError as error:
                note(f"skipped the sample at t = {t:g} s: {error}")
                continue
            if writer is None:
                # Rows are written in place as they come, so an interrupted run keeps them.
                file = stack.enter_context(out.open("w", encoding="utf-8")) if out else sys.stdout
                writer = RowWriter(file, names)
            writer.write(t, *_columns(result, job.predict).values())
            if page:
                page.show(t, _orientation(job, result.angle))
    for name, value in _facts(job, result).items():
        note(f"{name} {value}")


def _columns(result: Estimate, predict: float | None) -> dict[str, np.ndarray]:
    columns = {name: getattr(result, name) for name in ("angle", "angle_std", "rate", "rate_std")}
    if predict is not None:
        columns["predicted_angle"], columns["predicted_angle_std"] = result.predict(predict)
    return columns


def _orientation(job: Job, angle: np.ndarray) -> np.ndarray:
    """For the 3D view, in which a planar link swings about y, and toward x at positive angles."""
    if job.channels.spherical:
        return quat_multiply(quat_exp(angle[:, 1:] * [0, 1, 0]), quat_exp(angle[:, :1] * [1, 0, 0]))
    return quat_exp(np.multiply.outer(angle, [0, -1 if job.hanging else 1, 0]))


def _label(job: Job) -> str:
    if job.method != "default":
        return f"{job.method} (Keir 2008)"
    return "causal filter" if job.causal else "smoother"


def _facts(job: Job, result: Estimate | None) -> dict[str, str]:
    """The estimates of what the options left open."""
    facts = {}
    for name, scale, unit in [
        ("radius", 1, "m"),
        ("mounting", 180 / np.pi, "deg"),
        ("bias", 1, "m/s²"),
    ]:
        if result and getattr(job, name) is None:
            pairs = np.column_stack([getattr(result, name), result.params_std[name]]) * scale
            found = " and ".join(f"{value:.3f} ± {std:.3f}" for value, std in pairs)
            facts[name] = (
                "undetermined" if name in (result.undetermined or ()) else f"{found} {unit}"
            )
    return facts


def _static_tilt(job: Job, acc: np.ndarray, result: Estimate | None) -> np.ndarray:
    turned = rotate(acc - result.bias, result.mounting) if result else rotate(acc, job.mounting)
    return np.asarray(keir.static_tilt(turned, hanging=job.hanging))


def _by_keir(job: Job, readings: Readings) -> np.ndarray:
    """His windows count steps at 100 Hz, so the readings are interpolated to that rate."""
    if job.method == "static":
        return _static_tilt(job, readings.acc, None)
    t = readings.t - readings.t[0]
    grid = _KEIR_STEP * np.arange(math.ceil(t[-1] / _KEIR_STEP - 1e-6) + 1)
    pairs = [rotate(readings.acc, job.mounting), readings.pivot_acc]
    columns = np.hstack([pair for pair in pairs if pair is not None]).T
    even = np.stack([np.interp(grid, t[~np.isnan(x)], x[~np.isnan(x)]) for x in columns], axis=1)
    if len(grid) != len(t) or np.abs(grid - t).max() > 1e-4 or np.isnan(columns).any():
        note("note: interpolated the readings to 100 Hz for Keir's method")
    options = {"radius": job.radius, "hanging": job.hanging}
    if job.method != "fourier":
        options["start"] = keir.static_tilt(even[:100, :2].mean(axis=0), hanging=job.hanging)
    method = getattr(keir, job.method.replace("-", "_"))
    angle = method(grid, *np.hsplit(even, len(columns) // 2), **options)
    return np.interp(t, grid, angle)
