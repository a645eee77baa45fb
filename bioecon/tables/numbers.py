"""Numbers and years as people write them."""

import math
import re
from collections.abc import Iterable
from functools import lru_cache

Cell = str | float

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "nd", "n.d.", "<na>", "\\n"}
_MISSING |= {"-", "--", ".", "..", "...", "?", "\u2013", "\u2014", "\u2026"}
_SPACED = re.compile(r"[+-]?\d{1,3}([ '\u2019]\d{3})+([.,]\d+)?")
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_FORMS = {
    ".": re.compile(r"[+-]?(\d+\.?\d*|\.\d+|[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?)([eE][+-]?\d+)?"),
    ",": re.compile(r"[+-]?(\d+,?\d*|,\d+|[1-9]\d{0,2}(\.\d{3})+(,\d*)?)([eE][+-]?\d+)?"),
}
_SEASON = re.compile(r"(\d{4}) ?[-/\u2013\u2014] ?(\d{4}|\d{1,2})")
_DATE = re.compile(r"(\d{4})[-/]\d\d?[-/]\d\d?([ T][\d:.]+Z?)?|\d\d?[-/.]\d\d?[-/.](\d{4})")


def _bare(text: str) -> str:
    text = text.replace("\u2212", "-").replace("\u2013", "-").removeprefix("'")
    return re.sub("[ '\u2019]", "", text) if _SPACED.fullmatch(text) else text


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in _MISSING


@lru_cache(maxsize=2**14)
def looks_numeric(cell: Cell) -> bool:
    return not isinstance(cell, str) or any(form.fullmatch(_bare(cell)) for form in _FORMS.values())


def to_number(cell: Cell, decimal: str) -> float | None:
    """The cell's value given the decimal mark: NaN if it is missing, None if it is no number."""
    if is_missing(cell):
        return math.nan
    if isinstance(cell, str):
        text = _bare(cell)
        if not _FORMS[decimal].fullmatch(text):
            return None
        cell = float(text.replace("," if decimal == "." else ".", "").replace(",", "."))
    return cell if math.isfinite(cell) else None


def reads_two_ways(cell: Cell) -> bool:
    """Whether the cell is like 1,234: a thousand and more, or one and a bit."""
    if not isinstance(cell, str):
        return False
    return _EITHER_WAY.fullmatch(cell.replace("\u2212", "-").removeprefix("'")) is not None


def decimal_marks(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks that cells prove, by having only one reading."""
    marks = set()
    texts = [cell for cell in cells if isinstance(cell, str)]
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
    texts = [cell for cell in cells if isinstance(cell, str)]
    padded = [cell for cell in texts if reads_two_ways(cell) and cell.endswith("0")]
    if padded and any(re.fullmatch(r"[1-9]\d{0,2}", cell) for cell in texts):
        return padded[0][-4]
    return None


@lru_cache(maxsize=2**14)
def year_of(cell: Cell) -> int | None:
    """The year in 1967, 1967.5, the season 1967-68 or a date; None for anything else."""
    if not isinstance(cell, str):
        return math.floor(cell) if 0 <= cell < 10_000 else None
    cell = cell.removeprefix("'")
    if grouped := re.fullmatch(r"([12])[, ](\d{3})([.,]0+)?", cell):
        return int(grouped[1] + grouped[2])
    if plain := re.fullmatch(r"(\d{4})([.,]\d*)?|(\d{1,3})([.,]00?)?", cell):
        return int(plain[1] or plain[3])
    if season := _SEASON.fullmatch(cell):
        return int(season[1]) if str(int(season[1]) + 1).endswith(season[2]) else None
    if date := _DATE.fullmatch(cell):
        return int(date[1] or date[3])
    return None
