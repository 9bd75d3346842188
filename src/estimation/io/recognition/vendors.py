"""What particular exports leave unsaid. Everything else follows from the general rules."""

import dataclasses
import re

import numpy as np

from ..sheet import Sheet


@dataclasses.dataclass(frozen=True)
class Vendor:
    name: str
    header: str  # a pattern that some column matches
    preamble: str = ""  # and one that the lines above the header match
    units: tuple[tuple[str, str], ...] = ()  # for columns that carry none
    time: str = ""  # a pattern for the best time column
    tick: float | None = None  # its unit, in seconds
    renames: tuple[tuple[str, str], ...] = ()  # substitutions that let the general rules apply
    caution: str = ""  # about its accelerometer


_FINE_TIME = r"^sample[ _]?time[ _]?fine$"
_XSENS_MT = Vendor(
    "Xsens MT",
    header=rf"^(packet[ _]?)?counter$|{_FINE_TIME}",
    preamble=r"^\W*//.*(firmware|scenario|filter profile|mt manager)",
    units=(("acc", "m/s2"), ("gyr", "rad/s"), ("mag", "raw")),
    time=_FINE_TIME,
    tick=1e-4,
)
_VENDORS = (
    _XSENS_MT,
    Vendor(
        "Movella DOT",
        header=_FINE_TIME,
        units=(("acc", "m/s2"), ("gyr", "deg/s"), ("mag", "raw")),
        time=_FINE_TIME,
        tick=1e-6,
    ),
    Vendor(
        "ROS",
        header=r"(angular_velocity|magnetic_field)[./]x$|^field\W?angular\W?velocity\W?x$",
        units=(("acc", "m/s2"), ("gyr", "rad/s"), ("mag", "T")),
        time=r"header[._/ ]?stamp(?![._/ ]n)",
        renames=((r"linear[ _]?acceleration", "acc"),),  # in ROS it includes gravity
    ),
    Vendor("Yost", "^chiptimeus$", units=(("acc", "g"), ("gyr", "rad/s"), ("mag", "gauss"))),
    Vendor(
        "Sensor Logger",
        header="^seconds_elapsed$",
        units=(("acc", "m/s2"), ("gyr", "rad/s"), ("mag", "uT")),
        time="^time$",
        tick=1e-9,
        renames=((r"^accelerometer(?![ _]?uncal)", "free_acc"),),
    ),
    Vendor(
        "Apple Core Motion",
        header="^accelerometeracceleration|useracceleration",
        caution="Apple devices read -1 g upward at rest; kept the signs (--acc-unit=-g reverses)",
    ),
    Vendor("Kalibr", "^alpha_x$", renames=(("^alpha", "raw_acc"),)),
    Vendor("LabVIEW", "^x_value$", time="^x_value$", tick=1.0),
    Vendor(
        "Physics Toolbox",
        header="^gfx$",
        units=(("acc", "g"), ("gyr", "rad/s"), ("mag", "uT")),
        renames=((r"^a(?=[xyz]\b)", "free_acc_"), ("^gf", "acc_"), (r"^b(?=[xyz]\b)", "mag_")),
    ),
)
GENERIC = Vendor("", "")


def identify(table: Sheet) -> Vendor:
    preamble = table.attributes.get("preamble", "")
    for vendor in _VENDORS:
        named = any(re.search(vendor.header, header, re.I) for header in table.columns)
        if named and re.search(vendor.preamble, preamble, re.I | re.M):
            return _XSENS_MT if vendor.time == _FINE_TIME and _ticks_slowly(table) else vendor
    return GENERIC


def _ticks_slowly(table: Sheet) -> bool:
    """Without its comments, an MT export differs from a DOT's only in its 10 kHz clock."""
    stamps = (v[:50] for header, v in table.columns.items() if re.search(_FINE_TIME, header, re.I))
    steps = [np.diff(values) for values in stamps if values.dtype.kind in "iuf"]
    return bool(steps and len(steps[0]) and not np.median(steps[0]) > 1000)


def rename(vendor: Vendor, name: str) -> str:
    for pattern, replacement in vendor.renames:
        name = re.sub(pattern, replacement, name, flags=re.I)
    return name


def reports_reversed_force(parts: dict[str, Sheet]) -> bool:
    """Whether Sensor Logger's Metadata.csv says iOS, with its cross-platform signs left off."""
    metadata = next((t for name, t in parts.items() if name.lower() == "metadata"), None)
    if metadata is None or "platform" not in metadata:
        return False
    standardised = "standardisation" in metadata and metadata["standardisation"][0]
    return str(metadata["platform"][0]).lower() == "ios" and str(standardised).lower() != "true"
