"""Finding where the cells of a binary (xlsb) workbook are, and which of them hold errors.

Calamine reads their values. Each part of the file is a run of records: a type, a length, and that
many bytes.
"""

import struct
from collections.abc import Iterator
from typing import IO

# Types of record.
_ROW = 0
_SHEET = 156
_FILLED_CELLS = range(2, 12)
_ERROR_CELLS = (3, 11)  # a constant, and the result of a formula
# In the record of a sheet or a cell, two four-byte fields come before the names or the value.
_CONTENT_START = 8


def sheets(workbook: IO[bytes]) -> Iterator[tuple[str, str]]:
    """Yield the name of each sheet, and the id of the relationship that leads to its part."""
    for kind, record in _records(workbook):
        if kind == _SHEET:
            relationship, rest = _split_text(record[_CONTENT_START:])
            name, _ = _split_text(rest)
            yield name, relationship


def cells(sheet: IO[bytes]) -> Iterator[tuple[int, int, str]]:
    """Yield the row and column, both from 1, and any error of each cell that is not empty."""
    from xlrd import error_text_from_code

    row = 0
    for kind, record in _records(sheet):
        if kind == _ROW:
            row = _leading_integer(record)
        elif kind in _FILLED_CELLS:
            column = _leading_integer(record)
            error = ""
            if kind in _ERROR_CELLS:
                error = error_text_from_code.get(record[_CONTENT_START], "#ERROR!")
            yield row + 1, column + 1, error


def _records(file: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    """Yield the type and the bytes of each record."""
    while (kind := _read_varint(file)) is not None:
        length = _read_varint(file) or 0
        yield kind, file.read(length)


def _read_varint(file: IO[bytes]) -> int | None:
    """Read a whole number of one to four bytes, or return None at the end of the file.

    Each byte has seven bits of it, the lowest first. The eighth says that another byte follows.
    """
    number = 0
    for shift in (0, 7, 14, 21):
        byte = file.read(1)
        if not byte:
            return None
        number += (byte[0] % 128) << shift
        if byte[0] < 128:
            break
    return number


def _leading_integer(data: bytes) -> int:
    """Return the unsigned little-endian integer in the first four bytes."""
    return struct.unpack_from("<I", data)[0]


def _split_text(data: bytes) -> tuple[str, bytes]:
    """Return the text at the start of `data`, and the bytes that follow it.

    Text is stored as a four-byte length, and then that many UTF-16 characters of two bytes.
    """
    end = 4 + 2 * _leading_integer(data)
    return data[4:end].decode("utf-16-le"), data[end:]
