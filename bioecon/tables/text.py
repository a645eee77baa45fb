"""Reading the bytes of a user's file, and decoding them as text however it was saved.

The log on which bioecon tells users what it read and assumed is kept here too.
"""

import codecs
import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

from bioecon import limits
from bioecon.errors import InputError
from bioecon.output.files import note_input

log = logging.getLogger("bioecon")

_MEGABYTE = 1_000_000
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_END_OF_FILE = "\x1a"  # Ctrl-Z, with which DOS programs end a text file
_LAST_ASCII = 127
_SAMPLE_BYTES = 20_000  # that are searched for signs of a script other than the Latin one
_UNDEFINED_IN_CP1252 = b"\x81\x8d\x8f\x90\x9d"


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Return the file's content, and note it as an input that no output may overwrite.

    It is read a megabyte at a time, so that a huge file or an endless stream is refused as soon as
    it passes the limit.
    """
    note_input(path)
    most_megabytes = limits.FILE_BYTES // _MEGABYTE
    try:
        with Path(path).open("rb") as file:
            pieces = iter(lambda: file.read(_MEGABYTE), b"")
            data = b"".join(islice(pieces, most_megabytes + 1))
    except FileNotFoundError:
        raise InputError("no such file. Check the name and the folder.") from None
    except IsADirectoryError:
        raise InputError("this is a folder. Name a file in it.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the file ({error}).") from None
    if len(data) > limits.FILE_BYTES:
        raise InputError(f"larger than {most_megabytes} MB. Keep only the rows needed.")
    return data


def decode(data: bytes) -> str:
    """Return `data` as text, with a line feed at each line's end and no byte-order marks."""
    encoding = _encoding(data)
    if not encoding.startswith("utf"):
        log.info(
            "A file is not UTF-8, and is read as %s. If labels look wrong, save it as UTF-8.",
            encoding,
        )
    text = data.decode(encoding, errors="replace")
    text = text.rstrip(_END_OF_FILE).replace("\ufeff", "").replace("\r\r\n", "\n")
    if "\0" in text:
        raise InputError("this is not readable text. Save it again as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    """Return the name of the encoding, from a byte-order mark or else from the bytes themselves."""
    for mark, name in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return name
    if data.count(0) > len(data) / 4:  # in UTF-16, one byte of each ASCII character is zero
        return "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    text = data.decode("utf-8", errors="replace")
    undecoded = text.count("\N{REPLACEMENT CHARACTER}")
    beyond_ascii = len(re.findall("[^\x00-\x7f]", text))
    # A stray byte among many good characters does not make it another encoding.
    is_mostly_sound = beyond_ascii >= 3 * undecoded
    return "utf-8" if is_mostly_sound else _code_page(data)


def _code_page(data: bytes) -> str:
    """Guess the code page of text that is not Unicode.

    Only labels depend on the guess: digits and separators are the same in every code page.
    Detection is unreliable on a few accents among plain letters, which are usually Western. So it
    is tried only if four bytes in a row lie beyond ASCII.
    """
    from charset_normalizer import from_bytes

    starts = range(min(len(data), _SAMPLE_BYTES) - 3)
    if any(min(data[start : start + 4]) > _LAST_ASCII for start in starts):
        guess = from_bytes(data).best()
        if guess is not None:
            return guess.encoding
    return "latin-1" if set(data) & set(_UNDEFINED_IN_CP1252) else "cp1252"


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the log inside a `with` block."""

    def silence(_: logging.LogRecord) -> bool:
        return False

    log.addFilter(silence)
    try:
        yield
    finally:
        log.removeFilter(silence)
