"""Dates written as text. The whole column must settle which number is the day."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._checks import optional_module

_THREE_NUMBERS = re.compile(r"(\d{4}|\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d?)\.?(?:[ T_,]+(.*))?")
_COMPACT = re.compile(r"((?:1[6-9]|2[01])\d\d)()(0\d|1[0-2])([0-3]\d)(?:[ T_]?(\d{4}.*|\d\d:.*))?")
_MONTH_OR_QUARTER = re.compile(
    r"(\d{4})(?:[-/M](\d\d?)|[- ]?Q([1-4]))|(?:(\d\d?)[-/]|Q([1-4])[- ])(\d{4})"
)
_MONTH_NAME = re.compile(
    r"(?<![a-z])(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?"
    r"|sep(t|tember)?|oct(ober)?|nov(ember)?|dec(ember)?)(?![a-z])",
    re.IGNORECASE,
)
_SHORT_YEAR = re.compile(r"(\d\d?[- /]?[A-Za-z]{3,9}[- /]?|[A-Za-z]{3,9} \d\d?, )(\d\d)(?![\d:])")
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([AaPp][Mm])?")
_DURATION = re.compile(r"-?\d+ days?,? \+?\d\d?:\d\d:\d\d(\.\d+)?")
_ZONE = re.compile(r":\d\d.*?(Z|UTC|GMT|[+-]\d\d(:?\d\d)?)$|T\d+(Z|[+-]\d+)$")
#: pandas drops or refuses these, and reads "GMT+1" with the sign turned round.
_UNCLEAR_ZONE = re.compile(r":\d\d.*? \(?((?![AP]M\b|UTC\b|GMT\b)[A-Z]{3,5}\b|(UTC|GMT)[+-]\d)")
#: The places of the year, the month and the day.
_DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST = (2, 1, 0), (2, 0, 1), (0, 1, 2)


def is_date_text(text: str) -> bool:
    """Return whether the text is written like a date, though it may be no valid one."""
    if any(form.fullmatch(text) for form in (_THREE_NUMBERS, _MONTH_OR_QUARTER, _DURATION)):
        return True
    has_month = _MONTH_NAME.search(text) and re.search(r"\d", text) and len(text) < 60
    return bool(has_month or (_COMPACT.fullmatch(text) and not text.isdigit()))


def is_compact_date(text: str) -> bool:
    """Return whether the text is like 20231231, perhaps with a time of day."""
    return bool(_COMPACT.fullmatch(text))


def is_time_of_day(text: str) -> bool:
    """Return whether the text is like 13:45."""
    return bool(_TIME_OF_DAY.fullmatch(text))


def parse_dates(texts: Sequence[str], rows: Sequence[int], name: str) -> Any:
    """Return a pandas index of dates or durations. `rows` are the texts' numbers, for messages."""
    pandas = optional_module("pandas", "A date")
    if all(map(_DURATION.fullmatch, texts)):
        return pandas.to_timedelta(list(texts))
    plain = _year_first(texts, rows, name)
    has_zone = [bool(_ZONE.search(text)) for text in plain]
    if any(has_zone) and not all(has_zone):
        k = has_zone.index(not has_zone[0])
        raise ValueError(
            f"{name} has {texts[k]!r} in row {rows[k]}, and {texts[0]!r} in row {rows[0]}. Give "
            "all the times a zone, or none."
        )
    options = {"errors": "coerce", "utc": has_zone[0]}
    dates = pandas.to_datetime(plain, format="ISO8601", **options)
    if dates.hasnans:
        for k, text in enumerate(plain):
            if zone := _UNCLEAR_ZONE.search(text):
                raise ValueError(
                    f"{name} has {texts[k]!r} in row {rows[k]}, and the zone {zone[1]!r} has "
                    "several meanings. Write an offset such as +01:00, or use tz_localize."
                )
        dates = pandas.to_datetime(plain, format="mixed", **options)
    if dates.hasnans:
        k = int(dates.isna().argmax())
        raise not_a_date(texts[k], rows[k], name)
    if has_zone[0]:  # an offset that never changes is kept
        zones = {found and found[1] for found in map(_ZONE.search, plain)}
        return dates.tz_convert(pandas.Timestamp(plain[0]).tz) if len(zones) == 1 else dates
    return dates


def not_a_date(text: str, row: int, name: str) -> ValueError:
    """Return the error for a cell among dates that is none."""
    return ValueError(
        f"{name} has {text!r} in row {row}, which is not a date. Drop the row if it is a total or "
        "a note; otherwise correct it, or use pandas.to_datetime with a format."
    )


def _year_first(texts: Sequence[str], rows: Sequence[int], name: str) -> list[str]:
    """Return the texts in a form that pandas cannot take in two ways."""
    plain, unsettled = [], {}
    for k, text in enumerate(texts):
        if found := _THREE_NUMBERS.fullmatch(text) or _COMPACT.fullmatch(text):
            numbers, clock = (found[1], found[3], found[4]), found[5] or ""
            if len(found[1]) < 4:
                unsettled[k] = numbers
            text = clock if k in unsettled else f"{_day(numbers, _YEAR_FIRST) or '?'} {clock}"
        elif found := _MONTH_OR_QUARTER.fullmatch(text):
            month = found[2] or found[4] or str(3 * int(found[3] or found[5]) - 2)
            text = _day((found[1] or found[6], month, "1"), _YEAR_FIRST) or "?"
        elif found := _SHORT_YEAR.match(text):
            text = f"{found[1]}{_year(found[2])}{text[found.end() :]}"
        elif not (_MONTH_NAME.search(text) and re.search(r"\d{4}", text)):
            text = "?"
        if text.startswith("?"):
            raise not_a_date(texts[k], rows[k], name)
        plain.append(text.rstrip())
    if unsettled:
        places = list(unsettled)
        days = _settled(list(unsettled.values()), [(texts[k], rows[k]) for k in places], name)
        for k, day in zip(places, days, strict=True):
            plain[k] = f"{day} {plain[k]}".rstrip()
    return plain


def _settled(dates: list[tuple[str, ...]], cells: list[tuple[str, int]], name: str) -> list[str]:
    """Return the days, in the one order of day, month and year that fits them all."""
    orders = (_DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST)
    readings = [[_day(numbers, order) for numbers in dates] for order in orders]
    valid = [days for days in readings[:2] if all(days)]
    # 24/03/15 could always be a day in 2024. That counts unless it makes the span longer.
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
