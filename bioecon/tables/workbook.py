"""The sheets of an xlsx, xlsb, ods or xls workbook.

Calamine reads the values. It shows a failed formula as a blank, and allocates the whole rectangle
up to a sheet's last cell. So each workbook is first scanned for those formulas and that cell.
"""

import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from typing import IO
from xml.etree import ElementTree

from bioecon import limits
from bioecon.errors import InputError, located, quote
from bioecon.tables import xlsb
from bioecon.tables.grid import Grid, grid_of
from bioecon.tables.numbers import FORMULA_ERROR

MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
Faults = dict[tuple[int, int], str]  # the error in each cell that has one, by row and column from 1


def sheets_of(data: bytes) -> dict[str, Callable[[], Grid]]:
    """By name, a function that reads each sheet."""
    from python_calamine import CalamineWorkbook

    with _damage():
        scans = _scans(zipfile.ZipFile(io.BytesIO(data))) if data[:2] == b"PK" else _xls(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))

    def read(name: str) -> Grid:
        with _damage(), located(f"sheet {quote(name)}"):
            faults = scans[name]()
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        for (row, column), error in faults.items():
            rows += [[] for _ in range(row - len(rows))]
            rows[row - 1] += [""] * (column - len(rows[row - 1]))
            rows[row - 1][column - 1] = error
        return grid_of(enumerate(rows, 1))

    return {name: partial(read, name) for name in book.sheet_names if name in scans}


@contextmanager
def _damage() -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException:  # damage shows as an error of any kind, or as a panic in Calamine
        raise InputError(
            "the workbook is damaged, has a password or is of another kind. Save it again as xlsx "
            "or CSV."
        ) from None


def _faults(cells: Iterable[tuple[int, int, str]]) -> Faults:
    """From the row, column and error, if any, of every cell that is not empty."""
    faults = {}
    height = 0
    width = 0
    for row, column, error in cells:
        height = max(height, row)
        width = max(width, column)
        if height * width > limits.TABLE_CELLS:
            raise InputError(
                f"the cell in row {row:,}, column {column:,} makes the sheet larger than "
                f"{limits.TABLE_CELLS:,} cells. Delete it if it is a stray."
            )
        if error:
            faults[row, column] = (
                error if error == "#N/A" or FORMULA_ERROR.fullmatch(error) else "#ERROR!"
            )
    return faults


def _scans(archive: zipfile.ZipFile) -> dict[str, Callable[[], Faults]]:
    if sum(part.file_size for part in archive.infolist()) > 10 * limits.FILE_BYTES:
        raise InputError("the workbook is too large. Keep only the sheet needed.")
    if "content.xml" in archive.namelist():  # Calamine reads all of an ods file when it opens it
        return {name: faults.copy for name, faults in _ods(archive.open("content.xml"))}
    parts = {name.lower().replace("\\", "/"): name for name in archive.namelist()}
    is_binary = "xl/workbook.bin" in parts
    main = "workbook.bin" if is_binary else "workbook.xml"
    links = _elements(archive.open(parts[f"xl/_rels/{main}.rels"]), "Relationship")
    targets = {
        link["Id"]: link["Target"].lower().lstrip("/").removeprefix("xl/") for link, _ in links
    }

    def scan(link: str) -> Faults:
        file = archive.open(parts[f"xl/{targets[link]}"])
        return _faults(xlsb.cells(file) if is_binary else _xlsx(file))

    file = archive.open(parts[f"xl/{main}"])
    if is_binary:
        return {name: partial(scan, link) for name, link in xlsb.sheets(file)}
    return {sheet["name"]: partial(scan, sheet["id"]) for sheet, _ in _elements(file, "sheet")}


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {_local(name): value for name, value in element.attrib.items()}


def _elements(file: IO[bytes], *tags: str) -> Iterator[tuple[dict[str, str], ElementTree.Element]]:
    """Each element with one of `tags` and its attributes, once it has ended."""
    for _, element in ElementTree.iterparse(file):
        if _local(element.tag) in tags:
            yield _attributes(element), element
            element.clear()


def _xlsx(file: IO[bytes]) -> Iterator[tuple[int, int, str]]:
    row = 0
    for attributes, line in _elements(file, "row"):
        row = int(attributes.get("r", row + 1))
        column = 0
        for cell in line:
            letters, digits = re.findall(r"([A-Z]*)(\d*)", cell.get("r", "").upper())[0]
            column = reduce(lambda n, letter: 26 * n + ord(letter) - 64, letters, 0) or column + 1
            held = {_local(part.tag): part.text for part in cell}
            error = (held.get("v") or "#ERROR!") if cell.get("t") == "e" else ""
            if "f" in held and not held.get("v") and cell.get("t") != "str":
                error = "#UNCOMPUTED"
            if held:
                yield int(digits or row), column, error


def _ods(file: IO[bytes]) -> Iterator[tuple[str, Faults]]:
    cells = list[tuple[int, int, str]]()
    row = 0
    for attributes, element in _elements(file, "table-row", "table"):
        if _local(element.tag) == "table":
            with located(f"sheet {quote(attributes['name'])}"):
                yield attributes["name"], _faults(cells)
            cells = []
            row = 0
            continue
        rows = int(attributes.get("number-rows-repeated", 1))
        column = 0
        for cell in element:
            own = _attributes(cell)
            shown = "".join(cell.itertext())
            columns = int(own.get("number-columns-repeated", 1))
            column += columns
            if "value-type" in own or "formula" in own or shown:
                cells.append((row + rows, column, ""))
                _faults(cells[-1:])  # before a repeated error is written out
                failed = "error" in cell.attrib.values() or FORMULA_ERROR.fullmatch(shown)
                if failed or ("formula" in own and "value-type" not in own):
                    block = itertools.product(range(rows), range(columns))
                    cells += [(row + 1 + r, column - c, shown or "#UNCOMPUTED") for r, c in block]
        row += rows


def _xls(data: bytes) -> dict[str, Callable[[], Faults]]:
    import xlrd

    def errors(sheet: xlrd.sheet.Sheet) -> Iterator[tuple[int, int, str]]:
        for row in range(sheet.nrows):
            for column, cell in enumerate(sheet.row(row), 1):
                failed = cell.ctype == xlrd.XL_CELL_ERROR
                if cell.ctype not in (xlrd.XL_CELL_EMPTY, xlrd.XL_CELL_BLANK):
                    yield row + 1, column, xlrd.error_text_from_code[cell.value] if failed else ""

    try:
        book = xlrd.open_workbook(file_contents=data, ragged_rows=True, logfile=io.StringIO())
    except Exception as error:  # it has no one error for a damaged file
        raise ValueError from error
    return {sheet.name: _faults(errors(sheet)).copy for sheet in book.sheets()}
