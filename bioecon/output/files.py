"""Writing outputs whole or not at all, in forms that spreadsheets read safely."""

import json
import math
import os
import uuid
from pathlib import Path
from typing import Any

import pandas as pd

from bioecon.errors import InputError
from bioecon.output.terminal import printable

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> None:
    """Refuse an impossible destination before the work is done rather than after."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{path}: this is a folder. Give a file name.")
    if not target.parent.is_dir():
        raise InputError(f"{path}: the folder {target.parent} does not exist. Create it first.")


def write_whole(path: PathLike, content: str | bytes) -> None:
    """Replace `path` in one step, so that a failure leaves the old file as it was."""
    check_writable(path)
    data = content.encode() if isinstance(content, str) else content
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        if Path(path).exists() and not Path(path).is_file():  # a device or a pipe
            Path(path).write_bytes(data)
            return
        try:
            draft.write_bytes(data)
            if target.exists():
                draft.chmod(target.stat().st_mode)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot write ({error.strerror}). Choose another file.") from None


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
