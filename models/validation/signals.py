"""Clock matching and resampling: those of `estimation.inertial`, under this family's name too."""

from estimation.inertial import ClockFit, angular_rate, resample, slerp, synchronize

__all__ = ["ClockFit", "angular_rate", "resample", "slerp", "synchronize"]
