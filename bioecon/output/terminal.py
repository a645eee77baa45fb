"""Laying out tables and notes as text that fits a terminal, with no digit cut off."""

import io
import math
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import pandas as pd

Spelling = Callable[[str], str]  # rewrites the Python arguments that a text names, as into flags
# A column as it is shown: its heading, the text of its cells, and whether any cell is a number.
Column = tuple[str, list[str], bool]
SCREEN_ROWS = 20  # rows of a long table that are shown unless all are asked for
_LONGEST_LABEL = 44  # longer text in a cell is wrapped
# Control characters other than the line feed, and those that change the direction of writing.
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")

# The sizes of the largest number in a column at which its format changes.
_FIXED_FROM = 1e-4  # numbers have no exponent from here...
_FIXED_BELOW = 1e15  # ...to here
_WHOLE_FROM = 1e4  # they have no decimals
_TINY = 1e-7  # below this, a narrow table gives them two significant figures
_NEGLIGIBLE = 1e-9  # relative to the largest in its column: a value this small may be shown as 0

# The significant figures, and the gap between columns, that are tried in turn to fit a table in.
_FITS = ((6, 2), (4, 2), (4, 1))
_SPLIT_FIT = (4, 2)  # for a table that fits in none of those ways
_UNLIMITED_WIDTH = 10_000  # for Rich, which must not squeeze columns that are already fitted


@dataclass(frozen=True)
class View:
    """A table arranged for reading. Its first `keys` columns repeat if it has to be split."""

    table: pd.DataFrame
    caption: str = ""
    keys: int = 1
    mixed: bool = False  # rows hold unlike quantities, so each cell has its own format

    def spelt(self, spell: Spelling) -> "View":
        """Return a copy with the Python arguments in its caption rewritten by `spell`."""
        return replace(self, caption=spell(self.caption))


def printable(text: object) -> str:
    """Return `text` with a replacement mark for each character that would steer a terminal."""
    return _CONTROL.sub("\N{REPLACEMENT CHARACTER}", str(text))


def number(value: float, digits: int = 6) -> str:
    """Return one number for a reader: thousands marked, about `digits` significant figures."""
    return _format_alike([value], digits)[0]


def _format_alike(values: Sequence[float], digits: int) -> list[str]:
    """Return the values in one format, which gives the largest about `digits` significant figures.

    They have an exponent if the largest is very large or very small. NaN is a blank.
    """
    finite = [value for value in values if math.isfinite(value)]
    largest = max((abs(value) for value in finite), default=0.0)
    has_exponent = largest != 0 and not _FIXED_FROM <= largest < _FIXED_BELOW
    if has_exponent:
        decimals = 1 if largest < _TINY and digits < 5 else digits - 2
        spec = f".{decimals}e"
    else:
        spec = f"z,.{_decimals_needed(finite, largest, digits)}f"  # z turns -0 into 0

    texts = []
    for value in values:
        if math.isnan(value):
            texts.append("")
        elif has_exponent and value == 0:
            texts.append("0")
        else:
            texts.append(format(value, spec))
    return texts


def _decimals_needed(values: Sequence[float], largest: float, digits: int) -> int:
    """Return the decimals that give `largest` its `digits`, less any that are 0 in every value."""
    if not 0 < largest < _WHOLE_FROM:
        return 0
    most = max(0, digits - 1 - math.floor(math.log10(largest)))
    for decimals in range(most):
        if all(round(value, decimals) == round(value, most) for value in values):
            return decimals
    return most


def _format_error(value: float) -> str:
    """Return an error to two significant figures, or as a whole number from 10 upwards."""
    if math.isnan(value):
        return ""
    return f"{value:.2g}" if value < 10 else f"{value:,.0f}"


def _format_column(values: Sequence[float], digits: int) -> list[str]:
    """Return the values in one format, except any that its decimals would all but round away.

    Such a value gets three significant figures of its own, unless it is negligible.
    """
    texts = _format_alike(values, digits)
    largest = max(map(abs, filter(math.isfinite, values)), default=0)
    too_small = 10 ** (2 - digits) * min(largest, 10**digits)
    for row, value in enumerate(values):
        if _NEGLIGIBLE * largest < abs(value) < too_small:
            texts[row] = number(value, 3)
    return texts


def _is_number(cell: object) -> bool:
    return isinstance(cell, Real) and not isinstance(cell, bool)


def cells(view: View, digits: int = 6) -> list[Column]:
    """Return each column of the view as text, with numbers to about `digits` significant figures.

    A column whose name ends in "error" gets fewer. A year gets no thousands mark: it is known by
    its column's name or, in a mixed view, by its row's label.
    """
    columns = []
    row_labels = [str(label) for label in view.table.iloc[:, 0]]
    for name, series in view.table.items():
        values = [math.nan if cell is None or cell is pd.NA else cell for cell in series]
        numbers = [float(cell) for cell in values if _is_number(cell)]
        if str(name).endswith("error"):
            formatted = [_format_error(value) for value in numbers]
        elif view.mixed:
            formatted = [number(value, digits) for value in numbers]
        else:
            formatted = _format_column(numbers, digits)

        unplaced = iter(formatted)
        texts = []
        for cell, row_label in zip(values, row_labels):
            if _is_number(cell):
                text = next(unplaced)
                quantity = row_label if view.mixed and name != "year" else str(name)
                if re.search(r"(\b|_)year$", quantity):
                    text = text.replace(",", "")
            else:
                text = printable(cell)
            texts.append(text)
        is_numeric = any(not math.isnan(value) for value in numbers)
        columns.append((printable(name), texts, is_numeric))
    return columns


