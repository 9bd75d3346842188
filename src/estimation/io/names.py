"""What a column holds, judged from its name and unit."""

import functools
import re
import unicodedata
from typing import NamedTuple

from .units import kind_of, lookup


def _vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


_QUANTITIES = {
    word: quantity
    for quantity, words in {
        "acc": "acc accl acce accel accelerometer acceleration accelerations accelerometre "
        "ac gforce beschleunigung aceleracion aceleracao acelerometro accelerazione versnelling "
        "ускорение акселерометр",
        "gyr": "gyr gyro gyros gyroscope gyroskop giroscopio angular angvel omega drehrate "
        "angulaire winkelgeschwindigkeit гироскоп",
        "mag": "mag magn magnet magneto magnetometer magnetic compass magnetfeld magnetique",
        "quat": "quat quaternion quaternions orientation ori attitude",
        "gravity": "gravity grav gravitational",
    }.items()
    for word in words.split()
}
_LETTERS = {"a": "acc", "g": "gyr", "w": "gyr", "m": "mag", "q": "quat"}
_AXES = {"x": "x", "y": "y", "z": "z", "w": "w", "scalar": "w", "real": "w"}
_TURNING_AXES = {"roll": "x", "pitch": "y", "yaw": "z"}
_IMAGINARY_AXES = {"r": "w", "i": "x", "j": "y", "k": "z"}
# Chinese and Japanese headers have no spaces to split at. Longer words come first.
_IDEOGRAPHS = {
    "角加速度": "angular acceleration",
    "加速度计?": "acc",
    "角速度|陀螺仪?": "gyro",
    "磁场|磁力计|地磁気?": "mag",
    "四元数": "quat",
    "时间戳?|時間|時刻": "time",
    "轴|軸": "axis",
}
_WITHOUT_GRAVITY = _vocabulary("free linear lin user dynamic earth world global")
# Versions of one sensor's signal, with the most useful ranked lowest.
_VARIANTS = {"cal": -1, "calibrated": -1, "corrected": -1, "ln": 0, "wr": 1, "high": 2, "highg": 2}
_VARIANTS |= {"filtered": 1, "raw": 3, "uncal": 4, "uncalibrated": 4}
_FILLER = _vocabulary(
    "axis field velocity vel rate rotation data total inertial vector value values val element"
)
_NOT_SAMPLES = _vocabulary(
    "bias std sd cov covariance var variance sigma offset accuracy drift error err inc delta euler "
    "angle"
)
_TIME = _vocabulary(
    "time times timestamp timestamps stamp stamps epoch epoc elapsed datetime date unixtime utc "
    "zeit zeitstempel temps tiempo tempo tijd время tow itow"
)
_TIME_ALONE = _vocabulary("t ts")
_COUNTER = _vocabulary("counter packet sample samples index idx seq sequence frame count")
_NOT_TIME = _vocabulary("delta diff step interval period zone valid offset start duration")
_LEXICON = {*_QUANTITIES, *_WITHOUT_GRAVITY, *_VARIANTS, *_FILLER, *_TIME, *_COUNTER}
_LEXICON |= {"fine", "chip", "imu", "ang", "system", "sensor"}


class Channel(NamedTuple):
    """One axis of one quantity: acc, gyr, mag, quat, gravity, or free (acc without gravity)."""

    quantity: str
    axis: str  # x, y, z, w or a digit
    label: tuple[str, ...]  # the words that tell sensors apart
    variant: tuple[str, ...]


def simplify(name: str) -> str:
    """Drop case, accents and punctuation."""
    return "".join(c for c in unicodedata.normalize("NFKD", name).casefold() if c.isalnum())


