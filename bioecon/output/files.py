"""Writing outputs whole or not at all, in forms that spreadsheets read safely."""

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
_READ: ContextVar[set[str] | None] = ContextVar("read", default=None)


@contextmanager
def reading(already: Iterable[str] = ()) -> Iterator[set[str]]:
    """Collects the files that are read inside. Meanwhile none of them can be written over."""
    outer = _READ.get()
    token = _READ.set(paths := {*already, *(outer or ())})
    try:
        yield paths
    finally:
        _READ.reset(token)
        if outer is not None:
            outer |= paths


def note_input(path: PathLike) -> None:
    if (paths := _READ.get()) is not None:
        paths.add(os.path.abspath(path))


def is_same_file(one: PathLike | int, other: PathLike | int) -> bool:
    """By any name or link. A number is an open file descriptor."""
    with suppress(OSError, ValueError):
        return os.path.samestat(os.stat(one), os.stat(other))
    return False


def _descriptor(path: PathLike) -> int | None:
    """If `path` is one of this process's own streams, as /dev/stdout is."""
    named = re.fullmatch(r"/(?:dev|proc/self)/fd/(\d+)", os.fspath(path))
    return next(
        (fd for fd in ([int(named[1])] if named else [1, 2]) if is_same_file(path, fd)), None
    )


@contextmanager
def _writing(path: PathLike) -> Iterator[None]:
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
    """Refuse an impossible destination before the work is done rather than after."""
    with _writing(path):
        try:
            mode = os.stat(path).st_mode
        except FileNotFoundError:
            if not (folder := Path(os.path.realpath(path)).parent).is_dir():
                raise InputError(
                    f"{path}: the folder {folder} does not exist. Create it first."
                ) from None
            return
    if stat.S_ISDIR(mode):
        raise InputError(f"{path}: this is a folder. Give a file name.")
    if stat.S_ISREG(mode) and any(is_same_file(path, read) for read in _READ.get() or ()):
        raise InputError(
            f"{path}: this run uses that file, and would overwrite it. Choose another name."
        )
    if _descriptor(path) is None and not (mode & 0o222 and os.access(path, os.W_OK)):
        raise InputError(f"{path}: the file is read-only. Choose another name.")


def write_whole(path: PathLike, content: str | bytes) -> None:
    """Replace `path` in one step, so that a failure leaves the old file as it was."""
    check_writable(path)
    data = content.encode() if isinstance(content, str) else content
    with _writing(path):
        if (fd := _descriptor(path)) is not None:  # opening it afresh would empty a log behind it
            with open(fd, "wb", closefd=False) as stream:
                stream.write(data)
        elif os.path.exists(path) and not os.path.isfile(path):  # a device or a pipe
            Path(path).write_bytes(data)
        else:
            _replace(Path(os.path.realpath(path)), data)


def _replace(target: Path, data: bytes) -> None:
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        draft.write_bytes(data)
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def as_csv(table: pd.DataFrame) -> str:
    safe = table.rename(columns=_inert)
    for name in safe.select_dtypes(exclude="number"):
        safe[name] = safe[name].map(_inert)
    return safe.to_csv(index=False, lineterminator="\n")


def as_json(table: pd.DataFrame) -> str:
    """A list of rows. JSON has no NaN or infinity, so they become null."""

    def plain(cell: Any) -> Any:
        return None if isinstance(cell, float) and not math.isfinite(cell) else cell

    rows = [{name: plain(cell) for name, cell in row.items()} for row in table.to_dict("records")]
    return "[\n" + ",\n".join(json.dumps(row) for row in rows) + "\n]\n"
