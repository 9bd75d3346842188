"""Tuning `MarkerModel` on real recordings, by hiding the marker and scoring the track there."""

from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

import estimation as est
from estimation import arrays, inertial, io

from .estimate import track
from .model import MarkerModel

# The marker is hidden for `_HIDDEN` seconds in every `_PERIOD`, from the middle of the first on.
_HIDDEN, _PERIOD = 0.5, 3.0


def task(data: Path, seconds: float = 9.0, causal: bool = False) -> est.learning.Task:
    """`data` is a folder of NAME_imu.csv and NAME_optical.csv, the latter with pos_x, y and z.

    They are cut into pieces of `seconds` on one set of stamps. The last recording only validates.
    """
    files = sorted(Path(data).glob("*_imu.csv"))
    if len(files) < 2:
        raise ValueError(f"{data} needs two or more files NAME_imu.csv, each with NAME_optical.csv")
    imus = [io.read(file, need=("gyr", "acc")) for file in files]
    t = np.arange(0, seconds, np.median(np.diff(imus[0].t)))
    hidden = (t - _PERIOD / 2) % _PERIOD < _HIDDEN

    def pieces(file: Path, imu: io.Recording) -> list[tuple[np.ndarray, ...]]:
        optical = io.read_table(str(file).removesuffix("imu.csv") + "optical.csv").timed()
        streams: Any = (imu.t, imu.gyr), (imu.t, imu.acc), (optical["t"], optical.vector("pos"))
        starts = np.arange(imu.t[0], imu.t[-1] - seconds, seconds)
        return [
            tuple(inertial.resample(own, values, start + t) for own, values in streams)
            for start in starts
        ]

    def loss(model: MarkerModel, example: tuple[Any, ...]) -> Float[Any, ""]:
        """The mean squared error in the gaps, in mm²."""
        xp, (gyr, acc, truth) = arrays.namespace(model, example), example
        fixes = xp.where(hidden[:, None], np.nan, truth)
        found = track(t, gyr, acc, position=fixes, model=model, causal=causal, check=False)
        known = xp.isfinite(truth[hidden, :1])
        errors = xp.where(known, found.position[hidden] - xp.nan_to_num(truth[hidden]), 0)
        return xp.sum((1e3 * errors) ** 2) / xp.maximum(known.sum(), 1)

    *training, validation = map(pieces, files, imus)
    examples = [piece for recording in training for piece in recording]
    return est.learning.Task(
        params=MarkerModel(), loss=loss, examples=examples, validation=validation
    )