@functools.lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """Split "RawGyroX", "RAWGYROX" or "raw_gyro.x" into the same lower-case words."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    for pattern, word in () if plain.isascii() else _IDEOGRAPHS.items():
        plain = re.sub(pattern, f" {word} ", plain)
    found: list[str] = []
    for run in re.findall(r"[^\W\d_]+|\d+", plain[:200]):
        # Known words go first, so that letter case matters only where nothing else tells.
        pieces = [run] if _segment(run.lower()) else re.split(r"(?<=[a-z])(?=[A-Z])", run)
        for piece in map(str.lower, pieces):
            found.extend(_segment(piece) or [piece])
    return tuple(found)


@functools.lru_cache(maxsize=4096)
def _segment(run: str, first: bool = True) -> tuple[str, ...] | None:
    if run in _LEXICON or (not first and run in _AXES):
        return (run,)
    if first and re.fullmatch(r"[agwm][xyz]|q[wxyzrijk]", run):
        return tuple(run)
    for cut in range(min(len(run) - 1, 16), 0, -1):
        head = run[:cut]
        fits = head in _LEXICON or (first and head in ("x", "y", "z") and len(run) > 3)
        if fits and (rest := _segment(run[cut:], False)):
            return (head, *rest)
    return None


def variant_rank(variant: tuple[str, ...]) -> int:
    return sum(_VARIANTS[word] for word in variant)


def _quantity(tokens: list[str]) -> str | None:
    named = [_QUANTITIES[token] for token in tokens if token in _QUANTITIES]
    if "acc" in named and {"angular", "ang", "rotational"} & {*tokens}:
        return "other"
    if {"acc", "gravity"} <= {*named}:
        return "gravity"
    if (
        not named
        and {"rotation", "rot", "ang"} & {*tokens}
        and {"rate", "vel", "velocity"} & {*tokens}
    ):
        return "gyr"
    return named[-1] if named else None


def named_quantity(name: str) -> str | None:
    """What a name speaks of, if anything: "gyr" for "Gyroscope" or "/camera/gyro/sample"."""
    return _quantity(list(words(_gravity_spelled(name))))


def _label(tokens: list[str]) -> tuple[str, ...]:
    meaningful = (_QUANTITIES, _WITHOUT_GRAVITY, _VARIANTS, _FILLER)
    return tuple(token for token in tokens if not any(token in group for group in meaningful))


def _with_usual_axes(tokens: list[str], unit_kind: str | None) -> list[str]:
    """Spell a roll rate as a gyroscope's x, and a quaternion's i as its x."""
    quantity = _quantity(tokens)
    if _AXES.keys() & set(tokens) - {"w", "real"}:
        return tokens
    if quantity == "quat" or tokens[:1] == ["q"]:
        return [_IMAGINARY_AXES.get(token, token) for token in tokens]
    is_rate = quantity is None and ("rate" in tokens or unit_kind == "gyr")
    if (quantity == "gyr" or is_rate) and _TURNING_AXES.keys() & set(tokens):
        return ["gyr", *(_TURNING_AXES.get(token, token) for token in tokens)]
    return tokens


def _gravity_spelled(name: str) -> str:
    """Keep "acceleration with gravity" and "without gravity" from passing for gravity itself."""
    if not re.search("acc", name, re.I):
        return name
    word = r"[ _.-]?(?:gravity|grav|g(?![a-z]))"
    name = re.sub(
        rf"(?:without|excluding|excl|minus|(?<![a-z])no){word}", " free ", name, flags=re.I
    )
    return re.sub(rf"(?:including|incl|with|plus){word}", " total ", name, flags=re.I)


def channel(name: str, unit: str, context: str = "") -> Channel | None:
    """Recognise a column. `context`, the name of its file or topic, completes a bare "x"."""
    tokens = list(words(_gravity_spelled(name)))
    if _NOT_SAMPLES.intersection(tokens) or tokens[:2] in (["b", "w"], ["b", "a"]):
        return None
    unit_kind = kind_of(unit) if unit else None
    if unit_kind in ("acc", "gyr", "mag") and re.fullmatch(
        r"(?!ma)[a-z]{1,2}[xyz]", "".join(tokens)
    ):
        tokens = ["".join(tokens)[:-1], tokens[-1][-1]]  # ASX (°/s), HX (uT)
    tokens = _with_usual_axes(tokens, unit_kind)
    axes = [i for i, token in enumerate(tokens) if token in _AXES]
    axes = axes or [i for i, token in enumerate(tokens) if token in tuple("01234")]
    if not axes:
        return None
    place = axes[-1]
    axis = tokens.pop(place)
    quantity = _quantity(tokens)
    if quantity is None:
        letter = next(
            (i for i in (place - 1, 0) if tokens[i : i + 1] and tokens[i] in _LETTERS), -1
        )
        if letter >= 0 and (axis in _AXES or tokens[letter] == "q"):
            quantity = _LETTERS[tokens.pop(letter)]
            if quantity == "gyr" and unit_kind == "acc":
                quantity = "acc"
        elif axis not in _AXES and tokens not in (["value"], ["values"], ["val"]):
            return None
        elif not _label(tokens) and (quantity := named_quantity(context)):
            tokens += [
                word for word in words(_gravity_spelled(context)) if word in _WITHOUT_GRAVITY
            ]
        elif unit_kind in ("acc", "gyr", "mag"):
            quantity = unit_kind
    if quantity in (None, "other"):
        return None
    assert quantity is not None
    kind = "acc" if quantity == "gravity" else quantity
    if unit_kind not in (None, "raw") and (kind == "quat" or not lookup(unit, kind)):
        return None
    if quantity == "acc" and _WITHOUT_GRAVITY.intersection(tokens):
        quantity = "free"
    variant = tuple(token for token in tokens if token in _VARIANTS)
    return Channel(quantity, _AXES.get(axis, axis), _label(tokens), variant)


def says_total(name: str) -> bool:
    return "total" in words(_gravity_spelled(name))


def context_words(context: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The label and the variant in the name of a file, sheet or topic."""
    tokens = list(words(_gravity_spelled(context)))
    return _label(tokens), tuple(token for token in tokens if token in _VARIANTS)


def is_time(name: str, unit: str) -> bool:
    tokens = words(name.rpartition("/")[2])
    is_other = _NOT_TIME.intersection(tokens) and "since" not in tokens
    if is_other or (unit and kind_of(unit) not in ("t", "raw", None)):
        return False
    if _TIME.intersection(tokens) or re.search("^time|^elapsed|time[mun]s$", simplify(name)):
        return True
    in_seconds = bool(unit and lookup(unit, "t"))
    if _TIME_ALONE.intersection(tokens):
        is_bare = all(token in _TIME_ALONE or token in _QUANTITIES for token in tokens)  # t_acc
        return in_seconds or (is_bare and not unit)
    if tokens[:1] == ("x",):  # the abscissa of a plot
        return in_seconds
    known = lookup(tokens[0], "t") if len(tokens) == 1 else None
    return known is not None and known[1] <= 1 and tokens[0] != "s"


def is_time_step(name: str) -> bool:
    return bool(re.fullmatch(r"d(elta)?t(ime)?|time(delta|step|diff)", simplify(name)))


def subject(name: str) -> set[str]:
    """The words of a name, apart from those for time, with each quantity in one spelling."""
    ignored = {*_TIME, *_TIME_ALONE, *_FILLER, "since", "reboot"}
    return {_QUANTITIES.get(word, word) for word in words(name) if word not in ignored}


def is_counter(name: str) -> bool:
    tokens = words(name)
    return bool(_COUNTER.intersection(tokens)) and not {"id", "rate"}.intersection(tokens)
