"""One inertial sensor's arrays, checked and made ready for the models."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

import estimation as est
from estimation import arrays, inertial

Vectors = Float[Any, "n 3"]

# Seconds without a reading: for which the last rate is held, and after which nothing is known.
_HELD_FOR, _UNKNOWN_AFTER = 0.1, 0.3
# An impact is too short for the samples to give its change of velocity. These are the steps of
# the force, in m/s², at which the doubt begins and is complete.
_SHOCK_FROM, _SHOCK_TO = 10.0, 60.0


class Readings(NamedTuple):
    """Rows that were not `measured` are filled in, and get a `doubt` of up to 1.

    `mag` has unit length, or is zero where it was not measured.
    """

    t: Float[np.ndarray, " n"]
    gyr: Vectors
    acc: Vectors
    mag: Vectors
    measured: Bool[Any, " n"]
    doubt: Float[Any, " n"]
    rest: Bool[Any, " n"]

    @property
    def step(self) -> float:
        return float(np.median(np.diff(self.t)))


def previous(values: Any) -> Any:
    """Each row's predecessor; the first row is its own."""
    return arrays.namespace(values).concatenate([values[:1], values[:-1]])


def step_means(values: Vectors) -> Vectors:
    return (values + previous(values)) / 2


def _require_a_reading(measured: np.ndarray) -> None:
    if not measured.any():
        raise ValueError("no row has both a gyroscope's and an accelerometer's reading")


def checked(
    t: ArrayLike, gyr: ArrayLike, acc: ArrayLike, mag: ArrayLike | None, check: bool
) -> tuple[Readings, est.Status]:
    stamps, xp = inertial.as_stamps(t, repeats=True), arrays.namespace(gyr, acc, mag)
    count, step = len(stamps), np.median(np.diff(stamps))
    rates = xp.asarray(inertial.as_vectors(gyr, "gyr", count))
    forces = xp.asarray(inertial.as_vectors(acc, "acc", count, zero_is_missing=True))
    fields = np.zeros((count, 3)) if mag is None else inertial.as_vectors(mag, "mag", count)
    measured = xp.isfinite(rates[:, 0]) & xp.isfinite(forces[:, 0])
    status = est.Status.of_check(_require_a_reading, measured)
    if check:
        status = status.then(inertial.check_units(stamps, gyr=rates, acc=forces))

    since = xp.asarray(stamps - stamps[0])
    held = xp.maximum(arrays.latest(measured), measured.argmax())
    age = abs(since - since[held])
    rates, forces = xp.where(age[:, None] < _HELD_FOR, rates[held], 0), forces[held]
    blind = xp.maximum(age, np.diff(stamps, prepend=stamps[0]) - step) / _UNKNOWN_AFTER
    shock = (inertial.length(forces - previous(forces)) - _SHOCK_FROM) / (_SHOCK_TO - _SHOCK_FROM)
    readings = Readings(
        t=stamps,
        gyr=rates,
        acc=forces,
        mag=inertial.unit(xp.nan_to_num(fields)),
        measured=measured,
        doubt=xp.clip(xp.maximum(blind, shock), 0, 1),
        rest=inertial.at_rest(stamps, rates, forces) & measured,
    )
    return readings, status
