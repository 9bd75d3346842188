"""What particular exports leave unsaid. Everything else follows from the general rules."""

import dataclasses
import re

from .table import Table


@dataclasses.dataclass(frozen=True)
class Vendor:
    name: str
    header: str  # a pattern that some column matches
    preamble: str = ""  # and one that the lines above the header match
    units: tuple[tuple[str, str], ...] = ()  # for columns that carry none
    time: str = ""  # a pattern for the best time column
    tick: float | None = None  # its unit, in seconds
    renames: tuple[tuple[str, str], ...] = ()  # substitutions that let the general rules apply


_XSENS = (("acc", "m/s2"), ("gyr", "rad/s"), ("mag", "raw"))
_VENDORS = (
    Vendor(
        "Xsens MT",
        header=r"^(packet)?counter$|^sampletimefine$",
        preamble=r"^\W*//.*(firmware|scenario|filter profile|mt manager)",
        units=_XSENS,
        time="^sampletimefine$",
        tick=1e-4,
    ),
    # MT Manager's table without its comments; the empty date columns tell it from a DOT's.
    Vendor(
        "Xsens MT", r"^mat\[1\]\[1\]$|^utc_nano$", units=_XSENS, time="^sampletimefine$", tick=1e-4
    ),
    Vendor(
        "Movella DOT",
        header="^sampletimefine$",
        units=(("acc", "m/s2"), ("gyr", "deg/s"), ("mag", "raw")),
        time="^sampletimefine$",
        tick=1e-6,
    ),
    Vendor(
        "ROS",
        header=r"angular_velocity[._/]x$|magnetic_field[./]x$",
        units=(("acc", "m/s2"), ("gyr", "rad/s"), ("mag", "T")),
        time=r"header[._/]stamp(?![._/]n)",
        renames=((r"linear_acceleration", "acc"),),  # in ROS it includes gravity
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
        "Physics Toolbox",
        header="^gfx$",
        units=(("acc", "g"), ("gyr", "rad/s"), ("mag", "uT")),
        renames=((r"^a(?=[xyz]\b)", "free_acc_"), ("^gf", "acc_"), (r"^b(?=[xyz]\b)", "mag_")),
    ),
)
GENERIC = Vendor("", "")


def identify(table: Table) -> Vendor:
    preamble = table.attributes.get("preamble", "")
    for vendor in _VENDORS:
        named = any(re.search(vendor.header, header, re.I) for header in table.columns)
        if named and re.search(vendor.preamble, preamble, re.I | re.M):
            return vendor
    return GENERIC


def rename(vendor: Vendor, name: str) -> str:
    for pattern, replacement in vendor.renames:
        name = re.sub(pattern, replacement, name, flags=re.I)
    return name


def reports_reversed_force(parts: dict[str, Table]) -> bool:
    """Whether Sensor Logger's Metadata.csv says iOS, with its cross-platform signs left off."""
    metadata = next((t for name, t in parts.items() if name.lower() == "metadata"), None)
    if metadata is None or "platform" not in metadata:
        return False
    standardised = "standardisation" in metadata and metadata["standardisation"][0]
    return str(metadata["platform"][0]).lower() == "ios" and str(standardised).lower() != "true"
