"""Gravity's strength, in m/s². An accelerometer at rest reads it upward."""

from ..io import units

# Standard gravity, 9.80665, which also defines the unit "g".
GRAVITY = units.GRAVITY
# 9.81, the default of the models whose papers round it.
ROUNDED_GRAVITY = round(GRAVITY, 2)
