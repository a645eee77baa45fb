"""This package is the command line. It only parses arguments and prints.

A command is a function in `commands`, whose parameters are its own flags. The decorator in
`running` adds the flags of the `steps` that prepare its problem, and those that say where its
result goes. Heavy libraries are imported inside functions, so that `--help` is quick.
"""

import gc
import logging
import os
import sys
import warnings
from contextlib import suppress

from bioecon.cli.commands import app
from bioecon.cli.imports import keep_pyomo_lean
from bioecon.cli.printing import tell
from bioecon.errors import BioeconError, InputError, shortened


class _NoteHandler(logging.Handler):
    """The handler that prints what the package logs as notes for the user."""

    def emit(self, record: logging.LogRecord) -> None:
        tell(record.getMessage())


def _drop_output() -> None:
    """Discard standard output, or else Python tries to write what is left once more as it ends."""
    with suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main(arguments: list[str] | None = None) -> None:
    """Run the command in `arguments`, or by default the one that started this process.

    The exit status is 0 when done, 1 if a check failed or nothing was found, 2 for bad input, and
    130 if interrupted.
    """
    owns_process = arguments is None
    gc.set_threshold(100_000)  # frequent collection slows the imports by a fifth
    if owns_process:
        keep_pyomo_lean()
        # An overflow in a trial is harmless, and one in a result is reported.
        warnings.simplefilter("ignore", RuntimeWarning)
    log = logging.getLogger("bioecon")
    handler = _NoteHandler()
    log.setLevel(logging.INFO)
    log.propagate = False  # Pyomo puts a handler of its own on standard output
    log.addHandler(handler)
    try:
        app(arguments, prog_name="bioecon")
    except BioeconError as error:
        tell(f"Error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        tell("Error: out of memory. Ask for fewer years, draws or replicates.")
        sys.exit(1)
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        _drop_output()
    except OSError as error:  # such as a full disk behind standard output
        place = f"{shortened(error.filename, 80)}: " if error.filename else ""
        tell(f"Error: {place}{error.strerror or error}. Check the path and the space on the disk.")
        _drop_output()
        sys.exit(2)
    finally:
        log.removeHandler(handler)
        log.propagate = True
        if owns_process:
            gc.freeze()  # the process is ending, and need not collect first
