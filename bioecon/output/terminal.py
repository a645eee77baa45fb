"""Tables and notes as text that fits a terminal, with no digit cut off."""

import io
import math
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import pandas as pd

Spelling = Callable[[str], str]  # rewrites the Python arguments that a text names
SCREEN = 20  # rows of a long table that are shown unless all are asked for
LONGEST_LABEL = 44  # longer text in a cell is wrapped
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


@dataclass(frozen=True)
class View:
    """A table arranged for reading. Its first `keys` columns repeat if it has to be split."""

    table: pd.DataFrame
    caption: str = ""
    keys: int = 1
    mixed: bool = False  # rows hold unlike quantities, so each cell has its own format

    def spelt(self, spell: Spelling) -> "View":
        return replace(self, caption=spell(self.caption))


def printable(text: object) -> str:
    """`text` without the characters that would steer a terminal."""
    return _CONTROL.sub("\N{REPLACEMENT CHARACTER}", str(text))


def number(value: float, digits: int = 6) -> str:
    """One number for a reader: thousands marked, about `digits` significant figures."""
    return _numbers([value], digits)[0]


def _numbers(values: Sequence[float], digits: int) -> list[str]:
    """Numbers with a common count of decimals."""
    largest = max((abs(v) for v in values if math.isfinite(v)), default=0.0)
    if largest and not 1e-4 <= largest < 1e15:
        spec = f".{1 if largest < 1e-7 and digits < 5 else digits - 2}e"
    else:
        most = 0 if not 0 < largest < 1e4 else max(0, digits - 1 - math.floor(math.log10(largest)))
        needed = (
            places
            for places in range(most)
            if all(round(v, places) == round(v, most) for v in values if math.isfinite(v))
        )
        spec = f"z,.{next(needed, most)}f"
    return [
        "" if math.isnan(v) else "0" if v == 0 and "e" in spec else format(v, spec) for v in values
    ]


def _is_number(cell: object) -> bool:
    return isinstance(cell, Real) and not isinstance(cell, bool)


def cells(view: View, digits: int = 6) -> list[tuple[str, list[str], bool]]:
    """Each column as (heading, text of its cells, whether it holds numbers)."""
    columns = []
    first = [str(label) for label in view.table.iloc[:, 0]]
    for name, column in view.table.items():
        values = [math.nan if cell is None or cell is pd.NA else cell for cell in column]
        numeric = [float(cell) for cell in values if _is_number(cell)]
        if str(name).endswith("error"):
            shown = [
                "" if math.isnan(v) else f"{v:.2g}" if v < 10 else f"{v:,.0f}" for v in numeric
            ]
        elif view.mixed:
            shown = [number(v, digits) for v in numeric]
        else:  # a value that the column's decimals would round away keeps its own
            shown = _numbers(numeric, digits)
            largest = max(map(abs, filter(math.isfinite, numeric)), default=0)
            shown = [
                number(v, 3)
                if 1e-9 * largest < abs(v) < 10 ** (2 - digits) * min(largest, 10**digits)
                else text
                for v, text in zip(numeric, shown)
            ]
        remaining = iter(shown)
        texts = [next(remaining) if _is_number(cell) else printable(cell) for cell in values]
        for row, label in enumerate(first):
            if _is_number(values[row]) and re.search(
                r"(\b|_)year$", f"{label}" if view.mixed and name != "year" else str(name)
            ):
                texts[row] = texts[row].replace(",", "")
        columns.append((printable(name), texts, any(not math.isnan(v) for v in numeric)))
    return columns


def _width(heading: str, texts: list[str]) -> int:
    from rich.cells import cell_len

    words = re.split("[_ ]", heading)
    body = min(max(map(cell_len, texts), default=0), LONGEST_LABEL)
    return max(body, *map(cell_len, words), 1)


def render(view: View, width: int) -> str:
    """The table, closed up or else split into blocks of columns when it is too wide."""
    for digits, gap in ((6, 2), (4, 2), (4, 1)):
        columns = cells(view, digits)
        if sum(_width(name, texts) + gap for name, texts, _ in columns) - gap <= width:
            blocks = [columns]
            break
    else:
        gap = 2
        columns = cells(view, 4)
        keys = columns[: view.keys]
        blocks = [list(keys)]
        for column in columns[view.keys :]:
            used = sum(_width(name, texts) + gap for name, texts, _ in [*blocks[-1], column])
            if used - gap > width and len(blocks[-1]) > len(keys):
                blocks.append(list(keys))
            blocks[-1].append(column)
    text = "\n\n".join(_draw(block, gap) for block in blocks)
    return f"{paragraph(view.caption, width)}\n{text}" if view.caption else text


def _draw(columns: list[tuple[str, list[str], bool]], gap: int) -> str:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, gap - 1))
    for name, texts, numeric in columns:
        room = _width(name, texts)
        heading = name if len(name) <= room else name.replace("_", " ")
        table.add_column(
            Text(heading), justify="right" if numeric else "left", max_width=room, overflow="fold"
        )
    for row in zip(*(texts for _, texts, _ in columns)):
        table.add_row(*map(Text, row))
    buffer = io.StringIO()
    Console(file=buffer, width=10_000, color_system=None, force_jupyter=False).print(table)
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())


def paragraph(text: str, width: int) -> str:
    return "\n".join(
        textwrap.fill(line, width, break_on_hyphens=False, break_long_words=False)
        for line in printable(text).splitlines()
    )


def thinned(table: pd.DataFrame, most: int = 40) -> pd.DataFrame:
    """A long table cut to its first rows, its last, and a regular sample between."""
    if len(table) <= most:
        return table
    steps = (size * 10**power for power in range(7) for size in (1, 2, 5))
    step = next(step for step in steps if len(table) / step <= most / 2)
    ends = {*range(most // 4), *range(len(table) - 1 - most // 20, len(table))}
    return table.iloc[sorted(ends.union(range(0, len(table), step)))]


def significant(table: pd.DataFrame, digits: int = 3) -> pd.DataFrame:
    """For figures that are uncertain. Years stay whole."""

    def cut(value: float) -> float:
        return float(f"{value:.{digits}g}")

    columns = [name for name in table.select_dtypes("float") if not str(name).endswith("year")]
    shown = table.assign(**{name: table[name].map(cut) for name in columns})
    return shown.mask(table.iloc[:, 0].astype(str).str.endswith("year"), table, axis=0)


def selected(table: pd.DataFrame, most: int = 40, what: str = "years") -> View:
    shown = thinned(table, most)
    return View(shown, f"Selected {what}; `.table` gives all." * (len(shown) < len(table)))
