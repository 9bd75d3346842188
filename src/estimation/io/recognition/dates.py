"""Dates and times of day as seconds."""

import math
import re
from datetime import UTC, datetime

import numpy as np

from ..cells import is_missing

_TENTH = 0.1
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)[T _]+(\d\d?):", re.I)
_RUN_TOGETHER = re.compile(r"^(\d{4})(\d\d)(\d\d)[T _-](\d\d)(\d\d)(?=\d\d\b)", re.I)
_TIME_OF_DAY = re.compile(
    r"(?<![\d:])(?:(\d+):)?(\d\d?):(\d\d?)(?:[.,](\d+)|[:_](\d{1,9}))?(?![\d:])\s*([ap]\.?m)?", re.I
)


def dated_seconds(text: str) -> float | None:
    """Seconds since 1970 for a date that starts with its year. Without a zone it counts as UTC."""
    text = _RUN_TOGETHER.sub(r"\1-\2-\3T\4:\5:", text)
    if not (found := _YEAR_FIRST.match(text)):
        return None
    start = "{}-{:0>2}-{:0>2}T{:0>2}:".format(*found.groups())
    rest = re.sub(r"\s*(UTC|GMT)|\s", "", text[found.end() :].upper())
    if re.fullmatch(r"\d\d:\d\d:\d+", rest):
        return None  # milliseconds after a colon, which may lack their leading zeros
    try:
        moment = datetime.fromisoformat(start + rest)
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def seconds_of_day(text: str, parts: int | None = None) -> float | None:
    """`parts` of a second are what follows a third colon; by default its digits tell."""
    if not (found := _TIME_OF_DAY.search(text[:80])):
        return None
    hours, minutes, seconds, fraction, millis, half = found.groups("")
    if half and not hours:  # "3:04 PM"
        hours, minutes, seconds = minutes, seconds, "0"
    hour = int(hours or 0)
    if half:
        hour = hour % 12 + 12 * (half[0] in "pP")
    whole = 3600 * hour + 60 * int(minutes) + float(f"{seconds}.{fraction}")
    return whole + int(millis or 0) / (parts or 10 ** max(3, len(millis)))


def _parts_of_a_second(texts: list[str]) -> int | None:
    """After a colon, programs count hundredths to nanoseconds, padded with zeros or not.

    Once the seconds have rolled over, the largest count shows which.
    """
    found = [m for text in texts[:5000] if (m := _TIME_OF_DAY.search(text[:80])) and m[5]]
    if not found:
        return None
    width = max(len(m[5]) for m in found)
    if len({m[3] for m in found}) < 3:
        return 10 ** max(3, width)
    largest = len(str(max(int(m[5]) for m in found)))
    return 10 ** (max(3, largest) if width > 2 else width)


def without_decimal_minutes(stamps: np.ndarray, header: str, notes: list[str]) -> np.ndarray:
    """Convert numbers such as 140759.99, which jump by 40 at each full minute."""
    seconds = stamps % 100
    if not len(stamps) or stamps.max() >= 240000 or seconds.max() >= 60 or stamps.min() < 100:
        return stamps
    crossings = np.flatnonzero(np.diff(stamps // 100))
    advances = 60 - seconds[crossings] + seconds[crossings + 1]
    if not len(crossings) or np.median(advances) > 3 * np.median(np.diff(stamps)):
        return stamps
    notes.append(f"{header!r} runs hours, minutes and seconds together; took them apart")
    return 3600 * (stamps // 10000) + 60 * (stamps // 100 % 100) + seconds


def with_leading_zeros(stamps: np.ndarray, header: str, notes: list[str]) -> np.ndarray:
    """Mend stamps printed as "%d.%d": 7.05 s became 7.5, so time falls early in each second."""
    falls = np.flatnonzero(np.diff(stamps) < 0)
    if len(falls) < 2:
        return stamps
    whole, parts = np.divmod(stamps, 1)
    starts = np.flatnonzero(np.r_[True, np.diff(whole) > 0])
    damaged = np.unique(whole[falls])
    if np.any(np.diff(whole) < 0) or 2 * len(damaged) < len(starts) or len(damaged) < 2:
        return stamps
    sizes = np.diff(np.r_[starts, len(stamps)])
    step, parts = 1 / np.median(sizes), parts.round(6)
    for start, size in zip(starts, sizes, strict=True):
        # Backward through the second. The file may end within its first tenth.
        later = _TENTH if start == starts[-1] and (size - 1) * step < _TENTH else 1.0
        for row in range(start + size - 1, start - 1, -1):
            if parts[row] > later or later < _TENTH:
                if later > _TENTH + 3 * step:
                    return stamps  # the rows are really out of order
                shifted = parts[row] / 10.0 ** np.arange(1, 10)
                shifted = shifted[shifted <= later + 1e-9]
                parts[row] = min(shifted, key=lambda part: abs(later - step - part), default=0)
            later = parts[row]
    notes.append(f"the fractions of a second in {header!r} lack their leading zeros; restored them")
    return whole + parts


def parse_dates(values: np.ndarray, where: str, notes: list[str]) -> np.ndarray:
    texts = [str(value).strip() for value in values]
    sample = [text for text in texts[:50] if not is_missing(text)]
    dated = any(dated_seconds(text) is not None for text in sample)
    parts = None if dated else _parts_of_a_second(texts)
    parse = dated_seconds if dated else lambda text: seconds_of_day(text, parts)
    parsed = [math.nan if is_missing(text) else parse(text) for text in texts]
    if parsed.count(None) > len(parsed) // 5:
        raise ValueError(
            f"{where} holds {texts[parsed.index(None)][:40]!r}, which is not a time; "
            "pass --rate HZ, or name another with --column t=NAME"
        )
    if not dated:
        # 01/02/2024 has two readings, and only differences of time matter.
        notes.append("time is the time of day in seconds; any date is ignored")
    return np.array(parsed, float)
