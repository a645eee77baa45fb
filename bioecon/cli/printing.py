"""Where results and messages go."""

import shutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from bioecon.cli.flags import as_flags
from bioecon.display import paused

if TYPE_CHECKING:
    from bioecon.results.result import Result


def tell(message: str) -> None:
    """A note for the user, on standard error."""
    from bioecon.output.terminal import paragraph, printable

    message = as_flags(message)
    text = paragraph(message, width()) if sys.stderr.isatty() else printable(message)
    with paused():
        print(text, file=sys.stderr)


def width() -> int:
    return max(40, min(shutil.get_terminal_size().columns, 120))


def deliver(text: str, output: Path | None, for_people: bool = True) -> None:
    """Write to `output`, or to standard output: as UTF-8, or for people as their terminal can."""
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
    from bioecon.output.files import as_csv, as_json

    if form == "table":
        deliver(result._text(width(), as_flags, verbose) + "\n", output)
        return
    deliver(
        as_csv(result.table) if form == "csv" else as_json(result.table), output, for_people=False
    )
    for note in dict.fromkeys([*result.warnings, *result.notes]):
        tell(note)
