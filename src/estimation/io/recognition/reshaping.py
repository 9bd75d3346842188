"""Rearranges tables until each has one clock, one sensor to a row and named axes."""

import dataclasses
import itertools
import re
from collections import Counter

import numpy as np

from .. import names
from ..sheet import Sheet
from ..units import split_rate, split_unit
from . import channels
from .axes import with_stated_axes
from .increments import with_rates

_SENSOR_COLUMN = re.compile(
    r"(sensor|device|imu|node)(id|name|type|index|number|tag|address)?|id|type|mac|(mac)?address"
)
_SLOT = re.compile(r"\.\d+(?=\.[xyz]$)")
_SAMPLE_ROWS = 2000
_MOST_SENSORS = 64


def reshape(parts: dict[str, Sheet], rate: float | None) -> dict[str, Sheet]:
    parts = split_by_sensor(
        {name: with_stated_axes(_unpacked(table)) for name, table in parts.items()}
    )
    parts = split_by_rows(split_by_rate(split_by_clock(_with_context(parts))))
    return {name: with_rates(table, rate) for name, table in parts.items()}


def _unpacked(table: Sheet) -> Sheet:
    """Give each sample its row, where a record holds several: acc.0.x, acc.1.x, ...

    They are one sensor's if neighbours in a record are no less alike than neighbouring records.
    """
    slots: dict[str, list[np.ndarray]] = {}
    for header, values in table.columns.items():
        is_number = values.dtype.kind in "iuf"
        slots.setdefault(_SLOT.sub("", header) if is_number else header, []).append(values)
    size = max(map(len, slots.values()), default=1)
    if size == 1 or len(table) < 2 or any(1 < len(group) < size for group in slots.values()):
        return table
    for block in (np.column_stack(group) for group in slots.values() if len(group) > 1):
        within, between = (np.median(np.abs(np.diff(block, axis=axis))) for axis in (1, 0))
        if within > 2 * between:
            return table
    columns = {h: np.column_stack(g * (size // len(g))).ravel() for h, g in slots.items()}
    note = f"each record holds {size} samples, taken to start at its stamp"
    return dataclasses.replace(
        table,
        columns=columns,
        units={header: table.units.get(header, "") for header in columns},
        arrays={},
        assumptions=(*table.assumptions, note),
    )


def _with_context(parts: dict[str, Sheet]) -> dict[str, Sheet]:
    """Tell each table its name, and what any table of a single row beside it says."""
    metadata = "\n".join(
        f"{header}: {values[0]}"
        for table in parts.values()
        if len(table) == 1
        for header, values in table.columns.items()
    )
    return {
        name: dataclasses.replace(
            table, attributes=table.attributes | {"part": name, "metadata": metadata}
        )
        for name, table in parts.items()
    }


def split_by_rate(parts: dict[str, Sheet]) -> dict[str, Sheet]:
    """Give each rate its own table, where headers state them. The slower columns end early."""
    result: dict[str, Sheet] = {}
    for part, table in parts.items():
        groups: dict[float | None, list[str]] = {}
        for header in table:
            groups.setdefault(split_rate(header)[1], []).append(header)
        if set(groups) == {None} or any(names.is_time(*split_unit(h)) for h in table):
            result[part] = table
            continue
        for index, (rate, headers) in enumerate(groups.items()):
            one = _select(table, headers + groups.get(None, []) * (len(groups) == 2 and bool(rate)))
            filled = [one.columns[h] == one.columns[h] for h in headers]
            one = one.take(slice(len(one) - np.argmax(np.any(filled, axis=0)[::-1])))
            stated = {"rate": rate} if rate else {}
            result[part + " " * index] = dataclasses.replace(
                one, attributes=stated | one.attributes
            )
    return result


def split_by_sensor(parts: dict[str, Sheet]) -> dict[str, Sheet]:
    """Give each sensor its own table, where a column says which one a row is from."""
    result = {}
    for part, table in parts.items():
        header = next((h for h in table if _SENSOR_COLUMN.fullmatch(names.simplify(h))), None)
        header = header or _kind_column(table) or _interleaving_column(table)
        values = table.columns[header] if header else np.empty(0)
        if values.dtype.kind == "O":
            values = _one_spelling(values)
        counts = Counter(key for key in values.tolist() if key == key and key != "")
        # A damaged label must not make its row the first sensor.
        keys = sorted(counts, key=lambda key: counts[key] < 3)
        # A bare "id" or "type" that changes rarely labels an activity, not a sensor.
        is_label = (
            names.simplify(header or "") in ("id", "type")
            and np.count_nonzero(values[1:] != values[:-1]) < len(values) / 20
            and header != _kind_column(table)
        )
        if is_label or not 1 < len(keys) <= min(_MOST_SENSORS, len(values) / 3):
            result[part] = table
            continue
        for key in keys:
            name = f"{key:.15g}" if isinstance(key, float) else str(key)
            rows = _as_labelled(table.take(values == key), name)
            result[f"{part} {name}" if len(parts) > 1 else name] = rows
    return result


def _as_labelled(table: Sheet, label: str) -> Sheet:
    """Rows labelled "gyro" are a gyroscope's, even if the only vector is headed "acc"."""
    kind, vectors = names.named_quantity(label), {"acc", "gyr", "mag"}
    signals = channels.find_signals({"": table}) if kind in vectors else []
    if len(signals) != 1 or signals[0].quantity not in vectors - {kind}:
        return table
    axes = dict(zip(signals[0].headers, "xyz", strict=True))
    note = f"took {signals[0]} for {kind} in these rows, by their label"
    return dataclasses.replace(
        table,
        columns={axes.get(header, header): values for header, values in table.columns.items()},
        units={axes.get(h, h): "" if h in axes else unit for h, unit in table.units.items()},
        assumptions=(*table.assumptions, note),
    )


def _kind_column(table: Sheet) -> str | None:
    """A column that says of each row whether it is the accelerometer's, the gyroscope's..."""
    for header, values in table.columns.items():
        if values.dtype.kind == "O":
            labels = set(map(str, values[:: max(1, len(values) // _SAMPLE_ROWS) | 1]))
            kinds = set(map(names.named_quantity, itertools.islice(labels, _MOST_SENSORS)))
            if len(kinds & {"acc", "gyr", "mag"}) > 1:
                return header
    return None


def _one_spelling(labels: np.ndarray) -> np.ndarray:
    """Replace each label by the commonest that differs only in case, accents or punctuation."""
    usual: dict[str, str] = {}
    spellings = {
        label: usual.setdefault(names.simplify(str(label)), label)
        for label, _ in Counter(labels.tolist()).most_common()
    }
    return np.array([spellings[label] for label in labels.tolist()], object)


def _interleaving_column(table: Sheet) -> str | None:
    """A column of a few labels, each of whose rows are far more alike than neighbouring rows."""
    head = table.take(slice(_SAMPLE_ROWS))
    numeric = {h: v.astype(float) for h, v in head.columns.items() if v.dtype.kind in "iuf"}
    measured = [h for h in numeric if names.channel(*split_unit(h), "acc")]
    if len(measured) < 3 or len(head) < 20:
        return None
    samples = np.column_stack([numeric[header] for header in measured])

    def roughness(rows: np.ndarray) -> float:
        return float(np.median(np.nansum(np.abs(np.diff(rows, axis=0)), axis=1)))

    for header, values in head.columns.items():
        if header in measured or np.mean(values[1:] != values[:-1]) < 0.3:
            continue
        keys, labels = np.unique(values.astype(str), return_inverse=True)
        is_few = 1 < len(keys) <= min(_MOST_SENSORS, len(head) / 10)
        if (
            is_few
            and roughness(samples[np.argsort(labels, kind="stable")]) < roughness(samples) / 2
        ):
            return header
    return None


def split_by_rows(parts: dict[str, Sheet]) -> dict[str, Sheet]:
    """Give each vector its own table, where a row holds only the one that has just arrived."""
    if len(parts) > 1:
        return parts
    ((part, table),) = parts.items()
    signals = channels.find_signals(parts)
    filled = {
        signal: np.isfinite(first)
        for signal in signals
        if (first := table.columns[signal.headers[0]]).dtype.kind == "f"
    }
    base = next((rows for s, rows in filled.items() if s.quantity == "gyr" and rows.any()), None)
    timed = any(names.is_time(*split_unit(header)) for header in table)
    if base is None or not timed or base.mean() > 0.9:
        return parts
    if not any(rows.any() and np.mean(base[rows]) < 0.1 for rows in filled.values()):
        return parts
    owned = {header for signal in signals for header in signal.headers}
    return {
        part + " " * index: _select(
            table, [h for h in table if h not in owned or h in signal.headers]
        ).take(rows)
        for index, (signal, rows) in enumerate(filled.items())
        if rows.any()
    }


def _select(table: Sheet, headers: list[str]) -> Sheet:
    return dataclasses.replace(
        table,
        columns={header: table.columns[header] for header in headers},
        units={header: table.units[header] for header in headers},
    )


def split_by_clock(parts: dict[str, Sheet]) -> dict[str, Sheet]:
    """Give each clock its own table, where there is one per sensor: acc_time, gyr_time."""
    result: dict[str, Sheet] = {}
    for part, table in parts.items():
        groups = _columns_by_clock(table)
        owned = set(itertools.chain(*groups))
        rest = [header for header in table if header not in owned]
        for headers in filter(None, [*groups, rest]):
            name = part
            while name in result or (name != part and name in parts):
                name += " "
            result[name] = _select(table, headers)
    return result


def _pairs_by_clock(table: Sheet) -> list[list[str]]:
    """Where each column follows a clock of its own, gather those whose clocks are equal."""
    headers = list(table)
    groups: dict[bytes, list[str]] = {}
    for clock, header in zip(headers[::2], headers[1::2], strict=False):
        stamps = table.columns[clock]
        stamps = stamps.astype(str) if stamps.dtype.kind == "O" else stamps
        groups.setdefault(stamps.tobytes(), [clock]).append(header)
    return list(groups.values())


def _columns_by_clock(table: Sheet) -> list[list[str]]:
    stems = {header: split_unit(header)[0] for header in table}
    clocks = [header for header in table if names.is_time(stems[header], table.units[header])]
    headers = list(table)
    groups = []
    if len(clocks) > 2 and clocks == headers[::2]:
        return _pairs_by_clock(table)
    if repeats := [header for header in clocks if re.search(r" #\d+$", header)]:
        starts = [0, *map(headers.index, repeats), len(headers)]
        groups = [headers[start:end] for start, end in itertools.pairwise(starts)]
    elif len(clocks) > 1:
        subjects = {h: names.subject(stems[h]) for h in headers if h not in clocks}
        for clock in clocks:
            wanted = names.subject(stems[clock])
            groups.append([clock, *(h for h in subjects if wanted and wanted <= subjects[h])])
    groups = [group for group in groups if len(group) > 3]
    overlap = len(set(itertools.chain(*groups))) < sum(map(len, groups))
    return [] if len(groups) < 2 or overlap else groups
