"""Groups columns into the vectors of each sensor."""

import dataclasses
import re
from collections.abc import Mapping, Sequence

import numpy as np

from .. import names
from ..sheet import Sheet, listing, numbers
from ..units import split_unit
from . import vendors

Columns = Mapping[str, str | int | Sequence[str | int]]
ROLES = {"t": 1, "gyr": 3, "acc": 3, "mag": 3, "quat": 4}
_MATRIX = [f"mat[{row}][{column}]" for row in "123" for column in "123"]  # as Xsens writes it


@dataclasses.dataclass(frozen=True)
class Signal:
    """The columns of one vector, in x, y, z or w, x, y, z order. A header of "" reads as zeros."""

    quantity: str
    part: str
    headers: tuple[str, ...]
    label: tuple[str, ...] = ()
    variant: tuple[str, ...] = ()
    signs: tuple[float, ...] = (1.0, 1.0, 1.0, 1.0)
    numbered: bool = False
    note: str = ""

    def values(self, table: Sheet) -> np.ndarray:
        if len(self.headers) == 9:
            return _quaternions(np.stack([numbers(table, h) for h in self.headers], axis=1))
        result = np.zeros((len(table), len(self.headers)))
        for index, (header, sign) in enumerate(zip(self.headers, self.signs, strict=False)):
            if header:
                result[:, index] = sign * numbers(table, header)
        return result

    def __str__(self) -> str:
        return f"{self.headers[0] or 0}…" if len(self.headers[0]) > 4 else ", ".join(self.headers)


def _quaternions(matrices: np.ndarray) -> np.ndarray:
    """Convert rotation matrices, flattened by rows, through the best-conditioned row of 4 q qᵀ."""
    xx, xy, xz, yx, yy, yz, zx, zy, zz = matrices.T
    outer = np.array(
        [
            [1 + xx + yy + zz, zy - yz, xz - zx, yx - xy],
            [zy - yz, 1 + xx - yy - zz, xy + yx, xz + zx],
            [xz - zx, xy + yx, 1 - xx + yy - zz, yz + zy],
            [yx - xy, xz + zx, yz + zy, 1 - xx - yy + zz],
        ]
    )
    quat = outer[np.einsum("iin->ni", outer).argmax(axis=1), :, np.arange(len(matrices))]
    quat[~matrices.any(axis=1)] = np.nan
    return quat / np.linalg.norm(quat, axis=1, keepdims=True)


def find_signals(parts: dict[str, Sheet]) -> list[Signal]:
    signals = []
    for part, table in parts.items():
        outer_label, outer_variant = names.context_words(part) if len(parts) > 1 else ((), ())
        by_case = {header.lower(): header for header in table}
        if all(entry in by_case for entry in _MATRIX):
            matrix = tuple(by_case[entry] for entry in _MATRIX)
            signals.append(Signal("quat", part, matrix, (*outer_label, "mat")))
        for key, axes in _groups(part, table).items():
            quantity, label, variant = key
            orders = ["wxyz", "0123", "1234"] if quantity == "quat" else ["xyz", "012", "123"]
            order = next((order for order in orders if set(order) == set(axes)), None)
            if order is None:
                continue
            label, variant = outer_label + label, outer_variant + variant
            headers = tuple(axes[axis] for axis in order)
            signals.append(
                Signal(quantity, part, headers, label, variant, numbered=order.isdigit())
            )
    return signals


def incomplete_groups(parts: dict[str, Sheet]) -> list[str]:
    """Describe the vectors that lack an axis."""
    return [
        f"found {listing(axes.values())} but no {' or '.join(sorted(set('xyz') - set(axes)))} axis"
        for part, table in parts.items()
        for (quantity, _, _), axes in _groups(part, table).items()
        if quantity != "quat" and set(axes) < set("xyz")
    ]


def _groups(part: str, table: Sheet) -> dict[tuple, dict[str, str]]:
    vendor = vendors.identify(table)
    groups: dict[tuple, dict[str, str]] = {}
    for header in table:
        name = vendor.rename(split_unit(header)[0])
        found = names.channel(name, table.units[header], vendor.rename(part))
        if found is None:
            continue
        label = found.label
        # The same vector again, as in two units: it is kept apart rather than mixed in.
        while found.axis in groups.get((found.quantity, label, found.variant), ()):
            label += ("again",)
        groups.setdefault((found.quantity, label, found.variant), {})[found.axis] = header
    return groups


