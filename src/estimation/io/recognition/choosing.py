"""Picks the signals to read: live ones, and an accelerometer that is whole."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .. import names
from ..sheet import Sheet, listing
from ..units import GRAVITY
from . import channels, plausibility, scaling, vendors
from .channels import ROLES, Signal
from .scaling import NAMES

_REFERENCE = {"ref", "reference", "opt", "optical", "gt", "truth", "true", "mocap", "vicon"}
_SAMPLE_ROWS = 5000
_CLEAR_TILT = 0.15  # rad
_NO_GRAVITY = 0.5  # a mean along gravity below this is neither 1 g nor 9.8 m/s²


def _sample(signal: Signal, parts: dict[str, Sheet]) -> np.ndarray | None:
    """Some rows from all over the signal; None if it holds text."""
    table = parts[signal.part]
    if any(table.columns[h].dtype.kind not in "biuf" for h in signal.headers if h):
        return None
    return signal.values(table.take(slice(None, None, max(1, len(table) // _SAMPLE_ROWS))))


def live(signals: list[Signal], parts: dict[str, Sheet]) -> tuple[list[Signal], list[str]]:
    """Leave out what is empty, and the zeros that devices write for what they do not measure."""
    kept, zeros, notes = [], [], []
    for signal in signals:
        columns = [parts[signal.part].columns[header] for header in signal.headers]
        if any(column.dtype.kind not in "biuf" for column in columns):
            if signal.quantity == "quat":
                notes.append(f"left out the quaternion {signal}, which holds text")
            else:
                kept.append(signal)  # reported later, with an example of the text
        elif any(np.any(np.abs(column) > 0) for column in columns):
            kept.append(signal)
        elif signal.quantity not in ("quat", "mag") and np.isfinite(columns[0]).any():
            zeros.append(signal)
    for signal in zeros:
        if _could_be_at_rest(signal, kept, parts):
            kept.append(signal)
        else:
            notes.append(f"left out {signal.part.strip()} {signal}, which is all zeros")
    return [signal for signal in signals if signal in kept], notes


def _could_be_at_rest(zeros: Signal, others: list[Signal], parts: dict[str, Sheet]) -> bool:
    """A simulated or dead-banded sensor reads exactly zero, but only while nothing turns."""
    if zeros.quantity != "gyr":
        return zeros.quantity == "free"
    forces = [s for s in others if s.quantity == "acc"]
    own = [s for s in forces if s.label == zeros.label and s.part == zeros.part]
    has_own_gyr = {(s.label, s.part) for s in others if s.quantity == "gyr"}
    # Another sensor with both halves of its own is no stand-in for this one's gyroscope.
    if (
        has_own_gyr - {(s.label, s.part) for s in forces}
        or (zeros.label, zeros.part) in has_own_gyr
    ):
        return False
    if not forces or vendors.identify(parts[zeros.part]).gyr:
        return False
    acc = _sample((own or forces)[0], parts)
    if acc is None or not len(acc := acc[np.abs(acc).sum(axis=1) > 0]):
        return True
    directions = acc / np.linalg.norm(acc, axis=1, keepdims=True)
    return bool(np.linalg.norm(directions.std(axis=0)) < _CLEAR_TILT)


def choose(signals: list[Signal], notes: list[str]) -> dict[str, Signal]:
    """Pick one signal for each quantity, and say which others were passed over."""
    chosen: dict[str, Signal] = {}
    for quantity in ("gyr", "acc", "free", "gravity", "mag", "quat"):
        home = next(iter(chosen.values()), None)

        def rank(signal: Signal, home: Signal | None = home) -> tuple:
            spelled = names.words(signal.headers[0])
            is_reference = signal.quantity == "quat" and bool(_REFERENCE & set(signal.label))
            is_foreign = home is not None and signal.label != home.label
            is_preferred = is_reference or names.says_total(signal.headers[0])
            # Beside another gyroscope, gx is more likely gravity.
            return not is_preferred, is_foreign, names.variant_rank(signal.variant), "g" in spelled

        ranked = sorted((s for s in signals if s.quantity == quantity), key=rank)
        if ranked:
            chosen[quantity] = ranked[0]
            notes += filter(None, [ranked[0].note])
        if len(ranked) > 1 and quantity in ROLES:
            places = [s.headers[0] if s.part == ranked[0].part else s.part for s in ranked[1:]]
            notes.append(
                f"{quantity} is {ranked[0]}, not {listing(places, 4)} "
                f"(--column {quantity}=NAME chooses)"
            )
    return chosen


def with_whole_acc(
    chosen: dict[str, Signal], parts: dict[str, Sheet], unit: str | float | None, notes: list[str]
) -> dict[str, Signal]:
    """Leave "acc", and "gravity" only if it is to be added to it. `unit` is the user's."""
    rest = {role: signal for role, signal in chosen.items() if role not in ("free", "gravity")}
    acc, free, gravity = (chosen.get(role) for role in ("acc", "free", "gravity"))
    down = _sample(gravity, parts) if gravity else None
    if gravity is None or down is None:
        return rest | ({"acc": free} if free and not acc else {})
    if acc and _lacks_gravity(acc, gravity, parts):
        free = dataclasses.replace(acc, quantity="free")
        acc = None
    if free and acc and acc.variant:
        # An uncalibrated accelerometer is the second best, unless only it has a known sign or
        # the unit that the user gave.
        usual = vendors.identify(parts[free.part]).acc
        is_open = unit is None and any(f"-{choice}" in usual for choice in usual)
        is_meant = unit not in (None, "raw") and not scaling.fits_gravity(down, unit)
        acc = acc if is_open or is_meant else None
    if acc:
        return rest
    if free:
        notes.append("the accelerometer lacks gravity; added the recorded gravity back")
        return rest | {"acc": free, "gravity": gravity}
    notes.append("acc is the device's estimate of gravity, without the motion")
    return rest | {"acc": gravity}


