"""Bytes of a user's file as text, however it was saved."""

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

log = logging.getLogger("bioecon")  # tells users what was read, and what was assumed

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    note_input(path)
    try:
        with Path(path).open("rb") as file:
            pieces = iter(lambda: file.read(1_000_000), b"")
            data = b"".join(islice(pieces, limits.FILE_BYTES // 1_000_000 + 1))
    except FileNotFoundError:
        raise InputError("no such file. Check the name and the folder.") from None
    except IsADirectoryError:
        raise InputError("this is a folder. Name a file in it.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the file ({error}).") from None
    if len(data) > limits.FILE_BYTES:
        raise InputError(f"larger than {limits.FILE_BYTES // 10**6} MB. Keep only the rows needed.")
    return data


def decode(data: bytes) -> str:
    """Text with plain line ends and no byte-order marks."""
    encoding = _encoding(data)
    if not encoding.startswith("utf"):
        log.info(
            "A file is not UTF-8, and is read as %s. If labels look wrong, save it as UTF-8.",
            encoding,
        )
    text = data.decode(encoding, errors="replace")
    text = text.rstrip("\x1a").replace("\ufeff", "").replace("\r\r\n", "\n")
    if "\0" in text:
        raise InputError("this is not readable text. Save it again as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    if data.count(0) > len(data) / 4:  # UTF-16 without its mark
        return "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    text = data.decode("utf-8", errors="replace")
    broken = text.count("\N{REPLACEMENT CHARACTER}")
    # A stray byte among many good characters does not make it another encoding.
    mostly_sound = len(re.findall("[^\x00-\x7f]", text)) >= 3 * broken
    return "utf-8" if mostly_sound else _code_page(data)


def _code_page(data: bytes) -> str:
    """Only labels depend on this: digits and separators are the same in every code page."""
    from charset_normalizer import from_bytes

    # Detection is unreliable on a few accents among plain letters, which are usually Western.
    runs = any(min(data[k : k + 4]) > 127 for k in range(min(len(data), 20_000) - 3))
    guess = from_bytes(data).best() if runs else None
    if guess is not None:
        return guess.encoding
    return "latin-1" if set(data) & set(b"\x81\x8d\x8f\x90\x9d") else "cp1252"


@contextmanager
def quietly() -> Iterator[None]:
    """Nothing is logged inside it."""

    def silence(_: logging.LogRecord) -> bool:
        return False

    log.addFilter(silence)
    try:
        yield
    finally:
        log.removeFilter(silence)
