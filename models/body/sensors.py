"""Several sensors on one clock, each with its own orientation."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

import estimation as est
from estimation import io
from estimation.arrays import eager, is_traced, namespace, take
from estimation.inertial import (
    as_readings,
    as_stamps,
    quat_continuous,
    quat_exp,
    quat_multiply,
    resample,
)

from .. import orientation

Sensors = Mapping[str, io.Recording]

_LONGEST_LATENCY = 0.1  # s


class Oriented(NamedTuple):
    """`gyr` is without its bias, and `lost` marks the samples that do not tell the true rate."""

    t: Float[np.ndarray, " n"]
    gyr: Float[Any, "n 3"]
    acc: Float[Any, "n 3"]
    mag: Float[Any, "n 3"] | None
    quat: Float[Any, "n 4"]
    lost: Bool[Any, " n"]
    tilt_variance: Float[Any, " n"]
    status: est.Status


def simplified(name: str) -> str:
    """Names match whatever their case and separators."""
    return "".join(filter(str.isalnum, name.lower()))


def by_segment(wanted: Mapping[str, str], sensors: Sensors) -> dict[str, io.Recording]:
    """The recordings of those segments whose sensor is present; `wanted` names each one's."""
    present = {simplified(name): one for name, one in sensors.items()}
    keys = {segment: simplified(sensor) for segment, sensor in wanted.items()}
    if not (found := {segment: present[key] for segment, key in keys.items() if key in present}):
        raise ValueError(
            f"its sensors ({', '.join(sensors) or 'one without a name'}) are none of the "
            f"skeleton's ({', '.join(wanted.values())}); name them with --assign SEGMENT=SENSOR"
        )
    return found


def readings(name: str, recording: io.Recording, kind: str) -> Float[Any, "n 3"]:
    values = getattr(recording, kind)
    if values is None:
        raise ValueError(f"the sensor of {name} has no {kind}")
    return as_readings(values, f"{kind} of {name}", (len(recording.t), 3))


def has_field(recording: io.Recording) -> bool:
    mag = recording.mag
    return mag is not None and (is_traced(mag) or bool((np.abs(mag) > 0).any()))


def on_one_clock(sensors: Sensors, use_mag: bool) -> dict[str, io.Recording]:
    """At the stamps of the first sensor, for as long as all of them ran."""
    signals = {
        name: {
            kind: readings(name, one, kind)
            for kind in ("gyr", "acc", "mag")[: 2 + (use_mag and has_field(one))]
        }
        for name, one in sensors.items()
    }
    stamps = {n: as_stamps(one.t, f"t of {n}") for n, one in sensors.items()}
    start, end = max(t[0] for t in stamps.values()), min(t[-1] for t in stamps.values())
    t = next(iter(stamps.values()))
    if len(t := t[(t >= start) & (t <= end)]) < 2:
        spans = ", ".join(f"{name} {t[0]:.2f} to {t[-1]:.2f} s" for name, t in stamps.items())
        raise ValueError(f"the sensors must share a clock, but their times do not overlap: {spans}")

    def moved(name: str, values: np.ndarray) -> Any:
        return values if np.array_equal(stamps[name], t) else resample(stamps[name], values, t)

    return {
        name: io.Recording(t=t, **{kind: moved(name, values) for kind, values in own.items()})
        for name, own in signals.items()
    }


def oriented(sensors: Sensors, *, north: str | None, check: bool) -> dict[str, Oriented]:
    """The sensors are on one clock. Only the magnetometer of the one named `north` sets a heading;
    a joint weighs the others for itself.
    """
    t, method = next(iter(sensors.values())).t, orientation.StrapdownModel(latency=0.0)

    def orient(given: tuple[Any, Any, Any]) -> tuple:
        found = orientation.estimate(t, *given, method=method, check=check)
        tilt_variance = (found.cov[:, 0, 0] + found.cov[:, 1, 1]) / 2
        return found.gyr_bias, found.quat, found.clipped, tilt_variance, found.status

    given = [
        (one.gyr, one.acc, one.mag if name == north and has_field(one) else np.zeros((len(t), 3)))
        for name, one in sensors.items()
    ]
    if is_traced(given):
        # A loop compiles the smoother once for all the sensors.
        stacked = jax.lax.map(orient, jax.tree.map(lambda *x: jax.numpy.stack(x), *given))
    poses = {}
    for index, (name, one) in enumerate(sensors.items()):
        try:
            with eager(given):
                bias, *found = take(stacked, index) if is_traced(given) else orient(given[index])
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        poses[name] = Oriented(t, one.gyr - bias, one.acc, one.mag, *found)
    return poses


def on_time(one: Oriented, latency: float | None) -> Float[Any, "n 4"]:
    """The orientation at the stamps, which the readings lag by `latency` seconds.

    By default a reading is the mean over the step before its stamp, so it lags by half of that.
    """
    if latency is None:
        latency = float(np.median(np.diff(one.t))) / 2
    elif not (is_traced(latency) or abs(latency) <= _LONGEST_LATENCY):
        raise ValueError(f"latency must be in seconds, and at most 0.1, not {latency}")
    turn = namespace(one.gyr).nan_to_num(one.gyr) * latency
    return quat_continuous(quat_multiply(one.quat, quat_exp(turn)))
