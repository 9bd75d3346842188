"""Names the axes of a vector whose name gives their order, as "Accelerometer (z,x,y)" does."""

import dataclasses
import re

from ..sheet import Sheet, unique_headers
from ..units import split_unit

_ORDER = re.compile(
    r"[ _]*[(\[]((?: ?[-+]?[wxyz] ?[,;]?){3,4})[)\]]|[ _.]([wxyz]{3,4})(?![a-z])", re.I
)
_PLACE = re.compile(r"[ _.]*\[?[xyz0-4]\]?$", re.I)


def _order(name: str) -> tuple[str, list[str]]:
    """The name without its order, and the signed axes; none if it states no order."""
    found = _ORDER.search(name[:200])
    axes = re.findall("-?[wxyz]", (found[1] or found[2]).lower()) if found else []
    if not found or "".join(sorted(axis[-1] for axis in axes)) not in ("xyz", "wxyz"):
        return name, []
    return name[: found.start()] + name[found.end() :], axes


def with_stated_axes(table: Sheet) -> Sheet:
    # In a container, the name may be an attribute of the group that holds the samples.
    groups = {
        key.rpartition("/")[0]: axes
        for key, value in table.attributes.items()
        if re.search(r"(^|/)(name|description)$", key, re.I) and (axes := _order(str(value))[1])
    }
    headers, columns = list(table), list(table.columns.values())
    renamed, units, notes = list(headers), [table.units[header] for header in headers], []
    start = 0
    while start < len(headers):
        name, axes = _order(headers[start])
        stem, unit = split_unit(name)
        as_unit = _order(f"({units[start]})")[1]  # an array's brackets pass for its unit
        axes = axes or as_unit
        if not axes and _PLACE.search(stem):
            axes = next((axes for group, axes in groups.items() if name.startswith(group)), [])
        run = headers[start : start + len(axes)]
        stem = _PLACE.sub("", stem) if len(run) > 1 and not run[1].isdigit() else stem
        places = "".join(split_unit(_order(header)[0])[0].rstrip("]")[-1:] for header in run)
        is_run = all(h.isdigit() or _order(h)[0].startswith(stem) for h in run[1:])
        # Columns that already carry their axes in another order speak for themselves.
        is_counted = places.lower() == "xyz" or places[1:].isdigit()
        if not (axes and len(run) == len(axes) and is_run and is_counted):
            start += 1
            continue
        unit = unit or ("" if as_unit else units[start])
        for index, axis in enumerate(axes, start):
            renamed[index], units[index] = f"{stem}_{axis[-1]}", unit
            if axis[0] == "-" and columns[index].dtype.kind in "if":
                columns[index] = -columns[index]
        notes.append(f"the axes of {stem} are stored as {', '.join(axes)}, as its name says")
        start += len(axes)
    if not notes:
        return table
    renamed = unique_headers(renamed)
    return dataclasses.replace(
        table,
        columns=dict(zip(renamed, columns, strict=True)),
        units=dict(zip(renamed, units, strict=True)),
        assumptions=(*table.assumptions, *notes),
    )
