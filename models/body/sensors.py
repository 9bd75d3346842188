"""Several sensors on one clock, each with its own orientation."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from estimation import io

from .. import orientation
from ..validation import resample
from ..validation.quaternions import continuous, exp, inverse, multiply
from ..validation.resampling import as_stamps

Sensors = Mapping[str, io.Recording]


class Oriented(NamedTuple):
    """`gyr` is without its bias, and `lost` marks the samples that do not tell the true rate."""

    t: Float[np.ndarray, " n"]
    gyr: Float[np.ndarray, "n 3"]
    acc: Float[np.ndarray, "n 3"]
    mag: Float[np.ndarray, "n 3"] | None
    quat: Float[np.ndarray, "n 4"]
    lost: Bool[np.ndarray, " n"]
    tilt_variance: Float[np.ndarray, " n"]


def rotate(quat: np.ndarray, vectors: np.ndarray) -> Float[np.ndarray, "... 3"]:
    pure = np.concatenate([np.zeros_like(vectors[..., :1]), vectors], axis=-1)
    return multiply(multiply(quat, pure), inverse(quat))[..., 1:]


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


def readings(name: str, recording: io.Recording, kind: str) -> Float[np.ndarray, "n 3"]:
    values = getattr(recording, kind)
    if values is None:
        raise ValueError(f"the sensor of {name} has no {kind}")
    if np.shape(values) != (len(recording.t), 3):
        raise ValueError(
            f"{kind} of {name} has shape {np.shape(values)}, not ({len(recording)}, 3)"
        )
    return np.where(np.isfinite(values), values, np.nan).astype(float)


def has_field(recording: io.Recording) -> bool:
    return recording.mag is not None and bool((np.abs(recording.mag) > 0).any())


def on_one_clock(sensors: Sensors, use_mag: bool) -> dict[str, io.Recording]:
    """At the stamps of the first sensor, for as long as all of them ran."""
    signals = {
        name: {
            kind: readings(name, one, kind)
            for kind in ("gyr", "acc", "mag")[: 2 + (use_mag and has_field(one))]
        }
        for name, one in sensors.items()
    }
    stamps = {n: as_stamps(one.t, signals[n]["gyr"], f"t of {n}") for n, one in sensors.items()}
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


def oriented(name: str, one: io.Recording, *, north: bool, check: bool) -> Oriented:
    """The magnetometer sets the heading only with `north`; a joint weighs it for itself."""
    gyr, acc = readings(name, one, "gyr"), readings(name, one, "acc")
    method, mag = orientation.StrapdownModel(latency=0.0), one.mag if north else None
    try:
        found = orientation.estimate(one.t, gyr, acc, mag, method=method, check=check)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    quat, bias = np.asarray(found.quat), np.asarray(found.gyr_bias)
    tilt_variance = np.trace(np.asarray(found.cov)[:, :2, :2], axis1=1, axis2=2) / 2
    return Oriented(one.t, gyr - bias, acc, one.mag, quat, np.asarray(found.clipped), tilt_variance)


def on_time(one: Oriented, latency: float | None) -> Float[np.ndarray, "n 4"]:
    """The orientation at the stamps, which the readings lag by `latency` seconds.

    By default a reading is the mean over the step before its stamp, so it lags by half of that.
    """
    if latency is None:
        latency = float(np.median(np.diff(one.t))) / 2
    elif not abs(latency) <= 0.1:
        raise ValueError(f"latency must be in seconds, and at most 0.1, not {latency}")
    return continuous(multiply(one.quat, exp(np.nan_to_num(one.gyr) * latency)))
