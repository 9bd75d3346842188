"""Resampling, which `estimation.inertial` holds."""

import numpy as np
from numpy.typing import ArrayLike

from estimation import inertial
from estimation.inertial import angular_rate as angular_rate
from estimation.inertial import resample as resample
from estimation.inertial import slerp as slerp


def as_stamps(t: ArrayLike, values: np.ndarray, name: str = "t") -> np.ndarray:
    return inertial.as_stamps(t, name, rows=len(values))
