"""Survey series in a table: long, wide, with their own time columns, or with errors apart."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bioecon.errors import InputError, listing, located, quote, unknown
from bioecon.tables.table import YEAR_WORDS, Table, key, words

INDEX_WORDS = {
    "index",
    "indices",
    "cpue",
    "lpue",
    "bt",
    "obsi",
    "survey",
    "abundance",
    "estimate",
    "biomass",
}
_ERROR_WORDS = {"cv", "se", "sd", "stderr"}
_NOT_SURVEYS = YEAR_WORDS | {"catch", "catches", "ct", "landings", "harvest", "effort", "timei"}


@dataclass(frozen=True)
class Observations:
    """One survey series. `cv` is None when the file gives no errors."""

    name: str
    years: np.ndarray
    values: np.ndarray
    cv: np.ndarray | None = None
    absolute: bool = False


def is_error_column(name: str) -> bool:
    return bool(words(name) & _ERROR_WORDS)


def read_surveys(
    table: Table,
    chosen: Sequence[str] = (),
    errors: Table | None = None,
    *,
    beside_catches: bool = False,
) -> list[Observations]:
    """The series in `table`. Each of `chosen` is a name, or NAME:FIRST-LAST to limit its years.

    `errors` is a table of the same shape whose cells are CVs.
    """
    with located(table.name):
        spans = dict(_choice(text) for text in chosen)
        grouped = next(
            (
                c
                for c in table.columns
                if key(c) in ("series", "survey", "fleet", "index")
                and c not in table.value_columns
                and any(table.labels(c))
            ),
            None,
        )
        if grouped is None:
            columns = [table.column(name) for name in spans] or _survey_columns(
                table, beside_catches
            )
            found = [_series(table, column, column, errors) for column in columns]
        else:
            labels = list(dict.fromkeys(table.labels(grouped)))
            columns = _survey_columns(table, beside_catches)
            if len(columns) != 1:
                raise InputError(
                    f"one column of values is needed, not {listing(columns)}. Remove the others."
                )
            found = [
                _series(table.where(grouped, label), columns[0], label, errors)
                for label in [_label(name, labels) for name in spans] or labels
            ]
        found = [
            _within(series, span)
            for series, span in zip(found, [*spans.values()] or [None] * len(found))
        ]
        for series in found:
            if chosen and not len(series.years):
                raise InputError(
                    f"survey {quote(series.name)} has no values in the years asked for."
                )
        return [series for series in found if len(series.years)]


def _choice(text: str) -> tuple[str, tuple[int, int] | None]:
    match = re.fullmatch(r"(.+):(\d+)-(\d+)", text)
    return (match[1], (int(match[2]), int(match[3]))) if match else (text, None)


def _label(name: str, labels: list[str]) -> str:
    for label in labels:
        if key(label) == key(name):
            return label
    raise unknown("survey", name, labels)


def _within(series: Observations, span: tuple[int, int] | None) -> Observations:
    if span is None:
        return series
    keep = (series.years >= span[0]) & (series.years <= span[1])
    cv = None if series.cv is None else series.cv[keep]
    return replace(series, years=series.years[keep], values=series.values[keep], cv=cv)


def _survey_columns(table: Table, beside_catches: bool) -> list[str]:
    possible = [
        c for c in table.value_columns if not (is_error_column(c) or words(c) & _NOT_SURVEYS)
    ]
    possible += [c for c in table.value_columns if key(c).startswith("catch_per")]
    named = [column for column in possible if words(column) & {*INDEX_WORDS, "per"}]
    if table.layout.stock and not named:  # a column for each stock
        return [] if beside_catches else [table.column(table.layout.stock)]
    if named or beside_catches or any("catch" in words(column) for column in table.columns):
        return named
    overlapping = any("total" in words(c) or key(c) in ("absolute", "relative") for c in possible)
    if len(possible) > 1 and (overlapping or possible[0].startswith("column")):
        raise InputError(
            f"several columns could be the survey: {listing(possible)}. Pick with `columns`."
        )
    return possible


def _series(table: Table, column: str, name: str, errors: Table | None) -> Observations:
    values = table.numbers(column)
    own_time = (table.find(f"year_{column}"), table.find(re.sub("(?i)^obs", "time", column)))
    years = table.years(next((c for c in own_time if c and c != column), None))
    seen = ~np.isnan(values)
    cv = _cv(table, column, values, years, errors)
    checks = [
        (
            values <= 0,
            "a survey must be above 0, as its error is lognormal. Leave it blank to skip it",
        ),
        (np.isnan(years), "the survey has no year. Add it"),
    ]
    if cv is not None:
        checks.append((~(cv > 0), "the survey's error is missing or not above 0. Fill it in"))
    for bad, problem in checks:
        for position in np.flatnonzero(seen & bad)[:1]:
            raise InputError(f"row {table.rows[position][0]}, column {quote(column)}: {problem}.")
    dates = table.labels(next((c for c in own_time if c and c != column), table.year))
    dated = [date for date, present in zip(dates, seen) if present]
    if len(set(dated)) < len(dated):
        twice = next(date for date in dated if dated.count(date) > 1)
        raise InputError(
            f"survey {quote(name)} has two values for {twice}. Keep one, or tell the series "
            "apart in a column called series."
        )
    kinds = table.labels("kind") if table.find("kind") else [name]
    order = np.flatnonzero(seen)[np.argsort(years[seen], kind="stable")]
    absolute = all(key(kind) == "absolute" for kind in kinds)
    return Observations(
        name, years[order].astype(int), values[order], None if cv is None else cv[order], absolute
    )


def _cv(
    table: Table, column: str, values: np.ndarray, years: np.ndarray, errors: Table | None
) -> np.ndarray | None:
    """CVs from the table of errors, or from the cv or se column that belongs to `column`."""
    if errors is not None:
        with located(errors.name):
            by_year = dict(zip(errors.years(), errors.numbers(column)))
        return np.array([by_year.get(year, np.nan) for year in years])
    spreads = [c for c in table.value_columns if is_error_column(c)]
    after = table.columns[table.columns.index(column) + 1 :][:1]
    stems = {c: words(c) - _ERROR_WORDS for c in spreads}
    others = [c for c in table.value_columns if c != column and c not in spreads]
    own = [c for c in spreads if stems[c] == words(column)] or [
        c for c in spreads if c in after and all(stems[c] != words(other) for other in others)
    ]
    if not own and not any(words(other) & INDEX_WORDS for other in others):
        own = [c for c in spreads if not stems[c]]
    if not own:
        return None
    spread = table.numbers(own[0])
    if np.isnan(spread[~np.isnan(values)]).all():
        return None
    if words(own[0]) & {"cv", "log"}:
        return spread / 100 if "%" in own[0] else spread
    table.remarks.append(f"{quote(own[0])} is a standard error in the survey's own units")
    with np.errstate(all="ignore"):
        return spread / values
