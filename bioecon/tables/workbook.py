"""Reading the sheets of an xlsx, xlsb, ods or xls workbook.

Calamine reads the values. It shows a failed formula as a blank, and allocates the whole rectangle
up to a sheet's last cell. So each sheet is first scanned for those formulas and that cell.
"""

import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO
from xml.etree import ElementTree

from bioecon import limits
from bioecon.errors import InputError, located, quote
from bioecon.tables import xlsb
from bioecon.tables.grid import Grid, grid_of
from bioecon.tables.numbers import FORMULA_ERROR, UNCOMPUTED

# The first bytes of a zip archive (xlsx, xlsb and ods), and of an xls file.
SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_MOST_EXPANSION = 10  # an archive may unpack to this many times the limit on a file's size

# A cell that is not empty: its row and column, both from 1, and its error or else "".
ScannedCell = tuple[int, int, str]
CellErrors = dict[tuple[int, int], str]  # the error in each cell that has one, by row and column
Scans = dict[str, Callable[[], CellErrors]]  # by name, a function that gives each sheet's errors


def sheets_of(data: bytes) -> dict[str, Callable[[], Grid]]:
    """Return, by name, a function that reads each sheet. A failed formula's cell has its error."""
    from python_calamine import CalamineWorkbook

    with _refusing_damage():
        if data[:2] == b"PK":
            scans = _archive_scans(zipfile.ZipFile(io.BytesIO(data)))
        else:
            scans = _xls_scans(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))

    def read(name: str) -> Grid:
        with _refusing_damage(), located(f"sheet {quote(name)}"):
            errors = scans[name]()
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        for (row, column), error in errors.items():
            # The cell may lie beyond the last one that Calamine saw as filled.
            rows += [[] for _ in range(row - len(rows))]
            rows[row - 1] += [""] * (column - len(rows[row - 1]))
            rows[row - 1][column - 1] = error
        return grid_of(enumerate(rows, 1))

    return {name: partial(read, name) for name in book.sheet_names if name in scans}


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """Turn any failure to read a workbook inside the `with` block into an input error."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException:  # damage shows as an error of any kind, or as a panic in Calamine
        raise InputError(
            "the workbook is damaged, has a password or is of another kind. Save it again as xlsx "
            "or CSV."
        ) from None


def _errors_in(cells: Iterable[ScannedCell]) -> CellErrors:
    """Return the errors among a sheet's cells, with #ERROR! for any of an unknown kind.

    Raise an input error as soon as the rectangle that holds the cells is too large.
    """
    errors = {}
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
            is_known = error == "#N/A" or FORMULA_ERROR.fullmatch(error) is not None
            errors[row, column] = error if is_known else "#ERROR!"
    return errors


def _archive_scans(archive: zipfile.ZipFile) -> Scans:
    """Return the scans of an xlsx, xlsb or ods workbook.

    In the first two, the workbook's main part gives each sheet's name and the id of a
    relationship, and the relationships say which part of the archive holds that sheet.
    """
    if sum(part.file_size for part in archive.infolist()) > _MOST_EXPANSION * limits.FILE_BYTES:
        raise InputError("the workbook is too large. Keep only the sheet needed.")
    if "content.xml" in archive.namelist():
        # Calamine reads all of an ods file when it opens it, so every sheet is scanned first.
        return {name: errors.copy for name, errors in _ods_errors(archive.open("content.xml"))}

    parts = {name.lower().replace("\\", "/"): name for name in archive.namelist()}
    is_binary = "xl/workbook.bin" in parts
    main = "workbook.bin" if is_binary else "workbook.xml"
    relationships = _elements(archive.open(parts[f"xl/_rels/{main}.rels"]), "Relationship")
    targets = {
        attributes["Id"]: attributes["Target"].lower().lstrip("/").removeprefix("xl/")
        for attributes, _ in relationships
    }

    def scan(relationship: str) -> CellErrors:
        file = archive.open(parts[f"xl/{targets[relationship]}"])
        return _errors_in(xlsb.cells(file) if is_binary else _xlsx_cells(file))

    main_part = archive.open(parts[f"xl/{main}"])
    if is_binary:
        return {name: partial(scan, relationship) for name, relationship in xlsb.sheets(main_part)}
    return {sheet["name"]: partial(scan, sheet["id"]) for sheet, _ in _elements(main_part, "sheet")}


def _local_name(name: str) -> str:
    """Return an XML name without its {namespace}."""
    return name.rpartition("}")[2]


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {_local_name(name): value for name, value in element.attrib.items()}


def _elements(file: IO[bytes], *tags: str) -> Iterator[tuple[dict[str, str], ElementTree.Element]]:
    """Yield the attributes and the element of each XML element with one of `tags`, as it ends.

    The element is emptied afterwards, so that a large sheet is never all in memory.
    """
    for _, element in ElementTree.iterparse(file):
        if _local_name(element.tag) in tags:
            yield _attributes(element), element
            element.clear()


def _xlsx_cells(file: IO[bytes]) -> Iterator[ScannedCell]:
    """Yield each cell of an xlsx sheet that is not empty.

    The attribute r is the address, like B7, and without it a row or cell follows the last. The
    attribute t is the type: "e" for an error, "str" for a formula's text. The child f is the
    formula, and v the stored value.
    """
    row = 0
    for attributes, row_element in _elements(file, "row"):
        row = int(attributes.get("r", row + 1))
        column = 0
        for cell in row_element:
            letters, digits = re.findall(r"([A-Z]*)(\d*)", cell.get("r", "").upper())[0]
            column = _column_number(letters) if letters else column + 1
            children = {_local_name(child.tag): child.text for child in cell}
            value = children.get("v")
            if "f" in children and not value and cell.get("t") != "str":
                error = UNCOMPUTED
            elif cell.get("t") == "e":
                error = value or "#ERROR!"
            else:
                error = ""
            if children:
                yield int(digits or row), column, error


def _column_number(letters: str) -> int:
    """Return the number of a spreadsheet's column: A is 1, and AA is 27."""
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number


