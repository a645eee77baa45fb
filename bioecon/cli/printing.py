"""This module sends results to standard output or a file, and messages to standard error."""

import shutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from bioecon.cli.flags import as_flags
from bioecon.display import paused

if TYPE_CHECKING:
    from bioecon.results.result import Result

# The limits on the width of printed text, in characters, whatever that of the terminal.
_NARROWEST = 40
_WIDEST = 120


def tell(message: str) -> None:
    """Print a note on standard error, with its arguments as flags, and wrapped for a terminal."""
    from bioecon.output.terminal import paragraph, printable

    message = as_flags(message)
    text = paragraph(message, width()) if sys.stderr.isatty() else printable(message)
    with paused():
        print(text, file=sys.stderr)


def width() -> int:
    """Return the number of characters to which text is wrapped."""
    return max(_NARROWEST, min(shutil.get_terminal_size().columns, _WIDEST))


def deliver(text: str, output: Path | None, for_people: bool = True) -> None:
    """Write `text` to the file `output`, or else to standard output.

    There, text `for_people` is in the terminal's own encoding, and any other is in UTF-8.
    """
    from bioecon.output.files import write_whole

    if output is not None:
        write_whole(output, text)
        tell(f"Wrote {output}.")
        return
    encoding = sys.stdout.encoding if for_people else "utf-8"
    if not encoding.lower().startswith("utf"):
        text = text.replace("\N{BOX DRAWINGS LIGHT HORIZONTAL}", "-")
    with paused():
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode(encoding, errors="replace"))
        sys.stdout.buffer.flush()


def show(result: "Result", form: str, output: Path | None, verbose: bool) -> None:
    """Write a result as a table for people, or as CSV or JSON with its notes on standard error."""
    from bioecon.output.files import as_csv, as_json

    if form == "table":
        deliver(result._text(width(), as_flags, verbose) + "\n", output)
        return
    text = as_csv(result.table) if form == "csv" else as_json(result.table)
    deliver(text, output, for_people=False)
    for note in dict.fromkeys([*result.warnings, *result.notes]):
        tell(note)
