"""Units as people spell them, and how they are found in a column's header."""

import math
import re
import unicodedata

GRAVITY = 9.80665
DEGREE = math.pi / 180

# For each kind of quantity: the usual spelling, its value in the project's unit, other spellings.
_UNITS: dict[str, list[tuple[str, float, str]]] = {
    "t": [
        ("s", 1.0, "sec secs second seconds"),
        ("ms", 1e-3, "msec millis millisec millisecs millisecond milliseconds"),
        ("us", 1e-6, "usec micros microsec microsecond microseconds"),
        ("ns", 1e-9, "nsec nanos nanosec nanosecond nanoseconds"),
        ("min", 60.0, "minutes"),
        ("h", 3600.0, "hr hours"),
    ],
    "acc": [
        ("m/s2", 1.0, "mss mps2 mpss msec2 msecsec meterssec2 meterss2 meterspersecondsquared"),
        ("g", GRAVITY, "gs gn"),
        ("mg", GRAVITY / 1e3, "millig"),
        ("cm/s2", 1e-2, ""),
        ("mm/s2", 1e-3, ""),
        ("ft/s2", 0.3048, ""),
    ],
    "gyr": [
        ("rad/s", 1.0, "rads1 radps radsec radpersec radpers radianss radianssec radianspersecond"),
        (
            "deg/s",
            DEGREE,
            "degs1 dps degps degsec degpersec degreess degreessec degreespersecond os ds grads",
        ),
        ("mdps", DEGREE / 1e3, "mdegs"),
        ("mrad/s", 1e-3, ""),
        ("deg/h", DEGREE / 3600, "deghr dph"),
        ("rpm", math.tau / 60, ""),
    ],
    "mag": [
        ("uT", 1.0, "microt microtesla microteslas utesla mktl"),
        ("nT", 1e-3, "nanotesla"),
        ("mT", 1e3, "millitesla"),
        ("T", 1e6, "tesla"),
        ("gauss", 100.0, "g gs ga"),
        ("mG", 0.1, "mga mgs mgauss milligauss"),
    ],
    "length": [
        ("m", 1.0, "meter meters metre metres"),
        ("cm", 1e-2, ""),
        ("mm", 1e-3, "millimeters millimetres"),
        ("km", 1e3, ""),
        ("ft", 0.3048, "feet"),
        ("inch", 0.0254, "inches"),
    ],
    "speed": [("m/s", 1.0, "ms1"), ("mm/s", 1e-3, ""), ("km/h", 1 / 3.6, "kph")],
    "angle": [("rad", 1.0, "radian radians"), ("deg", DEGREE, "degree degrees")],
    "raw": [("raw", 1.0, "counts count lsb adc au arb localflux normalised normalized nounits")],
}


_ALSO_WORDS = ("raw", "count", "t", "min", "h", "hr", "os", "ga", "gs", "gn", "ds")
_WIDE_BRACKETS = str.maketrans("（）［］【】", "()[][]")
# Cyrillic units, and what a wrong code page makes of µ and ².
_LATIN = str.maketrans("μʯ¦мсрадгктл", "uuumsradgktl", "â")


def _key(unit: str) -> str:
    text = unicodedata.normalize("NFKC", unit.replace("˚", "°")).lower()
    text = text.translate(_LATIN).replace("°", "deg")
    text = re.sub(r"[ _]per[ _]", "/", text)
    # Without its separator, a metre per second would be a millisecond.
    return "mps" if re.fullmatch(r"\W*m[/_ ]s\W*", text) else re.sub(r"[^\w?\ufffd]|_", "", text)


_LOOKUP = {
    kind: {key: (name, scale) for name, scale, rest in units for key in (_key(name), *rest.split())}
    for kind, units in _UNITS.items()
}
# Only powers of ten: any other number is more likely the sensor's range.
_SCALED = re.compile(r"(0[.,]0*1|10+|1e-?\d\d?) ?(\D.*)", re.I)
# Without "Hz", only a number with decimals: a whole one may be a range or a sensor's number.
_RATE_IN_HEADER = re.compile(
    r"(?:[ _]*@ ?|[ _]+|(?<=[(\[]))(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?) ?(k?)hz(?![a-z])"
    r"|(?<=\()([1-9]\d+\.\d+|\d\.\d+e\+?\d+)(?=\))",
    re.I,
)


def kind_of(unit: str) -> str | None:
    """The kind of quantity that `unit` measures. A bare g counts as acceleration."""
    key = _key(unit)
    return next((kind for kind, known in _LOOKUP.items() if key in known), None)