def _lacks_gravity(acc: Signal, gravity: Signal, parts: dict[str, Sheet]) -> bool:
    force, down = _sample(acc, parts), _sample(gravity, parts)
    if force is None or down is None:
        return False
    if acc.part != gravity.part:
        t = np.arange(len(force), dtype=float) / 100
        return plausibility.acc_unit(t, force)[0] == "free"
    along = np.sum(force * down, axis=1) / plausibility.typical_length(down)
    return bool(np.isfinite(along).any() and abs(np.nanmean(along)) < _NO_GRAVITY)


def with_unnamed(
    signals: list[Signal], parts: dict[str, Sheet], need: Sequence[str]
) -> list[Signal]:
    """Name a lone vector: as the one sensor that is needed, or by having gravity's length."""
    if len(parts) > 1 or len(signals) > 1:
        return signals
    ((part, table),) = parts.items()
    stem = "g" if signals else ""
    if all(stem + axis in table for axis in "xyz"):
        headers = tuple(table.find(stem + axis) for axis in "xyz")
    elif list(table) == ["1", "2", "3"] and len(need) == 1:
        headers = tuple(table)
    else:
        return signals
    if any(table.units[h] or table.columns[h].dtype.kind not in "iuf" for h in headers):
        return signals
    if not signals and len(need) == 1 and need[0] != "quat" and len(table.columns) == 3:
        note = f"took the three columns for the {NAMES.get(need[0])}'s x, y, z (--column chooses)"
        return [Signal(need[0], part, headers, note=note)]
    is_gravity = _share_at_gravity(table.stack(headers)) > 0.5
    if not is_gravity or (signals and signals[0].headers != headers):
        return signals
    note = f"took {', '.join(headers)} for an accelerometer, by their length (--column chooses)"
    return [Signal("acc", part, headers, note=note)]


