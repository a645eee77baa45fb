"""Where the cells of a binary workbook are, and which hold errors. Calamine reads their values.

Each part of the file is a run of records: a type, a length, and that many bytes.
"""

import struct
from collections.abc import Iterator
from typing import IO

_ROW, _SHEET = 0, 156  # types of record
_VALUES = range(2, 12)
_ERRORS = (3, 11)  # a constant, and the result of a formula


def sheets(workbook: IO[bytes]) -> Iterator[tuple[str, str]]:
    """The name of each sheet, and that of its link."""
    for kind, record in _records(workbook):
        if kind == _SHEET:
            link, rest = _text(record[8:])
            yield _text(rest)[0], link


def cells(sheet: IO[bytes]) -> Iterator[tuple[int, int, str]]:
    """The row, column and error, if any, of each cell that is not empty."""
    from xlrd import error_text_from_code

    row = 0
    for kind, record in _records(sheet):
        if kind == _ROW:
            (row,) = struct.unpack_from("<I", record)
        elif kind in _VALUES:
            (column,) = struct.unpack_from("<I", record)
            error = error_text_from_code.get(record[8], "#ERROR!") if kind in _ERRORS else ""
            yield row + 1, column + 1, error


def _records(file: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    while (kind := _whole_number(file)) is not None:
        yield kind, file.read(_whole_number(file) or 0)


def _whole_number(file: IO[bytes]) -> int | None:
    """Seven bits in each byte, the lowest first. The eighth says that another byte follows."""
    number = 0
    for shift in range(0, 28, 7):
        byte = file.read(1)
        if not byte:
            return None
        number += (byte[0] % 128) << shift
        if byte[0] < 128:
            break
    return number


def _text(data: bytes) -> tuple[str, bytes]:
    """A length and so many UTF-16 characters; and what follows them."""
    (length,) = struct.unpack_from("<I", data)
    end = 4 + 2 * length
    return data[4:end].decode("utf-16-le"), data[end:]
