"""Dates written as text. The whole column must settle which number is the day.

pandas guesses at what is unclear, row by row. So each text is first rewritten in ISO 8601.
"""

from __future__ import annotations

import contextlib
import datetime
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from .._checks import optional_module

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: str(number)
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, None)
}
_FILLERS = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|\b(of|at)\b")
_WORDS = re.compile(r"\d+|[a-z]+")
_THREE_NUMBERS = re.compile(r"(\d{4}|\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d?)")
_COMPACT = re.compile(r"((?:1[6-9]|2[01])\d\d)()(0\d|1[0-2])([0-3]\d)")
_MONTH_OR_QUARTER = re.compile(
    r"(\d{4})(?:[-/M](\d\d?)|[- ]?Q([1-4]))|(?:(\d\d?)[-/]|Q([1-4])[- ])(\d{4})"
)
_WEEK = re.compile(r"(\d{4})-?W(\d\d)|(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d")
_DURATION = re.compile(r"-?\d+ days?,? \+?\d\d?:\d\d:\d\d(\.\d+)?")

_ZONE = r"(?: ?(Z|UTC|GMT)?([+-]\d\d(?::?\d\d)?)?(?: \(.*\))?)"
_CLOCK = re.compile(rf"(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?(?: ?([AaPp])\.?[Mm]\.?)?{_ZONE}")
#: Times of day without colons, which can only be told by the numeric date before them.
_BARE_CLOCK = re.compile(
    r"(\d{8}|\d{1,4}[-/.]\d\d?[-/.]\d{1,4}(?=[ T_]))[ T_]?(\d\d?)[-.]?(\d\d)?[-.]?(\d\d)?"
    r"((?: ?[AaPp][Mm])?(?:Z|\+\d{4})?)"
)
_RANGE = re.compile(r"(?<![\d:])(\d\d:\d\d) ?-(\d\d:\d\d)$")
_UNCLEAR_ZONE = re.compile(r":\d\d.*? \(?((?![AP]M\b|UTC\b|GMT\b)[A-Z]{3,5}\b|(UTC|GMT)[+-]\d+)")
#: The places of the year, the month and the day.
_DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST = (2, 1, 0), (2, 0, 1), (0, 1, 2)


def is_date_text(text: str) -> bool:
    """Return whether the text is written like a date, though it may be no valid one."""
    if text.isdigit() or len(text) > 70 or re.search(r"[;\t|]", text):
        return False
    if _THREE_NUMBERS.match(text) or _DURATION.fullmatch(text) or _plain_day(_split(text)[0]):
        return True
    words = _WORDS.findall(text.lower())
    return any(map(str.isdigit, words)) and any(word in _MONTH_NUMBERS for word in words)


def is_compact_date(text: str) -> bool:
    """Return whether the text is like 20231231, perhaps with a time of day."""
    return len(text) % 2 == 0 and bool(_COMPACT.fullmatch(_split(text)[0]))


def is_time_of_day(text: str) -> bool:
    """Return whether the text is like 13:45."""
    return bool(_CLOCK.fullmatch(text))


def parse_dates(texts: Sequence[str], rows: Sequence[int], name: str) -> Any:
    """Return a pandas index of dates or durations. `rows` are the texts' numbers, for messages."""
    pandas = optional_module("pandas", "A date")
    if all(map(_DURATION.fullmatch, texts)):
        return pandas.to_timedelta(list(texts))
    if all((found := _RANGE.search(t)) and not "00:00" < found[2] <= found[1] for t in texts):
        raise ValueError(
            f"{name} has {texts[0]!r} in row {rows[0]}, which could end in a range of times or in "
            "a zone's offset. Keep one end of a range, or convert with pandas.to_datetime."
        )
    given_days, clocks, zones = zip(*map(_split, texts), strict=True)
    days = _days(given_days, texts, rows, name)
    if len(set(map(bool, zones))) > 1:
        k = next(k for k, zone in enumerate(zones) if bool(zone) != bool(zones[0]))
        raise ValueError(
            f"{name} has {texts[k]!r} in row {rows[k]}, and {texts[0]!r} in row {rows[0]}. Give "
            "all the times a zone, or none."
        )
    plain = [
        f"{np.datetime64(days[day]) + np.timedelta64(1, 'D')}T00:00{zone}"
        if clock == "T24:00:00"
        else days[day] + clock + zone
        for day, clock, zone in zip(given_days, clocks, zones, strict=True)
    ]
    if not zones[0] and max(map(len, clocks)) <= len("T00:00:00.000000"):
        with contextlib.suppress(ValueError):  # NumPy is much quicker on a stream's one row
            return pandas.DatetimeIndex(np.array(plain, dtype="datetime64[us]"))
    # An offset that never changes is kept.
    options = {"errors": "coerce", "utc": len(set(zones)) > 1, "cache": False}
    dates = pandas.to_datetime(plain, format="ISO8601", **options)
    if dates.hasnans:
        k = int(dates.isna().argmax())
        raise not_a_date(texts[k], rows[k], name)
    return dates


def not_a_date(text: str, row: int, name: str) -> ValueError:
    """Return the error for a cell among dates that is none."""
    if zone := _UNCLEAR_ZONE.search(text):
        return ValueError(
            f"{name} has {text!r} in row {row}, and the zone {zone[1]!r} has several meanings. "
            "Write an offset such as +01:00, or use tz_localize."
        )
    return ValueError(
        f"{name} has {text!r} in row {row}, which is not a date in any clear spelling. Drop the "
        "row if it is a total or a note; otherwise use pandas.to_datetime with a format."
    )