def lookup(unit: str, kind: str) -> tuple[str, float] | None:
    """The usual spelling and the scale of `unit`, if it is a unit of this `kind`."""
    if (scaled := _SCALED.fullmatch(unit)) and (base := _LOOKUP[kind].get(_key(scaled[2]))):
        return f"{scaled[1]} {base[0]}", float(scaled[1].replace(",", ".")) * base[1]
    return _LOOKUP[kind].get(_key(unit))


def choices(kind: str) -> str:
    return ", ".join(name for name, _, _ in _UNITS[kind])


def name_of(scale: float, kind: str) -> str | None:
    return next((name for name, size, _ in _UNITS[kind] if math.isclose(size, scale)), None)


def given_unit(unit: str | float, kind: str) -> tuple[str, float]:
    """Understand an option's value: a unit, "raw", or the size of one count, as 0.01 or "g/2048".

    A minus sign before an accelerometer's unit reverses its axes.
    """
    text = str(unit)
    if kind == "acc" and re.match(r"[-+][^-+]", text):
        name, scale = given_unit(text[1:], kind)
        return name, -scale if text[0] == "-" else scale
    base, _, divisor = text.rpartition("/")
    if size := _positive(text):
        return f"{size:g} {_UNITS[kind][0][0]}", size
    if (counts := _positive(divisor)) and (whole := lookup(base, kind)):
        return f"{whole[0]}/{counts:g}", whole[1] / counts
    if found := lookup(text, kind) or (kind != "t" and lookup(text, "raw")):
        return found
    raise ValueError(
        f"{unit!r} is not a unit for {option(kind)}; choose from {choices(kind)}, or give the "
        f"size of one count in {_UNITS[kind][0][0]}"
    )


def _positive(text: str) -> float | None:
    try:
        return float(text) if 0 < float(text) < math.inf else None
    except ValueError:
        return None


def option(kind: str) -> str:
    return f"--{'time' if kind == 't' else kind}-unit"


def split_rate(header: str) -> tuple[str, float | None]:
    """Take the rate out of "ACC X (148.148 Hz)" or "acc_x @ 1e2Hz"."""
    header = header[:200].translate(_WIDE_BRACKETS)
    if not (found := _RATE_IN_HEADER.search(header)):
        return header, None
    rate = _positive((found[1] or found[3]).replace(",", "."))
    scale = 1e3 if (found[2] or "").lower() == "k" else 1
    rest = re.sub(r"[ ,;]+(?=[)\]])", "", header[: found.start()] + header[found.end() :])
    return re.sub(r"\s*(\(\)|\[\])", "", rest).strip(), rate and rate * scale


def split_unit(header: str) -> tuple[str, str]:
    """Split "Acc X (m/s^2)", "acc_x_m_s2" or "TimeMs" into a name and a unit, which may be ""."""
    header = split_rate(header)[0]
    header, repeat = re.fullmatch(r"(.*?)( #\d+)?", header, re.S).groups("")  # type: ignore[union-attr]
    last = re.fullmatch(r"(.*?[)\]])[\s_]*[(\[](.*)[)\]]()", header)  # gyro[0] (deg/s)
    found = last if last and kind_of(last[2]) else None
    if (found := found or re.fullmatch(r"(.*?)[\s_]*[(\[{<](.*)[)\]}>](.*)", header)) and found[1]:
        name, inside, rest = found.groups()
        if kind_of(inside):
            return name + rest + repeat, inside.strip()
        if not rest and not re.fullmatch(r"[\d\W]*|[xyzwXYZW]", inside):
            return name + repeat, inside.strip()
    for cut in re.finditer(
        r"[\s_,]+(?:in[\s_]+|/\s*)?|/|(?<=[a-z])(?=[A-Z])|(?<=[a-z][XYZ])(?=[A-Z][a-z])", header
    ):
        name, unit = header[: cut.start()], header[cut.end() :]
        kind = kind_of(unit)
        is_word = _key(unit) in _ALSO_WORDS and unit != "T"
        # A capital alone, as in "qW" or "sensorM", is more often a label than a unit.
        if name and kind and not is_word and (cut[0] or len(unit) > 1 or name[-1] in "xyz"):
            return name + repeat, unit
    # The axis may come last, as in "gyro_deg_s_x".
    if parts := re.fullmatch(r"(.*(?:gyr|acc).*_.*)([ _][xyz])", header, re.I):
        name, unit = split_unit(parts[1])
        if len(unit) > 1 and kind_of(unit) in ("acc", "gyr"):
            return name + parts[2] + repeat, unit
    return header + repeat, ""
