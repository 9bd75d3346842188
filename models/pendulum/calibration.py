"""Keir's ±1 g calibration (section 2.2.3)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.ndimage import uniform_filter1d

from .model import GRAVITY


class TwoPoint(NamedTuple):
    """Each axis's output at zero g, and its change per g, in the sensor's own unit."""

    zero: Float[np.ndarray, " axes"]
    sensitivity: Float[np.ndarray, " axes"]

    @classmethod
    def from_extremes(cls, up: ArrayLike, down: ArrayLike) -> "TwoPoint":
        """From each axis's mean output at +1 g and at −1 g."""
        high, low = np.asarray(up, float), np.asarray(down, float)
        if not (np.abs(high - low) > 0).all():
            raise ValueError(f"the outputs at +1 g and −1 g must differ, but are {up} and {down}")
        return cls((high + low) / 2, (high - low) / 2)

    @classmethod
    def from_turn(cls, raw: Float[ArrayLike, "time 2"]) -> "TwoPoint":
        """From one slow, full turn of two axes in a vertical plane."""
        readings = np.asarray(raw, float)
        if readings.ndim != 2 or readings.shape[1] != 2:
            raise ValueError(f"a turn needs shape (N, 2), but has shape {readings.shape}")
        readings = readings[np.isfinite(readings).all(axis=1)]
        if len(readings) < 12:
            raise ValueError(f"a turn needs 12 complete rows or more, but has {len(readings)}")
        # The extremes of single samples would add the noise's peaks to the sensitivity.
        means = uniform_filter1d(readings, max(len(readings) // 100, 1), axis=0)
        result = cls.from_extremes(means.max(axis=0), means.min(axis=0))
        miss = np.abs(np.hypot(*result.acc(means, gravity=1.0).T) - 1)
        if np.percentile(miss, 95) > 0.03:
            raise ValueError(
                f"the readings leave the circle of 1 g by up to {miss.max():.0%}: "
                "the turn must be slow, and complete"
            )
        return result

    def acc(self, raw: ArrayLike, *, gravity: float = GRAVITY) -> Float[np.ndarray, "... axes"]:
        """Raw outputs in m/s²."""
        return gravity * (np.asarray(raw, float) - self.zero) / self.sensitivity
