"""One line on standard error that says what long work is doing, if that is a terminal.

Work only notes its activities in a list. A thread of its own draws them, so the line appears and
moves even in the middle of one long step. The thread reads nothing else.
"""

import os
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TextIO, TypeVar

T = TypeVar("T")
QUIET_SECONDS = 1.0  # work that ends sooner shows nothing
FRAME_SECONDS = 0.15  # between drawings of the line
BAR_WIDTH = 16
USUAL_COLUMNS = 80  # for a terminal that does not give its width
SPINNER = "|/-\\"


@dataclass(eq=False)
class Activity:
    """A piece of work that is under way. Two with the same label are still different activities."""

    label: str
    total: int = 0  # of its parts; it has a bar if there are several
    done: int = 0


def _describe(activities: Sequence[Activity]) -> str:
    """Return the text for nested activities, which are listed from the outermost inwards.

    It has the outermost bar, which best measures the whole, and then the innermost activity.
    """
    innermost = activities[-1]
    counted = next((activity for activity in activities if activity.total > 1), None)
    if counted is None:
        return innermost.label
    share = min(counted.done / counted.total, 1)
    bar = ("#" * int(share * BAR_WIDTH)).ljust(BAR_WIDTH, "-")
    text = f"{counted.label} [{bar}] {share:.0%}"
    return text if innermost.label == counted.label else f"{text}  {innermost.label}"


class _StatusLine:
    """The line on the terminal, which lasts from the start of the outermost activity to its end."""

    def __init__(self, terminal: TextIO) -> None:
        self.activities: list[Activity] = []
        self._terminal = terminal
        self._start_time = time.monotonic()
        self._characters_shown = 0
        self._ended = threading.Event()

    def keep_drawing(self) -> None:
        """Draw a spinner, the time and the activities until the line ends. Its thread runs this."""
        self._ended.wait(QUIET_SECONDS)
        frame = 0
        while not self._ended.is_set():
            with _lock:
                if self.activities:
                    seconds = int(time.monotonic() - self._start_time)
                    spinner = SPINNER[frame % len(SPINNER)]
                    self.draw(f"{spinner} {seconds} s  {_describe(self.activities)}")
            frame += 1
            self._ended.wait(FRAME_SECONDS)

    def draw(self, text: str) -> None:
        """Write `text` over the last text, or erase that if it is blank.

        It uses no escape codes, so the terminal needs no restoring.
        """
        if not text and not self._characters_shown:
            return
        with suppress(OSError, ValueError):  # a terminal that has closed must not stop the work
            columns = os.get_terminal_size(self._terminal.fileno()).columns or USUAL_COLUMNS
            room = columns - 1  # a full line might wrap
            padded = text.ljust(self._characters_shown)[:room]
            self._characters_shown = len(padded)  # first, in case Ctrl-C comes during the writing
            self._terminal.write(f"\r{padded}\r")
            self._terminal.flush()
            self._characters_shown = len(text[:room])

    def end(self) -> None:
        """Stop the thread that draws the line, and erase it."""
        self._ended.set()
        self.draw("")


_lock = threading.RLock()  # guards the line, its activities and the writing of it
_line: _StatusLine | None = None


def _is_watched() -> bool:
    """Return whether the line is to be shown: standard error is a terminal that can redraw it.

    Only the main thread of the main process shows it, since workers would share the terminal.
    """
    try:
        if not sys.stderr.isatty():
            return False
    except (AttributeError, ValueError):  # there is none, or it is closed
        return False
    multiprocessing = sys.modules.get("multiprocessing")  # a worker has imported it already
    is_worker = multiprocessing is not None and multiprocessing.parent_process() is not None
    is_main_thread = threading.current_thread() is threading.main_thread()
    return is_main_thread and not is_worker and os.environ.get("TERM") != "dumb"


@contextmanager
def _showing(activity: Activity) -> Iterator[None]:
    """Put `activity` on the line during a `with` block. The outermost starts and ends the line."""
    global _line
    if not _is_watched():
        yield
        return
    line = _line or _StatusLine(sys.stderr)
    try:
        with _lock:
            line.activities.append(activity)
            if line is not _line:
                _line = line
                threading.Thread(target=line.keep_drawing, daemon=True).start()
        yield
    finally:
        with _lock:
            if activity in line.activities:
                # Any that began inside it end too, like a loop that an error has left unfinished.
                del line.activities[line.activities.index(activity) :]
            if line is _line and not line.activities:
                _line = None
                line.end()


@contextmanager
def doing(label: str) -> Iterator[None]:
    """Say what a `with` block, or a decorated function, is doing."""
    with _showing(Activity(label)):
        yield


def progress(items: Iterable[T], total: int, label: str) -> Iterator[T]:
    """Pass `items` through, with a bar for the share of the `total` that is done."""
    activity = Activity(label, total)
    with _showing(activity):
        for item in items:
            yield item
            activity.done += 1


@contextmanager
def paused() -> Iterator[None]:
    """Keep the line off the screen while something else is written there."""
    with _lock:
        if _line is not None:
            _line.draw("")
        yield
