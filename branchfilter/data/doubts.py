"""Warnings about tables that can be read, but perhaps not as they were meant."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from .._checks import Array, is_number
from ..exceptions import DataWarning, warn
from ..model.base import BaseModel
from ..model.time_units import NUMPY_UNITS, known_length
from .cells import as_text
from .columns import Frame

_DIGITS_OF_A_DATE = re.compile(
    r"(1[89]\d\d|20\d\d)(0[1-9]|1[0-2])((0[1-9]|[12]\d|3[01])(([01]\d|2[0-3])([0-5]\d){0,2})?)?"
)
_FOOTER = re.compile(r"((grand|sub) ?)?(totals?|sum)\b.{0,20}", re.IGNORECASE)
#: Unix time from 1979 to 2096, in seconds.
_UNIX_RANGE = (3e8, 4e9)
_PLAIN_NUMBERS = "If they are plain numbers, say so by giving the model a number as its t0."


def are_digits_of_dates(stamps: Array) -> bool:
    """Return whether all the numbers are like 20231231, 202312 or 202312312359."""
    return all(
        stamp % 1 == 0 and _DIGITS_OF_A_DATE.fullmatch(str(int(stamp)))
        for stamp in map(float, stamps)
    )


def doubt_numbers(stamps: Array, model: BaseModel) -> None:
    """Warn if a stream's first stamps are dates in disguise."""
    unit = known_length(model.time_unit)
    if is_number(model.t0) or not np.isfinite(stamps).all():
        return
    if (unit or len(stamps) > 1) and are_digits_of_dates(stamps):
        form = "%Y%m%d%H%M%S"[: len(str(int(stamps[0]))) - 2]
        warn(
            f"The times look like dates, such as {int(stamps[0])}, but they are numbers, and so "
            "jump at the end of each month or year. Turn them into dates with pandas.to_datetime("
            f'column, format="{form}"). {_PLAIN_NUMBERS}',
            DataWarning,
        )
        return
    for name, tick in NUMPY_UNITS.items():
        low, high = (end * (1e9 / tick) for end in _UNIX_RANGE)
        if unit and unit > tick and low < stamps.min() and stamps.max() < high:
            warn(
                f"The times look like Unix stamps, such as {stamps[0]:.0f}, but each step of 1 "
                f"counts as the model's time_unit, {model.time_unit!r}. Turn them into dates with "
                f'pandas.to_datetime(column, unit="{name}"). {_PLAIN_NUMBERS}',
                DataWarning,
            )


def doubt_last_row(label: str, columns: list[Any], row: int) -> None:
    """Warn if columns that are not read show the row to be a total."""
    for column in columns:
        if getattr(getattr(column, "dtype", None), "kind", "O") not in "OUST" or len(column) <= row:
            continue
        cell = column.iloc[row] if hasattr(column, "iloc") else column[row]
        text = as_text(cell) or ""
        if row > 0 and _FOOTER.fullmatch(text) and sum(as_text(c) == text for c in column) == 1:
            warn(
                f"Row {row} of {label} is labelled {text!r}, and was taken as a measurement. Drop "
                "the row if it is a total, and the label if it is not.",
                DataWarning,
            )
            return


def doubt_measurement(frame: Frame, place: int, why: str) -> None:
    """Warn of a column that is only taken for a measurement because no other is left."""
    warn(
        f"The column {frame.names[place]!r} of {frame.label} was taken as a measurement, but "
        f"{why}. If it is a measurement, list it in the sensor's names=.",
        DataWarning,
    )
