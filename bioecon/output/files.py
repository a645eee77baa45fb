"""Writing outputs whole or not at all, never over an input, in forms that are safe to open."""

import json
import math
import os
import re
import stat
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import pandas as pd

from bioecon.errors import InputError, shortened
from bioecon.output.terminal import printable

PathLike = str | os.PathLike[str]

# The paths of the files that this run has read. It is None outside `reading`.
_inputs: ContextVar[set[str] | None] = ContextVar("inputs", default=None)
_STANDARD_STREAMS = [1, 2]  # the descriptors of standard output and standard error
_WRITE_PERMISSIONS = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
_FORMULA_STARTS = ("=", "+", "-", "@")  # a spreadsheet runs a cell that begins with one of these


@contextmanager
def reading(already: Iterable[str] = ()) -> Iterator[set[str]]:
    """Collect the paths of the files that are read in a `with` block, in the set that it gives.

    Meanwhile none of them can be written over. The set begins with the paths `already` read and
    those of any enclosing block, to which it is added at the end.
    """
    outer = _inputs.get()
    paths = {*already, *(outer or ())}
    token = _inputs.set(paths)
    try:
        yield paths
    finally:
        _inputs.reset(token)
        if outer is not None:
            outer.update(paths)


def note_input(path: PathLike) -> None:
    """Add `path` to the files that have been read, if they are being collected."""
    paths = _inputs.get()
    if paths is not None:
        paths.add(os.path.abspath(path))


def _is_same_file(first: PathLike | int, second: PathLike | int) -> bool:
    """Return whether both are one existing file, by any name or link. A number is a descriptor."""
    with suppress(OSError, ValueError):
        return os.path.samestat(os.stat(first), os.stat(second))
    return False


def _descriptor(path: PathLike) -> int | None:
    """Return the descriptor if `path` is one of this process's own streams, as /dev/stdout is."""
    numbered = re.fullmatch(r"/(?:dev|proc/self)/fd/(\d+)", os.fspath(path))
    candidates = [int(numbered[1])] if numbered else _STANDARD_STREAMS
    return next((descriptor for descriptor in candidates if _is_same_file(path, descriptor)), None)


@contextmanager
def _explaining_failure(path: PathLike) -> Iterator[None]:
    """Turn the system's refusal to write `path` into an input error. A closed pipe is not one."""
    try:
        yield
    except (InputError, BrokenPipeError):
        raise
    except (OSError, ValueError) as error:
        why = getattr(error, "strerror", None) or error
        raise InputError(
            f"{shortened(path, 80)}: cannot write ({why}). Choose another file."
        ) from None


def check_writable(path: PathLike) -> None:
    """Raise an input error if `path` cannot be written, or is an input of this run.

    A caller can so refuse an impossible destination before the work is done, rather than after.
    """
    with _explaining_failure(path):
        try:
            mode = os.stat(path).st_mode
        except FileNotFoundError:
            folder = Path(os.path.realpath(path)).parent
            if not folder.is_dir():
                raise InputError(
                    f"{path}: the folder {folder} does not exist. Create it first."
                ) from None
            return
    if stat.S_ISDIR(mode):
        raise InputError(f"{path}: this is a folder. Give a file name.")
    inputs = _inputs.get() or ()
    if stat.S_ISREG(mode) and any(_is_same_file(path, input_path) for input_path in inputs):
        raise InputError(
            f"{path}: this run uses that file, and would overwrite it. Choose another name."
        )
    # The mode is checked as well, because `os.access` lets a superuser write to any file.
    if _descriptor(path) is None and not (mode & _WRITE_PERMISSIONS and os.access(path, os.W_OK)):
        raise InputError(f"{path}: the file is read-only. Choose another name.")


def write_whole(path: PathLike, content: str | bytes) -> None:
    """Replace `path` in one step, so that a failure leaves the old file as it was.

    A stream, a device or a pipe cannot be replaced, and is written directly. Text is UTF-8.
    """
    check_writable(path)
    data = content.encode() if isinstance(content, str) else content
    with _explaining_failure(path):
        descriptor = _descriptor(path)
        if descriptor is not None:  # opening it afresh would empty a log behind it
            with open(descriptor, "wb", closefd=False) as stream:
                stream.write(data)
        elif os.path.exists(path) and not os.path.isfile(path):  # a device or a pipe
            Path(path).write_bytes(data)
        else:
            _replace_file(Path(os.path.realpath(path)), data)


def _replace_file(target: Path, data: bytes) -> None:
    """Write a hidden draft beside `target`, with the same permissions, and rename it to that."""
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        draft.write_bytes(data)
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _escaped(cell: Any) -> Any:
    """Return text made printable, with an apostrophe first if a spreadsheet would run it."""
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    return "'" + text if text.lstrip().startswith(_FORMULA_STARTS) else text


def as_csv(table: pd.DataFrame) -> str:
    """Return the table as CSV, in which no heading or label can be taken for a formula."""
    safe = table.rename(columns=_escaped)
    for name in safe.select_dtypes(exclude="number"):
        safe[name] = safe[name].map(_escaped)
    return safe.to_csv(index=False, lineterminator="\n")


def as_json(table: pd.DataFrame) -> str:
    """Return the table as a JSON list of rows. JSON has no NaN or infinity, so they become null."""

    def finite_or_none(cell: Any) -> Any:
        return None if isinstance(cell, float) and not math.isfinite(cell) else cell

    lines = [
        json.dumps({name: finite_or_none(cell) for name, cell in row.items()})
        for row in table.to_dict("records")
    ]
    return "[\n" + ",\n".join(lines) + "\n]\n"
