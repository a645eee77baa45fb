"""Files that assessment programs read, which have blocks of numbers and no column headings."""

import re
from collections.abc import Iterator

from bioecon.errors import InputError
from bioecon.tables.grid import Grid, grid_of

Line = tuple[int, list[float]]  # its number in the file, and the numbers with which it begins

_BLOCK_HEADING = re.compile(
    r"(?:yr|year)\W+(?:seas|month)\w*\W+(fleet|flt|index)\W+(catch|obs)", re.I
)
_BLOCKS = {
    "catch": ["year", "seas", "fleet", "catch", "catch_se"],
    "index": ["year", "month", "fleet", "obs", "se_log"],
}
_LOWESTOFT_KINDS = {
    3: "weights in the catch",
    4: "weights in the stock",
    5: "natural mortality",
    6: "maturity",
    7: "the share of fishing before spawning",
    8: "the share of natural mortality before spawning",
}
_BY_AGE, _BY_YEAR = 1, 5  # the forms of a Lowestoft file that can hold catches


def stock_synthesis_blocks(text: str) -> dict[str, Grid]:
    """The catch and index blocks of a Stock Synthesis data file, each from its heading to -9999.

    A later block with the heading of an index holds discards.
    """
    found: dict[str, Grid] = {}
    kind = ""
    rows = list[tuple[int, list[str]]]()
    for number, line in enumerate(text.split("\n") if "-9999" in text else (), 1):
        data, _, comment = line.partition("#")
        if not kind and (heading := _BLOCK_HEADING.search(comment.replace("_", " "))):
            kind = "catch" if heading[2].lower() == "catch" else "index"
            rows = [(number, [heading[1] if name == "fleet" else name for name in _BLOCKS[kind]])]
        elif kind and data.split()[:1] == ["-9999"]:
            found.setdefault(kind, grid_of(rows, " "))
            kind = ""
        elif kind:
            rows.append((number, data.split()))
    return found


def lowestoft(text: str) -> Grid | None:
    """A Lowestoft (CEFAS) file of landings, of catch at age, or of tuning fleets; else None."""
    lines = [*_numbered_lines(text)]
    head = [numbers for _, numbers in lines[1:6]]
    if len(head) < 5:
        return None
    if len(head[0]) == 1 and 100 < head[0][0] < 200 and _is_span_of_years(head[2]):
        return _tuning_fleets(text.split("\n"), lines)
    has_codes = [*map(len, head[:4])] == [2, 2, 2, 1] and max(head[0]) < 20
    if has_codes and _is_span_of_years(head[1]) and head[3][0] in range(1, 6):
        return _lowestoft_catches(lines)
    return None


def _numbered_lines(text: str) -> Iterator[Line]:
    """The title, and then every line that is not blank. Words after the numbers are comments."""
    for number, line in enumerate(text.split("\n"), 1):
        numbers = []
        for word in re.findall(r"[^\s,;]+", line):
            if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", word):
                break
            numbers.append(float(word))
        if line.strip() or number == 1:
            yield number, numbers


def _is_span_of_years(numbers: list[float]) -> bool:
    is_pair = len(numbers) == 2 and all(number.is_integer() for number in numbers)
    return is_pair and 1000 <= numbers[0] <= numbers[1] <= 2500


def _span(line: Line) -> range:
    number, ends = line
    if len(ends) != 2 or not 0 <= ends[1] - ends[0] < 2000:
        raise InputError(f"row {number}: a Lowestoft file has a first and a last here. Correct it.")
    return range(int(ends[0]), int(ends[1]) + 1)


def _yearly_lines(lines: list[Line], years: range, width: int, after: int) -> list[Line]:
    """The first `width` numbers of a line for each year, which follow the row `after`."""
    if len(lines) != len(years):
        raise InputError(
            f"this Lowestoft file covers {years[0]}-{years[-1]}, so needs {len(years)} rows after "
            f"row {after}, and has {len(lines)}. Correct the years, or the rows."
        )
    for number, numbers in lines:
        if len(numbers) < width:
            raise InputError(
                f"row {number} of this Lowestoft file has {len(numbers)} numbers where {width} are "
                "needed. Add the rest."
            )
    return [(number, numbers[:width]) for number, numbers in lines]


def _lowestoft_catches(lines: list[Line]) -> Grid:
    """After the title come the sex and the kind of data, the years, the ages, and the form."""
    kind = int(lines[1][1][1])
    years = _span(lines[2])
    last_heading, (form,) = lines[4]
    if kind in _LOWESTOFT_KINDS or form not in (_BY_AGE, _BY_YEAR):
        held = _LOWESTOFT_KINDS.get(kind, "the same values for every year")
        raise InputError(
            f"this Lowestoft file holds {held}, and no catches. Give the file of landings."
        )
    names = [str(age) for age in _span(lines[3])] if form == _BY_AGE else ["landings"]
    data = [line for line in lines[5:] if line[1]]
    body = _yearly_lines(data, years, len(names), last_heading)
    rows = [(number, [year, *numbers]) for year, (number, numbers) in zip(years, body)]
    return grid_of([(last_heading, ["year", *names]), *rows])


def _tuning_fleets(texts: list[str], lines: list[Line]) -> Grid:
    """Each fleet's index is its catch of all ages for a unit of effort, in mid-season.

    A fleet has its name, its years, its sex, code and season, its ages, and then a row for each
    year with the effort and the catch at each age. A negative number is a missing one.
    """
    rows: list[tuple[int, list[object]]] = [(1, ["series", "year", "timing", "index"])]
    rest = lines[2:]
    for _ in range(int(lines[1][1][0]) - 100):
        if len(rest) < 5 or len(rest[2][1]) != 4:
            raise InputError(
                f"row {rest[0][0] if rest else lines[-1][0]}: this Lowestoft file lacks a fleet's "
                "name, years, season or ages. Add them, or correct the number of fleets in row 2."
            )
        name = texts[rest[0][0] - 1].strip()
        years = _span(rest[1])
        timing = sum(rest[2][1][2:]) / 2
        body = _yearly_lines(rest[4 : 4 + len(years)], years, 1 + len(_span(rest[3])), rest[3][0])
        for year, (number, (effort, *catches)) in zip(years, body):
            is_known = effort > 0 and min(catches) >= 0
            rows.append((number, [name, year, timing, sum(catches) / effort if is_known else ""]))
        rest = rest[4 + len(years) :]
    for number, _ in [line for line in rest if line[1]][:1]:
        raise InputError(f"row {number} follows the last fleet. Correct their number in row 2.")
    return grid_of(rows)