def _ods_errors(file: IO[bytes]) -> Iterator[tuple[str, CellErrors]]:
    """Yield the name and the errors of each sheet in the content of an ods file."""
    cells: list[ScannedCell] = []
    rows_above = 0
    for attributes, element in _elements(file, "table-row", "table"):
        if _local_name(element.tag) == "table":  # a sheet ends after all its rows
            with located(f"sheet {quote(attributes['name'])}"):
                yield attributes["name"], _errors_in(cells)
            cells = []
            rows_above = 0
        else:
            height = int(attributes.get("number-rows-repeated", 1))
            cells += _ods_cells(element, rows_above, height)
            rows_above += height


def _ods_cells(
    row_element: ElementTree.Element, rows_above: int, height: int
) -> Iterator[ScannedCell]:
    """Yield the filled cells of an ods row that is repeated `height` times.

    One element may stand for a whole block of like cells. The block's far corner is enough to
    measure the sheet, and each of its cells is given only if they hold an error.
    """
    column = 0
    for cell in row_element:
        attributes = _attributes(cell)
        shown = "".join(cell.itertext())
        width = int(attributes.get("number-columns-repeated", 1))
        column += width
        if not ("value-type" in attributes or "formula" in attributes or shown):
            continue
        corner = (rows_above + height, column, "")
        _errors_in([corner])  # refuses a block that is too large, before it is written out
        yield corner
        has_failed = "error" in cell.attrib.values() or FORMULA_ERROR.fullmatch(shown) is not None
        is_uncomputed = "formula" in attributes and "value-type" not in attributes
        if has_failed or is_uncomputed:
            for down, left in itertools.product(range(height), range(width)):
                yield rows_above + 1 + down, column - left, shown or UNCOMPUTED


def _xls_scans(data: bytes) -> Scans:
    """Return the scans of an xls workbook, all of which are made at once, by xlrd."""
    import xlrd

    def cells_of(sheet: xlrd.sheet.Sheet) -> Iterator[ScannedCell]:
        for row in range(sheet.nrows):
            for column, cell in enumerate(sheet.row(row), 1):
                if cell.ctype == xlrd.XL_CELL_ERROR:
                    yield row + 1, column, xlrd.error_text_from_code[cell.value]
                elif cell.ctype not in (xlrd.XL_CELL_EMPTY, xlrd.XL_CELL_BLANK):
                    yield row + 1, column, ""

    try:
        book = xlrd.open_workbook(file_contents=data, ragged_rows=True, logfile=io.StringIO())
    except Exception as error:  # it has no one error for a damaged file
        raise ValueError from error
    return {sheet.name: _errors_in(cells_of(sheet)).copy for sheet in book.sheets()}
