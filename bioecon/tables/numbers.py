"""Reading the number or the year in a cell, in the many ways that people write them."""

import math
import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

Cell = str | float  # a blank cell is ""

# A number in this range may be taken for a calendar year, though no heading says that it is one.
FIRST_YEAR = 1000
LAST_YEAR = 2500
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]

# Flags under which a 0 stands for a value that is withheld or unknown.
WITHHELD = {"c", "C", "Q", "L", "M", "O", ".", "...", "\u2026"}
UNCOMPUTED = "#UNCOMPUTED"  # is put in a workbook's cell whose formula has no stored value
FORMULA_ERROR = re.compile(r"#(DIV/0|REF|VALUE|NUM|NULL|SPILL|CALC|ERROR)!|#NAME\?|#UNCOMPUTED")

# Ways to write a missing value, in lower case.
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "nd", "n.d.", "<na>", "\\n"}
_MISSING |= {"-", "--", ".", "..", "...", "?", "\u2013", "\u2014", "\u2026", ":"}

# Like 1 234,5 or 1'234.5.
_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}([ '\u2019]\d{3})+([.,]\d+)?")
# Like 1,234 or 1.234, whose mark may be for thousands or for decimals.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# The form of a number for each decimal mark. The other mark may group its thousands.
_NUMBER_FORMS = {
    ".": re.compile(r"[+-]?(\d+\.?\d*|\.\d+|[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?)([eE][+-]?\d+)?"),
    ",": re.compile(r"[+-]?(\d+,?\d*|,\d+|[1-9]\d{0,2}(\.\d{3})+(,\d*)?)([eE][+-]?\d+)?"),
}
_CURRENCY = r"[A-Z]{0,3}[$\u20ac\u00a3\u00a5]|USD|EUR|GBP|CAD|AUD|NZD|NOK|DKK|SEK|ISK|JPY|kr\.?"
# A flag comments on a number, as F marks an estimate. K, M, B, T, G and their lower-case forms are
# not flags: they may be multipliers or units.
_FLAG = r"\*+|[AC-FILN-SUXZac-finpr-suxz]|[ep][epu]"
# Digits with any currency or percent sign, and any flag: $1,200, 15%, 120 (e), 120 F or 120F.
_MARKED_NUMBER = re.compile(
    rf"(?P<sign>-?)(?:(?P<before>{_CURRENCY}) ?)?(?P<digits>[-+]?[.,]?\d(?:[\d.,' \u2019]*\d)?)"
    rf"(?: ?(?P<after>%|{_CURRENCY}))?"
    rf"(?: ?\((?P<in>{_FLAG})\)| (?P<spaced>{_FLAG})|(?P<joined>[FP]))?"
)

# Like 1967-68 or 1967/1968.
_SEASON = re.compile(r"(\d{4}) ?[-/\u2013\u2014] ?(\d{4}|\d{1,2})")
# In each of the patterns below, the first group that takes part in a match is the year.
# Like 1967-03.
YEAR_MONTH = re.compile(r"(\d{4})[-/](0?[1-9]|1[012])")
# Like 1967-03-21, with or without a time, or 21/03/1967.
_DATE = re.compile(r"(\d{4})[-/]\d\d?[-/]\d\d?([ T][\d:.]+Z?)?|\d\d?[-/.]\d\d?[-/.](\d{4})")
# Like 1967Q2, 1967 H1, Mar 1967 or 03/1967. A period is a quarter, a half or a month.
_PERIOD = rf"(?:[QT][1-4]|[HS][12]|M\d\d?|(?:{'|'.join(MONTHS)})[a-z]*\.?)"
_YEAR_AND_PERIOD = re.compile(
    rf"(\d{{4}})[-/ .]?{_PERIOD}|(?:{_PERIOD}[-/ ]?|(?:0?\d|1[012])[-/])(\d{{4}})", re.I
)
# Like [1967], X1967, FY 1967, 1967* or 1967 (est.).
_MARKED_YEAR = re.compile(
    r"[\[(]?(?:X|Y|YR|FY|CY)?[ _]?(\d{4})[\])]?(?: ?(?:\*+|\(\w{1,6}\.?\)|\[\w+\]|[a-zP]))?"
)

_CACHED_CELLS = 2**14  # the steps of the reader ask about the same cells many times


class NumberParts(NamedTuple):
    """The parts of text like $1,200, 15% or 120 F."""

    digits: str  # with their sign, and any marks for thousands and decimals
    mark: str = ""  # a currency or a percent sign
    flag: str = ""


@lru_cache(maxsize=_CACHED_CELLS)
def number_parts(text: str) -> NumberParts:
    """Split `text` into its digits, mark and flag. Text of another form is all put in `digits`.

    A minus sign or an en dash becomes a hyphen, and a spreadsheet's leading apostrophe is dropped.
    """
    text = text.replace("\u2212", "-").replace("\u2013", "-").removeprefix("'")
    match = _MARKED_NUMBER.fullmatch(text)
    if not match:
        return NumberParts(text)
    mark = match["before"] or match["after"] or ""
    flag = match["in"] or match["spaced"] or match["joined"] or ""
    return NumberParts(match["sign"] + match["digits"], mark, flag)


def _bare_digits(text: str) -> str:
    """Return `text` without its mark, its flag, or spaces and apostrophes between thousands."""
    digits = number_parts(text).digits
    if _SPACED_THOUSANDS.fullmatch(digits):
        return re.sub("[ '\u2019]", "", digits)
    return digits


def is_missing(cell: Cell) -> bool:
    """Return whether the cell is blank, a sign like NA, or a zero that is flagged as withheld."""
    if not isinstance(cell, str):
        return False
    digits, _, flag = number_parts(cell)
    is_flagged_gap = cell[:2] == ": "  # Eurostat's sign for no value, and then a flag
    is_withheld = digits == "0" and flag in WITHHELD
    return cell.casefold() in _MISSING or is_flagged_gap or is_withheld


@lru_cache(maxsize=_CACHED_CELLS)
def looks_numeric(cell: Cell) -> bool:
    """Return whether the cell is a number, with either a decimal point or a decimal comma."""
    if not isinstance(cell, str):
        return True
    return any(form.fullmatch(_bare_digits(cell)) for form in _NUMBER_FORMS.values())


def to_number(cell: Cell, decimal: str) -> float | None:
    """Return the cell's value, given the `decimal` mark. 20% is 0.2.

    The result is NaN if the value is missing, and None if the cell is not a finite number.
    """
    if is_missing(cell):
        return math.nan
    if isinstance(cell, str):
        digits = _bare_digits(cell)
        if not _NUMBER_FORMS[decimal].fullmatch(digits):
            return None
        thousands = "," if decimal == "." else "."
        value = float(digits.replace(thousands, "").replace(",", "."))
        if number_parts(cell).mark == "%":
            value /= 100
    else:
        value = cell
    return value if math.isfinite(value) else None


def is_ambiguous(cell: Cell) -> bool:
    """Return whether the cell is like 1,234, which may be 1234 or a little over 1."""
    return isinstance(cell, str) and _AMBIGUOUS.fullmatch(number_parts(cell).digits) is not None


def decimal_marks(cells: Iterable[Cell]) -> set[str]:
    """Return the decimal marks that the cells prove, by having only one reading."""
    marks = set()
    texts = [number_parts(cell).digits for cell in cells if isinstance(cell, str)]
    for text in texts:
        if ("," in text or "." in text) and not is_ambiguous(text):
            readings = [
                mark for mark, form in _NUMBER_FORMS.items() if form.fullmatch(_bare_digits(text))
            ]
            if len(readings) == 1:
                marks.add(readings[0])
            elif readings:  # as in 1 234,567, where spaces already group the thousands
                marks.add("," if "," in text else ".")
    return marks


def thousands_mark(cells: list[Cell]) -> str | None:
    """Return the thousands mark of a column that has numbers like both 950 and 1,200, else None.

    If 1,200 were a decimal fraction, the two would be written alike: both with trailing zeros
    (950,000 and 1,200), or both without (950 and 1,2).
    """
    texts = [number_parts(cell).digits for cell in cells if isinstance(cell, str)]
    ending_in_zero = [text for text in texts if is_ambiguous(text) and text.endswith("0")]
    if ending_in_zero and any(re.fullmatch(r"[1-9]\d{0,2}", text) for text in texts):
        return ambiguous_mark(ending_in_zero[0])
    return None


def ambiguous_mark(digits: str) -> str:
    """Return the point or comma in `digits` like 1,234, which stands before the last three."""
    return digits[-4]


def is_season(text: str) -> bool:
    """Return whether `text` names a year and the next, like 1967-68."""
    season = _SEASON.fullmatch(text)
    return season is not None and str(int(season[1]) + 1).endswith(season[2])


def is_date(cell: Cell) -> bool:
    return isinstance(cell, str) and _DATE.fullmatch(cell) is not None


@lru_cache(maxsize=_CACHED_CELLS)
def year_of(cell: Cell) -> int | None:
    """Return the year in 1967, [1967], 1967.5, 1967-68, 1967Q2 or a date; None for anything else.

    Years may be counted from 0, so any whole number below 10,000 is one.
    """
    if not isinstance(cell, str):
        return math.floor(cell) if 0 <= cell < 10_000 else None
    cell = cell.removeprefix("'")
    if grouped := re.fullmatch(r"([12])[, ](\d{3})([.,]0+)?", cell):  # like 1,967
        return int(grouped[1] + grouped[2])
    if plain := re.fullmatch(r"(\d{4})([.,]\d*)?|(\d{1,3})([.,]00?)?", cell):
        return int(plain[1] or plain[3])
    if is_season(cell):
        return int(cell[:4])
    for form in (YEAR_MONTH, _DATE, _YEAR_AND_PERIOD, _MARKED_YEAR):
        if match := form.fullmatch(cell):
            return int(next(group for group in match.groups() if group))
    return None


def is_four_digit_year(cell: Cell) -> bool:
    return (year_of(cell) or 0) >= FIRST_YEAR


def is_calendar_year(cell: Cell) -> bool:
    """Return whether the cell holds a year from FIRST_YEAR to LAST_YEAR."""
    return FIRST_YEAR <= (year_of(cell) or 0) <= LAST_YEAR


def is_number_or_year(cell: Cell) -> bool:
    return looks_numeric(cell) or year_of(cell) is not None


def text_of(cell: Cell) -> str:
    """Return the cell as a label, in which 2.0 is written 2."""
    if isinstance(cell, str):
        return re.sub(r"^(-?\d+)[.,]00?$", r"\1", cell)
    return f"{cell:.12g}"
