"""The command line: argument parsing and printing only."""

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


class _Telling(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(record.getMessage())


def _drop_output() -> None:
    """Or else Python tries to write what is left once more as it ends."""
    with suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main(arguments: list[str] | None = None) -> None:
    """Exit status: 0 done, 1 a check failed or nothing was found, 2 bad input, 130 interrupted."""
    gc.set_threshold(100_000)  # frequent collection slows the imports by a fifth
    if arguments is None:
        keep_pyomo_lean()
        # An overflow in a trial is harmless, and one in a result is reported.
        warnings.simplefilter("ignore", RuntimeWarning)
    log = logging.getLogger("bioecon")
    handler = _Telling()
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
        if arguments is None:
            gc.freeze()  # the process is ending, and need not collect first
