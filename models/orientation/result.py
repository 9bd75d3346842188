"""What every orientation method returns."""

from typing import Any, NoReturn

import equinox as eqx
from jaxtyping import Float, Int

import estimation as est
from estimation.arrays import is_traced

SUCCESS = est.Status.success()


class Estimate(eqx.Module):
    """One row per sample, or a single sample from a `Tracker`. What a method lacks is None.

    Attributes:
        quat: w, x, y, z, from the sensor to east-north-up, continuous in sign. Without a
            magnetometer the heading is relative to the start.
        cov: of the error's rotation vector, in the earth frame: tilt about east and north, then
            heading, in rad².
        gyr_bias: in rad/s, to subtract from the readings.
        free_acc: acceleration without gravity, in the earth frame; NaN where not measured.
        rest: whether the sensor is at rest.
        mag_disturbed: whether the magnetic field is off its usual value.
        clipped: whether the gyroscope is at the end of its range.
        status: how the estimator fared. Under a trace, where nothing can raise or warn, it also
            tells of wrong units and of a smoother that stopped short.
        model, data, method: the problem for the framework's own estimators. A causal result is
            that of `est.filter(model, data, method)`, and a smoothed one that of
            `est.smooth(model, data)`. The default's rows are those of `preintegrate`.
    """

    quat: Any
    cov: Any = None
    gyr_bias: Any = None
    free_acc: Any = None
    rest: Any = None
    mag_disturbed: Any = None
    clipped: Any = None
    status: est.Status | None = None
    model: est.Model | None = None
    data: est.Data | None = None
    method: est.Filter | est.GaussNewton | None = None


def raise_failure(cause: Any, t: float) -> NoReturn:
    raise est.EstimationError(
        f"the estimate failed at t = {t:.3f} s ({est.Cause(int(cause)).name.lower()}); "
        "look for a huge reading or a bad parameter"
    )


def first_failure(causes: Int[Any, " rows"]) -> est.Status:
    failed = causes != 0
    if not is_traced(failed) and not failed.any():
        return SUCCESS
    return SUCCESS.flagged(failed.any(), causes[failed.argmax()], failed.argmax())


def announce(status: est.Status, t: Float[Any, " rows"]) -> None:
    """`Status.announce`, with the time of a failure. `t` has the stamps of the status's rows."""
    if status is SUCCESS:
        return
    if not is_traced(status) and not status and status.row >= 0:
        raise_failure(status.code, t[min(int(status.row), len(t) - 1)])
    status.announce("the orientation")
