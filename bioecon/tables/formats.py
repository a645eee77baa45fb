"""Reading the input files of assessment programs: Stock Synthesis, and the Lowestoft format.

These have blocks of numbers with no column headings. Each becomes a grid with headings, which is
then read like any other table.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from bioecon.errors import InputError
from bioecon.tables.grid import Grid, grid_of
from bioecon.tables.numbers import FIRST_YEAR, LAST_YEAR

# The comment that Stock Synthesis writes above a block. Its groups are the word for the fleet, and
# that for the values.
_BLOCK_HEADING = re.compile(
    r"(?:yr|year)\W+(?:seas|month)\w*\W+(fleet|flt|index)\W+(catch|obs)", re.I
)
_BLOCK_COLUMNS = {
    "catch": ["year", "seas", "fleet", "catch", "catch_se"],
    "index": ["year", "month", "fleet", "obs", "se_log"],
}
_END_OF_BLOCK = "-9999"

# What a Lowestoft file holds if it is not catches, by the code for its kind of data.
_OTHER_KINDS = {
    3: "weights in the catch",
    4: "weights in the stock",
    5: "natural mortality",
    6: "maturity",
    7: "the share of fishing before spawning",
    8: "the share of natural mortality before spawning",
}
_CODE_BOUND = 20  # the codes for the sex and the kind of data are below this
# The code for the form of a Lowestoft file's data, and the two forms that can hold catches.
_FORMS = range(1, 6)
_BY_AGE = 1  # a row for each year, with a number for each age
_BY_YEAR = 5  # one number for each year
_FLEET_OFFSET = 100  # a file of tuning fleets states their number plus this
_FLEET_HEADING_LINES = 4
_LONGEST_SPAN = 2000  # years or ages


class Line(NamedTuple):
    """A line of a Lowestoft file."""

    row: int  # its number in the file
    numbers: list[float]  # with which it begins


def stock_synthesis_blocks(text: str) -> dict[str, Grid]:
    """Return the "catch" and "index" blocks of a Stock Synthesis data file, if it has them.

    A block runs from its heading to a row that begins with -9999. Only the first of each kind is
    kept: a later block with the heading of an index holds discards.
    """
    blocks: dict[str, Grid] = {}
    if _END_OF_BLOCK not in text:
        return blocks
    kind = ""  # of the block that is being read; blank between blocks
    rows: list[tuple[int, list[str]]] = []
    for row, line in enumerate(text.split("\n"), 1):
        data, _, comment = line.partition("#")
        cells = data.split()
        if not kind:
            heading = _BLOCK_HEADING.search(comment.replace("_", " "))
            if heading:
                fleet_word, value_word = heading.groups()
                kind = "catch" if value_word.lower() == "catch" else "index"
                columns = [fleet_word if name == "fleet" else name for name in _BLOCK_COLUMNS[kind]]
                rows = [(row, columns)]
        elif cells and cells[0] == _END_OF_BLOCK:
            blocks.setdefault(kind, grid_of(rows, " "))
            kind = ""
        else:
            rows.append((row, cells))
    return blocks


def lowestoft(text: str) -> Grid | None:
    """Return the grid of a Lowestoft (CEFAS) file of landings, catch at age or tuning fleets.

    The format is recognised by the numbers in the lines after the title. The result is None for
    any other file.
    """
    lines = list(_lines_of(text))
    if len(lines) < 6:  # a title, four lines of headings, and some data
        return None
    if _begins_tuning_fleets(lines):
        return _tuning_fleets(text.split("\n"), lines)
    if _begins_yearly_data(lines):
        return _lowestoft_catches(lines)
    return None


def _lines_of(text: str) -> Iterator[Line]:
    """Yield the title, and then every line that is not blank. Words after numbers are comments."""
    for row, line in enumerate(text.split("\n"), 1):
        numbers = []
        for word in re.findall(r"[^\s,;]+", line):
            if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", word):
                break
            numbers.append(float(word))
        if line.strip() or row == 1:
            yield Line(row, numbers)


def _begins_tuning_fleets(lines: list[Line]) -> bool:
    """Return whether the title is followed by a count of fleets, a name and a span of years."""
    count = lines[1].numbers
    counts_fleets = len(count) == 1 and _FLEET_OFFSET < count[0] < 2 * _FLEET_OFFSET
    return counts_fleets and _is_span_of_years(lines[3].numbers)


def _begins_yearly_data(lines: list[Line]) -> bool:
    """Return whether the title is followed by two codes, the years, the ages and the form."""
    codes, years, ages, form = (line.numbers for line in lines[1:5])
    if len(codes) != 2 or len(ages) != 2 or len(form) != 1:
        return False
    return max(codes) < _CODE_BOUND and _is_span_of_years(years) and form[0] in _FORMS


def _is_span_of_years(numbers: list[float]) -> bool:
    is_pair = len(numbers) == 2 and all(number.is_integer() for number in numbers)
    return is_pair and FIRST_YEAR <= numbers[0] <= numbers[1] <= LAST_YEAR


def _span(line: Line) -> range:
    """Return the years or ages, from a line that gives the first and the last."""
    ends = line.numbers
    if len(ends) != 2 or not 0 <= ends[1] - ends[0] < _LONGEST_SPAN:
        raise InputError(
            f"row {line.row}: a Lowestoft file gives its first and last year or age here. "
            "Correct it."
        )
    return range(int(ends[0]), int(ends[1]) + 1)


def _yearly_lines(lines: list[Line], years: range, width: int, after: int) -> list[Line]:
    """Return the lines cut to `width` numbers. There must be one line for each of the `years`.

    `after` is the number of the row above them, for the message.
    """
    if len(lines) != len(years):
        raise InputError(
            f"this Lowestoft file covers {years[0]}-{years[-1]}, so needs {len(years)} rows after "
            f"row {after}, and has {len(lines)}. Correct the years, or the rows."
        )
    for row, numbers in lines:
        if len(numbers) < width:
            raise InputError(
                f"row {row} of this Lowestoft file has {len(numbers)} numbers where {width} are "
                "needed. Add the rest."
            )
    return [Line(row, numbers[:width]) for row, numbers in lines]


def _lowestoft_catches(lines: list[Line]) -> Grid:
    """Return a grid with the years, and either the landings or a column for each age.

    After the title come lines for the sex and the kind of data, the years, the ages, and the form.
    """
    codes_line, years_line, ages_line, form_line = lines[1:5]
    kind = int(codes_line.numbers[1])
    years = _span(years_line)
    form = form_line.numbers[0]
    if kind in _OTHER_KINDS or form not in (_BY_AGE, _BY_YEAR):
        content = _OTHER_KINDS.get(kind, "the same values for every year")
        raise InputError(
            f"this Lowestoft file holds {content}, and no catches. Give the file of landings."
        )
    headings = [str(age) for age in _span(ages_line)] if form == _BY_AGE else ["landings"]
    data = [line for line in lines[5:] if line.numbers]
    data = _yearly_lines(data, years, len(headings), form_line.row)
    rows: list[tuple[int, list[object]]] = [(form_line.row, ["year", *headings])]
    for year, line in zip(years, data):
        rows.append((line.row, [year, *line.numbers]))
    return grid_of(rows)


def _tuning_fleets(texts: list[str], lines: list[Line]) -> Grid:
    """Return a long table of surveys, one for each fleet. `texts` are the file's lines as written.

    A fleet's index is its catch of all ages over its effort, taken in the middle of its season.
    It has a line for its name; its years; its sex, its effort code and the start and end of its
    season; and its ages. Then it has a line for each year, with the effort and the catch at each
    age. A negative number is a missing one.
    """
    rows: list[tuple[int, list[object]]] = [(1, ["series", "year", "timing", "index"])]
    fleet_count = int(lines[1].numbers[0]) - _FLEET_OFFSET
    unread = lines[2:]
    for _ in range(fleet_count):
        if len(unread) <= _FLEET_HEADING_LINES or len(unread[2].numbers) != 4:
            place = unread[0] if unread else lines[-1]
            raise InputError(
                f"row {place.row}: this Lowestoft file lacks a fleet's name, years, season or "
                "ages. Add them, or correct the number of fleets in row 2."
            )
        name_line, years_line, season_line, ages_line = unread[:_FLEET_HEADING_LINES]
        name = texts[name_line.row - 1].strip()
        years = _span(years_line)
        timing = sum(season_line.numbers[2:]) / 2
        width = 1 + len(_span(ages_line))
        end = _FLEET_HEADING_LINES + len(years)
        data = _yearly_lines(unread[_FLEET_HEADING_LINES:end], years, width, ages_line.row)
        for year, line in zip(years, data):
            effort, *catches = line.numbers
            is_known = effort > 0 and min(catches) >= 0
            index: float | str = sum(catches) / effort if is_known else ""
            rows.append((line.row, [name, year, timing, index]))
        unread = unread[end:]
    left_over = [line for line in unread if line.numbers]
    if left_over:
        raise InputError(
            f"row {left_over[0].row} follows the last fleet. Correct their number in row 2."
        )
    return grid_of(rows)
