"""What a file says about itself in words: its rate, its scales and its units."""

import math
import re

from .. import names, units
from ..sheet import Sheet

_NUMBER = r"(\d+(?:[.,]\d+(?=\s*[kmµun]?(?:hz|s)|e[-+]?\d|\W*$)|\.\d+)?(?:e[-+]?\d+)?)"
_ABOUT_SAMPLES = r"(?:sampl\w*|update|output|data|export|log\w*)[ _]?"
_RATE = rf"{_ABOUT_SAMPLES}(?:rate|freq\w*)|fs|odr"
_PERIOD = rf"{_ABOUT_SAMPLES}(?:period|interval)|sampl(?:e|ing)[ _]?time|time[ _]?step|dt|delta_x"
# Hertz that are not the rate of the rows.
_OTHER_FREQUENCY = r"filter|cut|band|pass|[lh]pf|\bbw|notch|mains|line|excit|signal|clock|gps|gnss"
_LEAST_COUNT = 1e-5  # without a unit, a smaller scale is not of a 16-bit count in a usual unit
_STEMS = {"t": "time", "acc": "acc", "gyr": "gyr", "mag": "mag"}


def _settings(table: Sheet, name: str) -> list[tuple[float, str]]:
    """The value and the unit of each line such as "name [unit]: value" or "name = value unit"."""
    pattern = (
        rf"(?<![a-z])(?:{name})[^\w\n]{{0,3}}?_?(k?hz|[mµun]?s(?:ec)?\b)?[^\w\n]{{0,6}}?{_NUMBER}"
        r"(?![\d:/-])[ \t,;\"]*([^\s,;\"]*)"
    )
    found = re.findall(pattern, str(table.attributes.get("preamble", "")), re.I | re.M)
    values = [(float(number.replace(",", ".")), after or unit) for unit, number, after in found]
    return [(value, unit.strip("()[].")) for value, unit in values if 0 < value < math.inf]


def rate(table: Sheet) -> float | None:
    """The sample rate in a container's attributes or above a text file's header."""
    for key, value in table.attributes.items():
        name = names.simplify(key.rpartition("/")[2]).removesuffix("hz")
        if isinstance(value, int | float) and 0 < value < math.inf:
            if re.fullmatch(f"(?:imu)?(?:{_RATE}|frequency|rate|freq|srate|sr)?", name):
                return float(value)
            if name in ("dt", "dts", "sampletime", "sampleperiod"):
                return 1 / value
    hertz = {"": 1.0, "hz": 1.0, "sps": 1.0, "samples/s": 1.0, "khz": 1e3}
    for value, unit in _settings(table, _RATE):
        if unit.lower() in hertz:
            return value * hertz[unit.lower()]
    for value, unit in _settings(table, f"{_PERIOD}|{_RATE}"):
        if known := units.lookup(unit, "t"):
            return 1 / (value * known[1])
    in_title = {
        float(found[2].replace(",", ".")) * hertz[found[3].lower()]
        for line in str(table.attributes.get("preamble", "")).splitlines()
        for found in re.finditer(rf"(^.*?|.*?)(?<![\w.]){_NUMBER}\W{{0,2}}(k?hz)", line[:300], re.I)
        if not re.search(_OTHER_FREQUENCY, found[1], re.I)
        and not re.match(r"[ (]*(low|high|band|cut|notch|[lh]pf)", line[found.end() :], re.I)
    }
    return (in_title.pop() or None) if len(in_title) == 1 else None


def unit(table: Sheet, kind: str) -> tuple[str, float] | None:
    """The unit in a line such as "# Gyro units: deg/s" or "acc [mg], gyro in dps"."""
    # "Sample time (ms)" and "Start time in s" say nothing of the stamps.
    link = r"[ _]units?\W{1,4}?" + r"| in | ?[(\[]" * (kind != "t")
    pattern = rf"\b{_STEMS[kind]}\w*(?:{link})([\w°][\w/^°]*)"
    found = re.findall(pattern, str(table.attributes.get("preamble", "")), re.I)
    known = {units.lookup(spelled, kind) for spelled in found} - {None}
    return known.pop() if len(known) == 1 else None


def multiplier(table: Sheet, kind: str) -> float | None:
    """The factor in a line such as "gscale,1.2e-3", by which the stored numbers get their unit."""
    return next((value for value, _ in _settings(table, f"{kind[0]}scale")), None)


def count(table: Sheet, kind: str) -> tuple[float, str | None] | None:
    """The size of one count, and its unit if it has one.

    It comes from a scalar such as gyr_rad_s_per_count, or a line such as "Accel sensitivity:
    2048 LSB/g" or "gyro_scale = 6.1e-2 deg/s".
    """
    for key, value in table.attributes.items():
        named = re.fullmatch(rf"{kind}[a-z]*_(.+)_per_(?:count|lsb)", key, re.I)
        if named and isinstance(value, int | float) and units.lookup(named[1], kind):
            return value, named[1]
    name = rf"{_STEMS[kind]}[a-z]*[ _]?(?:scale|sensitivity|resolution)(?:[ _]?factor)?"
    for value, spelled in _settings(table, name):
        per_unit = re.fullmatch(r"(?:lsb|counts?)/(.+)", spelled, re.I)
        bare = re.sub(r"/(lsb|count|digit|bit)$", "", spelled, flags=re.I)
        if per_unit and units.lookup(per_unit[1], kind):
            return 1 / value, per_unit[1]
        # A larger number, as in "Accel scale: 16 g", is the sensor's range.
        if (_LEAST_COUNT * (not bare) < value < 1 or bare != spelled) and (
            not bare or units.lookup(bare, kind)
        ):
            return value, bare or None
    return None
