"""The columns that `estimation orient` writes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..result import Estimate

# Multiplies a quaternion from the left by the half turn between east-north-up and north-east-down.
_TO_NED = np.array([[0, -1, -1, 0], [1, 0, 0, 1], [1, 0, 0, -1], [0, -1, 1, 0]]) / -np.sqrt(2)


def _euler(quat: np.ndarray) -> np.ndarray:
    """Roll, pitch and yaw: the rotation is yaw about z, then pitch about y, then roll about x."""
    w, x, y, z = quat.T
    roll = np.arctan2(2 * (w * x + y * z), 1 - 2 * (x * x + y * y))
    yaw = np.arctan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))
    return np.stack([roll, np.arcsin(np.clip(2 * (w * y - x * z), -1, 1)), yaw], axis=-1)


class Layout(NamedTuple):
    ned: bool
    xyzw: bool
    euler: bool

    def columns(self, result: Estimate) -> dict[str, Any]:
        """For all samples or for one, with the keys of `estimation.io.write_table`."""
        quat, free_acc = result.quat @ _TO_NED.T if self.ned else result.quat, result.free_acc
        if self.ned and free_acc is not None:
            free_acc = free_acc[..., [1, 0, 2]] * [1, 1, -1]
        std = None if result.cov is None else np.sqrt(np.einsum("...ii->...i", result.cov))
        columns = {
            "qw,qx,qy,qz": None if self.xyzw else quat,
            "qx,qy,qz,qw": np.roll(quat, -1, axis=-1) if self.xyzw else None,
            "std_tilt_east,std_tilt_north,std_heading": std,
            "roll_deg,pitch_deg,yaw_deg": np.degrees(_euler(quat)) if self.euler else None,
            "bias_x,bias_y,bias_z": result.gyr_bias,
            "free_acc_x,free_acc_y,free_acc_z": free_acc,
            "rest": result.rest,
            "mag_disturbed": result.mag_disturbed,
            "clipped": result.clipped,
        }
        return {names: values for names, values in columns.items() if values is not None}


def header(columns: Mapping[str, Any]) -> list[str]:
    return ",".join(columns).split(",")
