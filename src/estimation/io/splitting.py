"""Takes apart a table that interleaves several sensors, or that has several clocks."""

import dataclasses
import itertools
import re

import numpy as np

from . import names
from .table import Table
from .units import split_unit

_SENSOR_COLUMN = re.compile(r"(sensor|device|imu|node)(id|name|type|index|number|tag)?|id|type")


def split_by_sensor(parts: dict[str, Table]) -> dict[str, Table]:
    """Give each sensor its own table, where a column says which one a row is from."""
    result = {}
    for part, table in parts.items():
        header = next((h for h in table if _SENSOR_COLUMN.fullmatch(names.simplify(h))), None)
        values = table.columns[header] if header else np.empty(0)
        keys = [key for key in dict.fromkeys(values.tolist()) if key == key and key != ""]
        # A bare "id" or "type" that changes rarely labels an activity, not a sensor.
        is_label = names.simplify(header or "") in ("id", "type") and (
            np.count_nonzero(values[1:] != values[:-1]) < len(values) / 20
        )
        if is_label or not 1 < len(keys) <= min(64, len(values) / 3):
            result[part] = table
            continue
        for key in keys:
            name = f"{key:.15g}" if isinstance(key, float) else str(key)
            result[f"{part} {name}" if len(parts) > 1 else name] = table.take(values == key)
    return result


def split_by_clock(parts: dict[str, Table]) -> dict[str, Table]:
    """Give each clock its own table, where there is one per sensor: acc_time, gyr_time."""
    result: dict[str, Table] = {}
    for part, table in parts.items():
        groups = _columns_by_clock(table)
        owned = set(itertools.chain(*groups))
        rest = [header for header in table if header not in owned]
        for headers in filter(None, [*groups, rest]):
            name = part
            while name in result or (name != part and name in parts):
                name += " "
            result[name] = dataclasses.replace(
                table,
                columns={header: table.columns[header] for header in headers},
                units={header: table.units[header] for header in headers},
            )
    return result


def _columns_by_clock(table: Table) -> list[list[str]]:
    stems = {header: split_unit(header)[0] for header in table}
    clocks = [header for header in table if names.is_time(stems[header], table.units[header])]
    headers = list(table)
    groups = []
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
