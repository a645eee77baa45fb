"""Finding the part of the year, from 0 to 1, that had passed when each survey value was taken."""

import datetime
import re

import numpy as np

from bioecon.errors import InputError, quote
from bioecon.tables.names import key
from bioecon.tables.numbers import (
    FIRST_YEAR,
    MONTHS,
    YEAR_MONTH,
    is_date,
    is_missing,
    is_season,
    to_number,
    year_of,
)
from bioecon.tables.table import Table

# The number of periods in a year, by the heading of a column or by the letter in a label like
# 1967Q2. Q and T mark a quarter (trimestre), and H and S a half (semester).
_PERIODS_BY_HEADING = {"month": 12, "mon": 12, "mo": 12, "quarter": 4, "qtr": 4}
_PERIODS_BY_LETTER = {"M": 12, "Q": 4, "T": 4, "H": 2, "S": 2}
_LARGEST_FRACTION = 0.999  # of a period, so that month 12.5 is allowed and 13 is not
_DAYS_IN_YEAR = 365.25


def is_timing(heading: str) -> bool:
    """Return whether the heading is that of a time of year: a timing, date, month or quarter."""
    return key(heading) in ("timing", "date", *_PERIODS_BY_HEADING)


def timing_column(table: Table) -> str | None:
    """Return the first column for a time of year, other than the column of years, or None."""
    columns = (column for column in table.columns if is_timing(column) and column != table.year)
    return next(columns, None)


def timing_of(table: Table, survey: str, year_column: str) -> np.ndarray:
    """Return the time of year in each row, for the survey whose values are in the column `survey`.

    It comes from `year_column` if that gives more than years. Otherwise it comes from a column of
    dates, months, quarters or the timing itself. A month or a quarter stands for its middle, and a
    plain year for its start.
    """
    timing = _timing_from_dates(table, year_column)
    column = timing_column(table)
    if survey in table.turned:  # where years run along a row, the timing is one of its labels
        for heading, label in table.turned[survey].labels.items():
            if is_timing(heading):
                table = table.with_column(heading, [label] * len(table.rows))
                column = heading
    if timing.any() or column is None:
        return timing
    if key(column) != "date":
        return _timing_from_numbers(table, column)

    # A date may lie outside the year that its row is for. It then stands for that year's edge.
    years_of_dates = np.array([year_of(cell) for cell in table.cells(column)], dtype=float)
    if np.isnan(years_of_dates).all():
        table.remarks.append(f"{quote(column)} holds no dates with a year, and is not used")
    elapsed = years_of_dates - table.years(year_column) + _timing_from_dates(table, column)
    return np.clip(np.nan_to_num(elapsed), 0, 1)


def _timing_from_dates(table: Table, column: str) -> np.ndarray:
    """Return the time of year from a column of dates, seasons, or years with or without a part."""
    labels = table.labels(column)
    present = [label for label in labels if not is_missing(label)]
    if all(map(is_season, present)):
        return np.zeros(len(labels))
    if all(map(is_date, present)):
        return _timing_by_calendar(table, labels)
    return np.array([_timing_in_label(label) for label in labels])


def _middle(period: float, periods: int) -> float:
    """Return the time of year in the middle of a period, counted from 1, of so many in a year."""
    return (period - 0.5) / periods


def _month_named(text: str) -> int | None:
    """Return the number of the month whose English name is in `text`, or None."""
    match = re.search("|".join(MONTHS), text.casefold())
    return MONTHS.index(match[0]) + 1 if match else None


def _timing_in_label(label: str) -> float:
    """Return the time of year in a label like 1967.5, Mar 1967, 1967-03 or 1967Q2; else 0."""
    if fraction := re.fullmatch(r"\d{4}[.,](\d+)", label):
        return float(f"0.{fraction[1]}")
    if month := _month_named(label):
        return _middle(month, 12)
    if year_and_month := YEAR_MONTH.fullmatch(label):
        return _middle(int(year_and_month[2]), 12)
    if month_and_year := re.fullmatch(r"(\d\d?)[-/]\d{4}", label):
        return _middle(int(month_and_year[1]), 12)
    if lettered := re.search(r"([MQTHS])(\d\d?)(?!\d)", label.upper()):
        periods = _PERIODS_BY_LETTER[lettered[1]]
        return _middle(min(int(lettered[2]), periods), periods)
    return 0.0


def _timing_by_calendar(table: Table, dates: list[str]) -> np.ndarray:
    """Return the time of year of each date, or zeros and a remark if their order is in doubt.

    Dates may have the year, the day or the month first. One order must serve them all, and if
    several do, they must agree.
    """
    readings = []
    for order in ("ymd", "dmy", "mdy"):
        try:
            readings.append([_days_passed(date, order) / _DAYS_IN_YEAR for date in dates])
        except ValueError:
            continue
    if readings and all(reading == readings[0] for reading in readings):
        return np.array(readings[0])
    table.remarks.append(
        "the order of day and month is not clear, so surveys count from the year's start (see "
        "`timing`)"
    )
    return np.zeros(len(dates))


def _days_passed(date: str, order: str) -> int:
    """Return the days since 1 January. Raise a ValueError if it is no date in this `order`."""
    if is_missing(date):
        return 0
    parts = dict(zip(order, map(int, re.findall(r"\d+", date))))
    if parts["y"] < FIRST_YEAR:
        raise ValueError(date)
    return datetime.date(parts["y"], parts["m"], parts["d"]).timetuple().tm_yday - 1


def _timing_from_numbers(table: Table, column: str) -> np.ndarray:
    """Return the time of year from a column of months, quarters or the timing itself; 0 if blank.

    A month or a quarter stands for its middle. But Stock Synthesis counts months from their start,
    so that 7 is 1 July and 7.5 its middle. That is followed in its layout, which has a column
    `obs`, and wherever a month has a fraction.
    """
    periods = _PERIODS_BY_HEADING.get(key(column))
    lowest = 1 if periods else 0
    highest = periods + _LARGEST_FRACTION if periods else 1
    numbers = []
    for position, label in enumerate(table.labels(column)):
        number: float | None = _month_named(label)
        if number is None:
            number = to_number(label.lstrip("QqMm").replace(",", "."), ".")
        if number is None or number < lowest or number > highest:  # a blank is NaN, and passes
            raise InputError(
                f"{table.place(position, column)}: {quote(label)} is no time of year. Give a "
                f"number from {lowest} to {periods or 1}."
            )
        numbers.append(number)
    times = np.array(numbers, dtype=float)
    if not periods:
        return np.nan_to_num(times)
    counts_from_start = table.find("obs") or np.nansum(times % 1)
    offset = 1 if counts_from_start else 0.5
    return np.nan_to_num((times - offset) / periods)
