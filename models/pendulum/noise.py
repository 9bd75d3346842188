"""What the pendulum's estimators assume of the noise and the motion, before they learn more."""

from typing import Any

import equinox as eqx
import numpy as np

from estimation.arrays import is_traced, namespace


def _number(value: Any) -> Any:
    return namespace(value).asarray(value, float)


class Noise(eqx.Module):
    """The settings behind the noise levels that are learned. `est.tune` can fit them to a rig.

    Attributes:
        tangential: the least noise of that axis, in m/s²; `radial` likewise.
        memory: the seconds over which the noise is learned.
        bandwidth: a factor on the bandwidths of all the priors on motion; `speed` likewise.
    """

    tangential: Any = eqx.field(default=0.003, converter=_number)
    radial: Any = eqx.field(default=0.003, converter=_number)
    memory: Any = eqx.field(default=0.5, converter=_number)
    bandwidth: Any = eqx.field(default=1.0, converter=_number)
    speed: Any = eqx.field(default=1.0, converter=_number)

    def __check_init__(self) -> None:
        for name, value in vars(self).items():
            if value.ndim or not (is_traced(value) or 0 < value < np.inf):
                raise ValueError(f"the noise's {name} must be one positive number, not {value}")


def as_noise(noise: Noise | None) -> Noise:
    if not isinstance(noise, Noise | None):
        raise TypeError(f"noise must be a pendulum.Noise, not {noise!r}")
    return Noise() if noise is None else noise
