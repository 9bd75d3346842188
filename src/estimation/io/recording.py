"""One inertial sensor's samples, in the project's units."""

import dataclasses

import numpy as np

from .table import Table


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Recording:
    """What `read` found. Arrays are float64 with one row per stamp, and NaN where not measured.

    `recording["movement"]` gives any other column or array of the file, on the same rows.

    Attributes:
        t: (N,) strictly increasing seconds on the file's own clock, which need not start at zero.
        gyr: (N, 3) in rad/s, or None.
        acc: (N, 3) in m/s², or None.
        mag: (N, 3) in µT, or as stored if the file gives no physical unit, or None.
        quat: (N, 4) as w, x, y, z: a reference or the device's own estimate, or None.
        gravity_removed: whether `acc` lacks gravity.
        assumptions: everything that was guessed, repaired or skipped, one sentence each.
        columns: the headers behind "t", "gyr", "acc", "mag" and "quat".
        units: the unit that "gyr", "acc" and "mag" were converted from; "raw" if left as stored.
        sensor: this sensor's name, or "" if the source has only one.
        sensors: the names of all the source's sensors.
        vendor: the kind of export, if it needed its own description, or "".
        table: every column as stored, on the rows of `t`.
    """

    t: np.ndarray
    gyr: np.ndarray | None = None
    acc: np.ndarray | None = None
    mag: np.ndarray | None = None
    quat: np.ndarray | None = None
    gravity_removed: bool = False
    assumptions: tuple[str, ...] = ()
    columns: dict[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    units: dict[str, str] = dataclasses.field(default_factory=dict)
    sensor: str = ""
    sensors: tuple[str, ...] = ()
    vendor: str = ""
    table: Table = dataclasses.field(
        default_factory=lambda: Table(columns={}, units={}), repr=False
    )

    @property
    def rate(self) -> float:
        """The median sample rate in Hz; NaN for a single sample."""
        return float(1 / np.median(np.diff(self.t))) if len(self.t) > 1 else float("nan")

    def __len__(self) -> int:
        return len(self.t)

    def __contains__(self, name: str) -> bool:
        return name in self.table

    def __getitem__(self, name: str) -> np.ndarray:
        return self.table[name]
