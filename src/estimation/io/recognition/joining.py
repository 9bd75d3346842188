"""Brings the signals of several tables onto one clock."""

import numpy as np

from ..sheet import Sheet, listing
from .channels import Signal
from .clock import Clock, NoClockError, find_clock, time_column

_SHARED_SPAN = 0.8
_ABSURD = 1e30


class Timeline:
    """The stamps of the table `base`, and any signal's values at them."""

    def __init__(
        self,
        source: str,
        parts: dict[str, Sheet],
        base: str,
        notes: list[str],
        *,
        rate: float | None,
        unit: str | float | None,
        column: str | None,
        timed: bool,
        check: bool,
    ) -> None:
        self.source, self.parts, self.base, self.notes = source, parts, base, notes
        self.rate, self.unit, self.column, self.timed, self.check = rate, unit, column, timed, check
        self._clocks: dict[str, Clock] = {}
        self.clock = self._clock(base)

    def _clock(self, part: str) -> Clock:
        if part not in self._clocks:
            table = self.parts[part]
            rate = self.rate if part == self.base else None
            try:
                clock = find_clock(table, rate=rate, unit=self.unit, column=self.column)
            except NoClockError as error:
                clock = self._borrowed_clock(part, error)
            prefix = f"{part.strip()}: " if part.strip() and len(self.parts) > 1 else ""
            self.notes += [prefix + note for note in (*table.assumptions, *clock.assumptions)]
            self._clocks[part] = clock
        return self._clocks[part]

    def _borrowed_clock(self, part: str, lack: NoClockError) -> Clock:
        table, base = self.parts[part], self.parts[self.base]
        if part != self.base and len(table) == len(base):
            return self.clock._replace(assumptions=["matched its rows one to one"])
        if part != self.base:
            raise ValueError(
                f"{self.source}: {listing(table, 3)} have {len(table):,} rows and "
                f"{listing(base, 3)} have {len(base):,}, with no time stamps to match them by"
            )
        for name, other in self.parts.items():
            if len(other.columns) == 1 and len(other) == len(table) and time_column(other):
                self.notes.append(f"took the stamps from {name}")
                return find_clock(other, unit=self.unit)
        if self.timed:
            raise lack
        return Clock(np.full(len(table), np.nan), slice(None), None, [])

    def values(self, role: str, signal: Signal, *, is_needed: bool = False) -> np.ndarray:
        own, t = self._clock(signal.part), self.clock.t
        values = signal.values(self.parts[signal.part])[own.rows]
        if (absurd := np.abs(values) > _ABSURD).any():
            self.notes.append(f"took {absurd.sum():,} infinite value(s) of {role} as missing")
            values[absurd] = np.nan
        if role == "quat":
            values[~values.any(axis=1)] = np.nan
            flips = np.cumsum(np.einsum("ij,ij->i", values[1:], values[:-1]) < 0) % 2
            values[1:][flips == 1] *= -1
        elif np.isnan(values[0]).any() and (empty := np.isnan(values).all(axis=0)).any():
            problem = f"the column {signal.headers[empty.argmax()]!r} is empty"
            if is_needed:
                raise ValueError(f"{self.source}: {problem}")
            self.notes.append(problem)
        if signal.part == self.base or np.array_equal(own.t, t, equal_nan=True):
            return values
        shared = min(own.t[-1], t[-1]) - max(own.t[0], t[0])
        place, base = signal.part.strip() or signal.headers[0], self.base.strip() or "the rest"
        if shared <= _SHARED_SPAN * max(np.ptp(own.t), np.ptp(t)):
            spans = (
                f"{place} covers {own.t[0]:.2f} to {own.t[-1]:.2f} s and "
                f"{base} {t[0]:.2f} to {t[-1]:.2f} s"
            )
            if role in ("acc", "gravity") and (self.check or shared <= 0):
                raise ValueError(
                    f"{self.source}: {spans}, so they do not look like one recording; read them "
                    f"one by one{', or pass --no-check to join them' * int(shared > 0)}"
                )
            self.notes.append(f"{spans}; the rest of {role} is missing")
        self.notes.append(f"interpolated {place} onto the stamps of {base}")
        return _resample(own.t, values, t, role == "quat")


def _resample(own: np.ndarray, values: np.ndarray, t: np.ndarray, is_quat: bool) -> np.ndarray:
    """Interpolate linearly, leaving NaN across gaps and more than a step past the ends."""
    if len(own) < 2:
        return np.full((len(t), values.shape[1]), np.nan)
    after = np.searchsorted(own, t).clip(1, len(own) - 1)
    start, end = values[after - 1], values[after]
    if is_quat:
        end = np.where(np.sum(start * end, axis=1, keepdims=True) < 0, -end, end)
    span = own[after] - own[after - 1]
    result = start + ((t - own[after - 1]) / span).clip(0, 1)[:, None] * (end - start)
    step = np.median(np.diff(own))
    nearest = np.minimum(np.abs(t - own[after - 1]), np.abs(t - own[after]))
    result[nearest > 1.5 * step] = np.nan
    return result / np.linalg.norm(result, axis=1, keepdims=True) if is_quat else result
