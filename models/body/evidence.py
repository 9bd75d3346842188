"""From the recordings of a protocol to the samples that show each axis."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from estimation import io
from estimation.inertial import quat_inverse, rotate

from .axes import as_samples, functional_axis
from .estimate import link_oriented
from .model import JointModel
from .mounting import peak, without_knocks
from .protocol import Axis, Protocol, Step
from .sensors import Sensors, has_field, on_one_clock, oriented, readings

_SLOWEST_PEAK = 0.3  # rad/s
_FEWEST_SAMPLES = 10
LEAST_RELIABILITY = {"turn": 0.6, "up": 0.8}
_WORST_HEADING = np.radians(30.0)


class Evidence(NamedTuple):
    """One axis in one recording. `tolerance` is in radians, and `flaw` says what went wrong."""

    recording: str
    axis: Axis
    samples: Float[np.ndarray, "n 3"]
    tolerance: float
    flaw: str = ""
    usable: bool = True

    def found(self) -> tuple[Float[np.ndarray, "3"], float]:
        direction, reliability = functional_axis(without_knocks(as_samples(self.samples)))
        return np.asarray(direction), float(reliability)


def _joint_rates(pair: Sensors, model: JointModel) -> tuple[dict[str, np.ndarray], float]:
    """The child's rate relative to the parent in each sensor's frame, and the heading's error."""
    parent, child = oriented(pair, north=None, check=False).values()
    found = link_oriented(parent, child, model)
    in_parent = rotate(found.relative, child.gyr) - parent.gyr
    rates = dict(
        zip(pair, (in_parent, rotate(quat_inverse(found.relative), in_parent)), strict=True)
    )
    return rates, float(np.median(found.heading_std))


def _judged(one: Evidence) -> Evidence:
    segment, kind = one.axis.segment, "turn" if one.axis.up is None else "up"
    if (np.abs(one.samples).sum(axis=1) > 0).sum() < _FEWEST_SAMPLES:
        return one._replace(flaw=f"{segment} has next to no readings", usable=False)
    if kind == "turn" and peak(as_samples(one.samples)) < _SLOWEST_PEAK:
        return one._replace(flaw=f"{one.axis.joint or segment} hardly moved", usable=False)
    if (reliability := one.found()[1]) < LEAST_RELIABILITY[kind]:
        what = "did not keep still" if kind == "up" else "turned about no single axis"
        return one._replace(flaw=f"{segment} {what} (reliability {reliability:.2f})")
    return one


def gather(
    protocol: Protocol, step: Step, label: str, sensors: Sensors, use_mag: bool, check: bool
) -> Iterator[Evidence]:
    """`sensors` are by segment. An axis that needs an absent one is passed over."""
    for name, sensor in sensors.items() if check else ():
        try:
            io.check_imu(sensor.t, gyr=sensor.gyr, acc=sensor.acc)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    joints: dict[str, tuple[dict[str, np.ndarray], float]] = {}
    for axis in step.axes:
        needed = protocol.sides(axis.joint) if axis.joint else (axis.segment,)
        if not set(needed) <= set(sensors):
            continue
        tolerance = np.radians(axis.tolerance)
        if not axis.joint:
            samples = readings(axis.segment, sensors[axis.segment], "acc" if axis.up else "gyr")
            yield _judged(Evidence(label, axis, samples, tolerance))
            continue
        pair = on_one_clock({name: sensors[name] for name in needed}, use_mag)
        if axis.joint not in joints:
            model = JointModel(slack=protocol.skeleton.joints[needed[1]].slack)
            joints[axis.joint] = _joint_rates(pair, model)
        rates, heading_std = joints[axis.joint]
        one = Evidence(label, axis, rates[axis.segment], np.hypot(tolerance, heading_std))
        if heading_std > _WORST_HEADING:
            cure = "away from iron" if all(map(has_field, pair.values())) else "with magnetometers"
            flaw = (
                f"the heading across {axis.joint} is unknown; record it {cure}, or sway meanwhile"
            )
            yield one._replace(flaw=flaw, usable=False)
        else:
            yield _judged(one)
