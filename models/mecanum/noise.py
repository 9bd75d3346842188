"""How far the IMU and the wheels are trusted."""

import dataclasses
import math

from estimation.arrays import is_traced

from .tracing import pytree

# A Student-t cost with this many degrees of freedom is Gaussian, and shares its compiled code.
GAUSSIAN_DOF = 1e8


@pytree()
@dataclasses.dataclass(frozen=True, kw_only=True)
class Noise:
    """Standard deviations. The defaults suit a calibrated MEMS IMU on an indoor floor.

    It is a pytree, so `est.tune` can tune it and `est.learning.load_params` can read it.

    Attributes:
        gyr: the gyroscope's noise density, in rad/s/√Hz.
        acc: the accelerometer's, in m/s²/√Hz, with the chassis's vibration.
        gyr_bias, acc_bias: the biases at the start, in rad/s and m/s².
        gyr_drift, acc_drift: their random walks, per √s.
        gain: the relative error of the IMU's scale factors.
        rocking: the roll and pitch rates that the floor causes, in rad/s.
        wheel_rate: the error of a wheel's rate at rest, in rad/s, besides the encoder's resolution.
        creep: the further error of a rolling wheel, as a share of the wheels' speed.
        agility: without an IMU, the random walk of the velocity, in m/s/√s.
        dof: the degrees of freedom of each wheel's Student-t cost; `math.inf` makes it Gaussian.
    """

    gyr: float = 5e-4
    acc: float = 3e-3
    gyr_bias: float = 0.05
    acc_bias: float = 0.2
    gyr_drift: float = 1e-5
    acc_drift: float = 1e-4
    gain: float = 1e-3
    rocking: float = 0.02
    wheel_rate: float = 0.02
    creep: float = 0.015
    agility: float = 0.2
    dof: float = 3.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not (is_traced(value) or (value > 0 and (math.isfinite(value) or name == "dof"))):
                raise ValueError(f"the noise's {name} must be a positive number, not {value}")