def named_signals(
    parts: dict[str, Sheet], found: list[Signal], columns: Columns
) -> dict[str, Signal]:
    """The signals that the user chose with `columns`."""
    chosen = {}
    for role, given in columns.items():
        if role not in ROLES:
            raise ValueError(f"--column takes the roles {listing(ROLES)}, not {role!r}")
        if role == "t":
            continue
        entries = str(given).split(",") if isinstance(given, str | int) else map(str, given)
        wanted = [entry.strip() for entry in entries]
        errors = []
        # Tables of several sensors may have the same headers; their own names tell them apart.
        for part, table in sorted(
            parts.items(), key=lambda item: names.named_quantity(item[0]) != role
        ):
            try:
                chosen[role] = _named_signal(role, part, table, wanted, found)
                break
            except ValueError as error:
                errors.append(error)
        else:
            raise errors[0]
    return chosen


def _named_signal(
    role: str, part: str, table: Sheet, wanted: list[str], found: list[Signal]
) -> Signal:
    if len(wanted) == 1:  # what the headers have in common, as in acc=acc_raw
        common = names.simplify(wanted[0])
        matches = [header for header in table if common in names.simplify(header)]
        known = [s for s in found if s.part == part and set(s.headers) <= set(matches)]
        if len(known) == 1:
            wanted = list(known[0].headers)
        elif len(matches) == ROLES[role]:
            by_axis = {a: h for h in matches for a in names.words(split_unit(h)[0]) if a in "wxyz"}
            order = "wxyz"[-ROLES[role] :]
            wanted = [by_axis[axis] for axis in order] if set(by_axis) == set(order) else matches
    if len(wanted) != ROLES[role]:
        raise ValueError(
            f"{table.source}: --column {role}= needs {ROLES[role]} columns, not "
            f"{','.join(wanted)!r}; the columns are {listing(table)}"
        )
    signs = tuple(-1.0 if name.startswith("-") else 1.0 for name in wanted)
    bare = [name.removeprefix("-") for name in wanted]
    headers = tuple("" if n == "0" and n not in table.columns else table.find(n) for n in bare)
    return Signal(role, part, headers, signs=signs)


def group_sensors(signals: list[Signal]) -> dict[str, list[Signal]]:
    """Assign signals to sensors, told apart by the words in which their names differ."""
    labels: list[tuple[str, ...]] = []
    for quantities in (["gyr"], ["acc"], ["free"], ["mag"], ["gravity", "quat"]):
        anchors = [s for s in signals if s.quantity in quantities and "again" not in s.label]
        # An unlabelled "uncalibrated gyroscope" is a version of a named one, not another sensor.
        anchors = [s for s in anchors if s.label or not s.variant] or anchors
        labels = labels or list(dict.fromkeys(signal.label for signal in anchors))
    if len(labels) < 2:
        return {"": signals}
    shared = set.intersection(*map(set, labels))
    sensors: dict[str, list[Signal]] = {_name(label): [] for label in labels}
    for signal in signals:
        owners = [label for label in labels if set(label) - shared <= set(signal.label)]
        if signal.label in labels or owners:
            owner = signal.label if signal.label in labels else max(owners, key=len)
            sensors[_name(owner)].append(signal)
    return sensors


def _name(label: tuple[str, ...]) -> str:
    return re.sub(r"(?<=[a-z])_(?=\d)", "", "_".join(label)) or "unnamed"


def find_sensor(wanted: str, sensors: Sequence[str], source: str) -> str:
    text = names.simplify(wanted)
    core = names.simplify("".join(names.context_words(wanted)[0]))
    exact = [name for name in sensors if names.simplify(name) in (text, core)]
    found = exact or [name for name in sensors if text and text in names.simplify(name)]
    if len(found) != 1:
        problem = "has several sensors like" if found else "has no sensor"
        raise ValueError(f"{source} {problem} {wanted!r}; --sensor takes {listing(sensors)}")
    return found[0]