def _column_width(column: Column) -> int:
    """Return the width that a column needs, if its heading wraps at spaces and underscores."""
    from rich.cells import cell_len

    heading, texts, _ = column
    heading_words = re.split("[_ ]", heading)
    body = min(max(map(cell_len, texts), default=0), _LONGEST_LABEL)
    return max(body, *map(cell_len, heading_words), 1)


def _table_width(columns: Sequence[Column], gap: int) -> int:
    return sum(_column_width(column) + gap for column in columns) - gap


def render(view: View, width: int) -> str:
    """Return the view as text, under any caption, fitted to lines of `width` characters.

    A table that is too wide is given fewer digits and is closed up. If that is not enough, it is
    split into blocks of columns.
    """
    blocks, gap = _fitted_blocks(view, width)
    text = "\n\n".join(_draw(block, gap) for block in blocks)
    return f"{paragraph(view.caption, width)}\n{text}" if view.caption else text


def _fitted_blocks(view: View, width: int) -> tuple[list[list[Column]], int]:
    """Return the view's columns in blocks that fit `width`, and the gap to leave between columns.

    Each block of a split table has the key columns and at least one other, however wide.
    """
    for digits, gap in _FITS:
        columns = cells(view, digits)
        if _table_width(columns, gap) <= width:
            return [columns], gap

    digits, gap = _SPLIT_FIT
    columns = cells(view, digits)
    keys = columns[: view.keys]
    blocks = [list(keys)]
    for column in columns[view.keys :]:
        is_too_wide = _table_width([*blocks[-1], column], gap) > width
        if is_too_wide and len(blocks[-1]) > len(keys):
            blocks.append(list(keys))
        blocks[-1].append(column)
    return blocks, gap


def _draw(columns: list[Column], gap: int) -> str:
    """Return the columns side by side, `gap` spaces apart, with a rule under their headings."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    # The box itself puts one space between columns.
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, gap - 1))
    for column in columns:
        heading, _, is_numeric = column
        width = _column_width(column)
        if len(heading) > width:
            heading = heading.replace("_", " ")  # so that it wraps between words
        table.add_column(
            Text(heading),
            justify="right" if is_numeric else "left",
            max_width=width,
            overflow="fold",
        )
    for row in zip(*(texts for _, texts, _ in columns)):
        table.add_row(*map(Text, row))
    buffer = io.StringIO()
    console = Console(file=buffer, width=_UNLIMITED_WIDTH, color_system=None, force_jupyter=False)
    console.print(table)
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())


def paragraph(text: str, width: int) -> str:
    """Return `text` made printable, with each of its lines wrapped at spaces to `width`."""
    return "\n".join(
        textwrap.fill(line, width, break_on_hyphens=False, break_long_words=False)
        for line in printable(text).splitlines()
    )


def thinned(table: pd.DataFrame, most: int = 40) -> pd.DataFrame:
    """Return a table of over `most` rows cut to its first rows, its last, and a regular sample.

    The sample takes up to half of `most`, at a round step such as 2, 5, 10 or 20.
    """
    length = len(table)
    if length <= most:
        return table
    round_steps = (size * 10**power for power in range(7) for size in (1, 2, 5))
    step = next(step for step in round_steps if length / step <= most / 2)
    first_rows = range(most // 4)
    last_rows = range(length - 1 - most // 20, length)
    sample = range(0, length, step)
    return table.iloc[sorted({*first_rows, *sample, *last_rows})]


def significant(table: pd.DataFrame, digits: int = 3) -> pd.DataFrame:
    """Return a table of uncertain figures with its floats rounded to `digits` significant figures.

    Years are not rounded: they are in the columns and the rows whose names end in "year".
    """

    def rounded(value: float) -> float:
        return float(f"{value:.{digits}g}")

    columns = [name for name in table.select_dtypes("float") if not str(name).endswith("year")]
    shown = table.assign(**{name: table[name].map(rounded) for name in columns})
    is_year_row = table.iloc[:, 0].astype(str).str.endswith("year")
    return shown.mask(is_year_row, table, axis=0)


def selected(table: pd.DataFrame, most: int = 40, what: str = "years") -> View:
    """Return a view of the `thinned` table, with a caption if any rows, called `what`, are cut."""
    shown = thinned(table, most)
    if len(shown) < len(table):
        return View(shown, f"Selected {what}; `.table` gives all.")
    return View(shown)
