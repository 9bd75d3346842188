"""What every orientation method returns."""

from typing import Any

import equinox as eqx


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
    """

    quat: Any
    cov: Any = None
    gyr_bias: Any = None
    free_acc: Any = None
    rest: Any = None
    mag_disturbed: Any = None
    clipped: Any = None