def _split(text: str) -> tuple[str, str, str]:
    """Return the day as it is written, and the time of day and the zone as ISO 8601 has them."""
    if ":" not in text and (bare := _BARE_CLOCK.fullmatch(text)):
        text = f"{bare[1]} {bare[2]}:{bare[3] or '00'}:{bare[4] or '00'}{bare[5]}"
    found = _CLOCK.search(text, max(text.find(":") - 2, 0))
    if found is None:
        return text, "", ""
    hour, minute, second, fraction, half, named, offset = found.groups("")
    if half and int(hour) <= 12:
        hour = str(int(hour) % 12 + 12 * (half in "Pp"))
    day = f"{text[: found.start()].rstrip(' T_,')} {text[found.end() :]}".strip()
    clock = f"T{hour:0>2}:{minute}:{second or '00'}{fraction and '.'}{fraction}"
    return day, clock, offset or (named and "Z")


def _days(
    given: Sequence[str], texts: Sequence[str], rows: Sequence[int], name: str
) -> dict[str, str]:
    """Return each day that is given, as 2024-03-15."""
    firsts = sorted({day: k for k, day in reversed(list(enumerate(given)))}.values())
    days, unsettled = {}, {}
    for k in firsts:
        found = _THREE_NUMBERS.fullmatch(given[k].removesuffix("."))
        if found and len(found[1]) < 4:
            unsettled[k] = found[1], found[3], found[4]
        elif day := _plain_day(given[k]):
            days[given[k]] = day
        else:
            raise not_a_date(texts[k], rows[k], name)
    if unsettled:
        settled = _settled(list(unsettled.values()), [(texts[k], rows[k]) for k in unsettled], name)
        days |= {given[k]: day for k, day in zip(unsettled, settled, strict=True)}
    return days


@lru_cache(maxsize=64)
def _plain_day(text: str) -> str:
    """Return a day that can be read in only one way, or else nothing. A period gives its start."""
    if (found := _THREE_NUMBERS.fullmatch(text) or _COMPACT.fullmatch(text)) and len(found[1]) == 4:
        return _day((found[1], found[3], found[4]), _YEAR_FIRST)
    if found := _MONTH_OR_QUARTER.fullmatch(text):
        month = found[2] or found[4] or str(3 * int(found[3] or found[5]) - 2)
        return _day((found[1] or found[6], month, "1"), _YEAR_FIRST)
    if found := _WEEK.fullmatch(text):
        try:
            return datetime.date.fromisoformat(found[3] or f"{found[1]}-W{found[2]}").isoformat()
        except ValueError:
            return ""
    words = _WORDS.findall(_FILLERS.sub(" ", text.lower()))
    months = [word for word in words if not word.isdigit()]
    numbers = [word for word in words if word.isdigit()]
    if len(months) != 1 or months[0] not in _MONTH_NUMBERS:
        return ""
    match [len(number) for number in numbers]:
        case [4]:
            year, day = numbers[0], "1"
        case [4, 1 | 2]:
            year, day = numbers
        case [1 | 2, 2 | 4]:
            day, year = numbers
        case _:
            return ""
    return _day((year, _MONTH_NUMBERS[months[0]], day), _YEAR_FIRST)


def _settled(dates: list[tuple[str, ...]], cells: list[tuple[str, int]], name: str) -> list[str]:
    """Return the days, in the one order of day, month and year that fits them all."""
    orders = (_DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST)
    readings = [[_day(numbers, order) for numbers in dates] for order in orders]
    valid = [days for days in readings[:2] if all(days)]
    # 24/03/15 could always be a day in 2024. Allow that unless the dates then span more time.
    if all(readings[2]) and all(_span(readings[2]) <= _span(days) for days in valid):
        valid.append(readings[2])
    if not valid:
        k = max(days.index("") for days in readings)
        if not any(days[k] for days in readings):
            raise not_a_date(*cells[k], name)
        raise ValueError(
            f"{name} has {cells[k][0]!r} in row {cells[k][1]}, whose day and month are not in "
            "the order of the rows before it. Write all the dates in one way."
        )
    for k, days in enumerate(zip(*valid, strict=True)):
        if len(set(days)) > 1:
            raise ValueError(
                f"{name} has {cells[k][0]!r} in row {cells[k][1]}, which could be "
                f"{' or '.join(sorted(set(days)))}, and no row settles the order of day and "
                'month. Convert them with pandas.to_datetime and a format, such as "%d/%m/%Y".'
            )
    return valid[0]


def _day(numbers: tuple[str, ...], order: tuple[int, int, int]) -> str:
    """Return a day as 2024-03-15, or nothing if there is no such day."""
    year, month, day = (numbers[place] for place in order)
    if len(year) == 1:
        return ""
    try:
        return datetime.date(_year(year), int(month), int(day)).isoformat()
    except ValueError:
        return ""


def _year(digits: str) -> int:
    """Read two digits as `strptime` does: from 1969 to 2068."""
    return int(digits) if len(digits) == 4 else 1969 + (int(digits) - 69) % 100


def _span(days: list[str]) -> Any:
    return np.datetime64(max(days)) - np.datetime64(min(days))
