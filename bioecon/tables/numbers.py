"""Numbers and years as people write them."""

import math
import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

Cell = str | float

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "nd", "n.d.", "<na>", "\\n"}
_MISSING |= {"-", "--", ".", "..", "...", "?", "\u2013", "\u2014", "\u2026", ":"}
_SPACED = re.compile(r"[+-]?\d{1,3}([ '\u2019]\d{3})+([.,]\d+)?")
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_FORMS = {
    ".": re.compile(r"[+-]?(\d+\.?\d*|\.\d+|[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?)([eE][+-]?\d+)?"),
    ",": re.compile(r"[+-]?(\d+,?\d*|,\d+|[1-9]\d{0,2}(\.\d{3})+(,\d*)?)([eE][+-]?\d+)?"),
}
_SEASON = re.compile(r"(\d{4}) ?[-/\u2013\u2014] ?(\d{4}|\d{1,2})")
_DATE = re.compile(r"(\d{4})[-/]\d\d?[-/]\d\d?([ T][\d:.]+Z?)?|\d\d?[-/.]\d\d?[-/.](\d{4})")


MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_PERIOD = rf"(?:[QT][1-4]|[HS][12]|M\d\d?|(?:{'|'.join(MONTHS)})[a-z]*\.?)"
_WITHIN_YEAR = re.compile(
    rf"(\d{{4}})[-/ .]?{_PERIOD}|(?:{_PERIOD}[-/ ]?|(?:0?\d|1[012])[-/])(\d{{4}})", re.I
)
YEAR_MONTH = re.compile(r"(\d{4})[-/](0?[1-9]|1[012])")
_DECORATED = re.compile(
    r"[\[(]?(?:X|Y|YR|FY|CY)?[ _]?(\d{4})[\])]?(?: ?(?:\*+|\(\w{1,6}\.?\)|\[\w+\]|[a-zP]))?"
)
_MONEY = r"[A-Z]{0,3}[$\u20ac\u00a3\u00a5]|USD|EUR|GBP|CAD|AUD|NZD|NOK|DKK|SEK|ISK|JPY|kr\.?"
# K, M, B, T, G and their pairs are left out: they may be multipliers or units.
_FLAG = r"\*+|[AC-FILN-SUXZac-finpr-suxz]|[ep][epu]"
_DRESSED = re.compile(
    rf"(?P<sign>-?)(?:(?P<before>{_MONEY}) ?)?(?P<digits>[-+]?[.,]?\d(?:[\d.,' \u2019]*\d)?)"
    rf"(?: ?(?P<after>%|{_MONEY}))?(?: ?\((?P<in>{_FLAG})\)| (?P<spaced>{_FLAG})|(?P<joined>[FP]))?"
)
WITHHELD = {"c", "C", "Q", "L", "M", "O", ".", "...", "\u2026"}  # flags under which 0 is no zero
FORMULA_ERROR = re.compile(r"#(DIV/0|REF|VALUE|NUM|NULL|SPILL|CALC|ERROR)!|#NAME\?|#UNCOMPUTED")


class Written(NamedTuple):
    """The parts of text like $1,200, 15% or 120 F."""

    digits: str
    mark: str = ""  # a currency or a percent sign
    flag: str = ""


@lru_cache(maxsize=2**14)
def written(text: str) -> Written:
    text = text.replace("\u2212", "-").replace("\u2013", "-").removeprefix("'")
    if not (parts := _DRESSED.fullmatch(text)):
        return Written(text)
    flag = parts["in"] or parts["spaced"] or parts["joined"]
    return Written(
        parts["sign"] + parts["digits"], parts["before"] or parts["after"] or "", flag or ""
    )


def _bare(text: str) -> str:
    digits = written(text).digits
    return re.sub("[ '\u2019]", "", digits) if _SPACED.fullmatch(digits) else digits


def is_missing(cell: Cell) -> bool:
    if not isinstance(cell, str):
        return False
    digits, _, flag = written(cell)
    return cell.casefold() in _MISSING or cell[:2] == ": " or (digits == "0" and flag in WITHHELD)


@lru_cache(maxsize=2**14)
def looks_numeric(cell: Cell) -> bool:
    return not isinstance(cell, str) or any(form.fullmatch(_bare(cell)) for form in _FORMS.values())


def to_number(cell: Cell, decimal: str) -> float | None:
    """The cell's value given the decimal mark: NaN if it is missing, None if it is no number."""
    if is_missing(cell):
        return math.nan
    if isinstance(cell, str):
        text = _bare(cell)
        per = 100 if written(cell).mark == "%" else 1
        if not _FORMS[decimal].fullmatch(text):
            return None
        cell = float(text.replace("," if decimal == "." else ".", "").replace(",", ".")) / per
    return cell if math.isfinite(cell) else None


def reads_two_ways(cell: Cell) -> bool:
    """Whether the cell is like 1,234: a thousand and more, or one and a bit."""
    return isinstance(cell, str) and _EITHER_WAY.fullmatch(written(cell).digits) is not None


def decimal_marks(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks that cells prove, by having only one reading."""
    marks = set()
    texts = [written(cell).digits for cell in cells if isinstance(cell, str)]
    for cell in texts:
        if ("," in cell or "." in cell) and not reads_two_ways(cell):
            readings = [mark for mark, form in _FORMS.items() if form.fullmatch(_bare(cell))]
            if len(readings) == 1:
                marks.add(readings[0])
            elif readings:  # as in 1 234,567, where spaces already group the thousands
                marks.add("," if "," in cell else ".")
    return marks


def grouping_mark(cells: list[Cell]) -> str | None:
    """The thousands mark of a column that has both 950 and 1,200.

    As decimals these would be written alike: 950,000 and 1,200, or 950 and 1,2.
    """
    texts = [written(cell).digits for cell in cells if isinstance(cell, str)]
    padded = [cell for cell in texts if reads_two_ways(cell) and cell.endswith("0")]
    if padded and any(re.fullmatch(r"[1-9]\d{0,2}", cell) for cell in texts):
        return padded[0][-4]
    return None


def is_season(text: str) -> bool:
    season = _SEASON.fullmatch(text)
    return season is not None and str(int(season[1]) + 1).endswith(season[2])


def is_date(cell: Cell) -> bool:
    return isinstance(cell, str) and _DATE.fullmatch(cell) is not None


@lru_cache(maxsize=2**14)
def year_of(cell: Cell) -> int | None:
    """The year in 1967, [1967], 1967.5, 1967-68, 1967Q2 or a date; None for anything else."""
    if not isinstance(cell, str):
        return math.floor(cell) if 0 <= cell < 10_000 else None
    cell = cell.removeprefix("'")
    if grouped := re.fullmatch(r"([12])[, ](\d{3})([.,]0+)?", cell):
        return int(grouped[1] + grouped[2])
    if plain := re.fullmatch(r"(\d{4})([.,]\d*)?|(\d{1,3})([.,]00?)?", cell):
        return int(plain[1] or plain[3])
    if is_season(cell):
        return int(cell[:4])
    for form in (YEAR_MONTH, _DATE, _WITHIN_YEAR, _DECORATED):
        if found := form.fullmatch(cell):
            return int(next(part for part in found.groups() if part))
    return None


def text_of(cell: Cell) -> str:
    """As a label, in which 2.0 is 2."""
    return re.sub(r"^(-?\d+)[.,]00?$", r"\1", cell) if isinstance(cell, str) else f"{cell:.12g}"


def is_calendar_year(cell: Cell) -> bool:
    return 1000 <= (year_of(cell) or 0) <= 2500