def require(
    need: Sequence[str], present: Sequence[str], name: str, parts: dict[str, Sheet]
) -> None:
    """Raise unless the quantities in `need`, and at least one, are `present`."""
    if unknown := set(need) - set(NAMES):
        raise ValueError(f"need takes {listing(NAMES)}, not {unknown.pop()!r}")
    absent = [kind for kind in need if kind not in present]
    if present and not absent:
        return
    what = " or ".join(NAMES[kind] for kind in absent) or "inertial sensor"
    if blank := [s for s in channels.find_signals(parts) if s.quantity in (absent or NAMES)]:
        raise ValueError(f"{name} has no {what}: {blank[0]} holds only zeros or nothing")
    headers = list(dict.fromkeys(header for table in parts.values() for header in table))
    found = channels.incomplete_groups(parts)[:1] or [f"its columns are {listing(headers)}"]
    if all(header.isdigit() for header in headers):
        found = [f"it has {len(headers)} columns and no header{_hint(parts)}"]
    problem = f"{name} has no {what} that was recognised: {found[0]}"
    if len(headers) < 2:
        raise ValueError(problem)
    axes = {kind: "W,X,Y,Z" if kind == "quat" else "X,Y,Z" for kind in absent or ["acc", "gyr"]}
    example = " ".join(f"--column {kind}={spelled}" for kind, spelled in axes.items())
    raise ValueError(f"{problem}; if it is there, give its names or numbers with {example}")


def _hint(parts: dict[str, Sheet]) -> str:
    """Point out three neighbouring columns with the length of gravity."""
    table = next(iter(parts.values())).take(slice(_SAMPLE_ROWS))
    numeric = [h for h, values in table.columns.items() if values.dtype.kind in "iuf"][:100]
    shares = {
        ",".join(run): _share_at_gravity(table.stack(run))
        for run in zip(numeric, numeric[1:], numeric[2:], strict=False)
    }
    likely = [run for run, share in shares.items() if share > 0.5]
    return f" ({' or '.join(likely[:3])} have the length of gravity)" if likely else ""


def _share_at_gravity(values: np.ndarray) -> float:
    sizes = np.linalg.norm(values, axis=1)
    return max(float(np.mean(np.abs(sizes / size - 1) < 0.15)) for size in (1, GRAVITY))


def unrecognised(chosen: dict[str, Signal], parts: dict[str, Sheet], base: str) -> list[str]:
    """Say so if a vector lacks an axis, or the other half of an IMU may be among the columns."""
    if {"gyr", "acc", "mag"} <= set(chosen):
        return []
    absent = [kind for kind in ("gyr", "acc") if kind not in chosen]
    if (incomplete := channels.incomplete_groups(parts)) or len(absent) != 1:
        return incomplete
    table = parts[base]
    known = {h for s in (*channels.find_signals({"": table}), *chosen.values()) for h in s.headers}
    unused = [
        header
        for header, values in table.columns.items()
        if header not in known and values.dtype.kind in "iuf" and np.any(values[1:] < values[:-1])
    ]
    if len(unused) < 3:
        return []
    (kind,) = absent
    return [f"found no {NAMES[kind]} among {listing(unused, 6)} (--column {kind}= names it)"]


def scalar_first(quat: np.ndarray, acc: np.ndarray | None, notes: list[str]) -> np.ndarray:
    """Order a quaternion whose parts are only numbered: the right order makes gravity vertical."""
    first, last = (
        0.0 if acc is None else abs(plausibility.upward_force(quat[:, order], acc))
        for order in ([0, 1, 2, 3], [3, 0, 1, 2])
    )
    if last > 0.9 and first < 0.7:
        notes.append(
            "the quaternion's order is x, y, z, w, as gravity shows (--column quat= sets it)"
        )
        return quat[:, [3, 0, 1, 2]]
    notes.append("assumed the quaternion's order is w, x, y, z (--column quat= sets it)")
    return quat
