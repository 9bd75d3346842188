"""Clock matching, which `estimation.inertial` holds."""

from estimation.inertial import ClockFit as ClockFit
from estimation.inertial import synchronize as synchronize
