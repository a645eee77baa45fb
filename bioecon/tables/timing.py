"""The part of the year that has passed when each value of a survey was taken."""

import datetime
import re

import numpy as np

from bioecon.errors import InputError, quote
from bioecon.tables.names import key
from bioecon.tables.numbers import (
    MONTHS,
    YEAR_MONTH,
    is_date,
    is_missing,
    is_season,
    to_number,
    year_of,
)
from bioecon.tables.table import Table

_PARTS_IN_YEAR = {"month": 12, "mon": 12, "mo": 12, "quarter": 4, "qtr": 4}  # by column name
_PARTS_BY_LETTER = {"M": 12, "Q": 4, "T": 4, "H": 2, "S": 2}


def is_timing(heading: str) -> bool:
    return key(heading) in ("timing", "date", *_PARTS_IN_YEAR)


def timing_column(table: Table) -> str | None:
    return next((c for c in table.columns if is_timing(c) and c != table.year), None)


def timing_of(table: Table, survey: str, years: str) -> np.ndarray:
    """From the column of `years`, or else from one of dates, months, quarters or the timing itself.

    A month or a quarter stands for its middle, and a plain year for its start.
    """
    timing = _of_dates(table, years)
    column = timing_column(table)
    labels = table.turned[survey].labels if survey in table.turned else {}
    for heading in filter(
        is_timing, labels
    ):  # where years run along a row, it is one of the labels
        table = table.with_column(column := heading, [labels[heading]] * len(table.rows))
    if timing.any() or column is None:
        return timing
    if key(column) != "date":
        return _from_column(table, column)
    dated = np.array([year_of(cell) for cell in table.cells(column)], dtype=float)
    if np.isnan(dated).all():
        table.remarks.append(f"{quote(column)} holds no dates with a year, and is not used")
    return np.clip(np.nan_to_num(dated - table.years(years) + _of_dates(table, column)), 0, 1)


def _of_dates(table: Table, column: str) -> np.ndarray:
    labels = table.labels(column)
    present = [label for label in labels if not is_missing(label)]
    if all(map(is_season, present)):
        return np.zeros(len(labels))
    if all(map(is_date, present)):
        return _by_calendar(table, labels)
    return np.array([_within_year(label) for label in labels])


def _middle(part: float, parts: int) -> float:
    return (part - 0.5) / parts


def _month_named(text: str) -> int | None:
    found = re.search("|".join(MONTHS), text.casefold())
    return MONTHS.index(found[0]) + 1 if found else None


def _within_year(label: str) -> float:
    """Of a label like 1967.5, 1967-03, 1967Q2 or Mar 1967."""
    if fraction := re.fullmatch(r"\d{4}[.,](\d+)", label):
        return float(f"0.{fraction[1]}")
    if month := _month_named(label):
        return _middle(month, 12)
    if numbered := YEAR_MONTH.fullmatch(label) or re.fullmatch(r"()(\d\d?)[-/]\d{4}", label):
        return _middle(int(numbered[2]), 12)
    if lettered := re.search(r"([MQTHS])(\d\d?)(?!\d)", label.upper()):
        parts = _PARTS_BY_LETTER[lettered[1]]
        return _middle(min(int(lettered[2]), parts), parts)
    return 0.0


def _by_calendar(table: Table, labels: list[str]) -> np.ndarray:
    """Dates may have the year, the day or the month first. One order must serve them all."""
    readings = []
    for order in ("ymd", "dmy", "mdy"):
        try:
            readings.append([_days_passed(label, order) / 365.25 for label in labels])
        except ValueError:
            continue
    if readings and all(reading == readings[0] for reading in readings):
        return np.array(readings[0])
    table.remarks.append(
        "the order of day and month is not clear, so surveys count from the year's start (see "
        "`timing`)"
    )
    return np.zeros(len(labels))


def _days_passed(label: str, order: str) -> int:
    if is_missing(label):
        return 0
    parts = dict(zip(order, map(int, re.findall(r"\d+", label))))
    if parts["y"] < 1000:
        raise ValueError(label)
    return datetime.date(parts["y"], parts["m"], parts["d"]).timetuple().tm_yday - 1


def _from_column(table: Table, column: str) -> np.ndarray:
    """Stock Synthesis counts months from their start, so that 7 is 1 July and 7.5 its middle."""
    parts = _PARTS_IN_YEAR.get(key(column))
    numbers = []
    for position, label in enumerate(table.labels(column)):
        number = _month_named(label) or to_number(label.lstrip("QqMm").replace(",", "."), ".")
        low, high = (1, parts + 0.999) if parts else (0, 1)
        if number is None or number < low or number > high:
            raise InputError(
                f"{table.place(position, column)}: {quote(label)} is no time of year. Give a "
                f"number from {low} to {parts or 1}."
            )
        numbers.append(number)
    found = np.array(numbers, dtype=float)
    if parts and (table.find("obs") or np.nansum(found % 1)):
        found = (found - 1) / parts
    elif parts:
        found = (found - 0.5) / parts
    return np.nan_to_num(found)
