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
FRAME_SECONDS = 0.15
BAR_WIDTH = 16
SPINNER = "|/-\\"


@dataclass(eq=False)
class Activity:
    label: str
    total: int = 0  # of its parts; it has a bar if there are several
    done: int = 0


def described(activities: Sequence[Activity]) -> str:
    """The outermost bar, which best measures the whole, and then the innermost activity."""
    innermost = activities[-1]
    counted = next((one for one in activities if one.total > 1), None)
    if counted is None:
        return innermost.label
    share = min(counted.done / counted.total, 1)
    bar = ("#" * int(share * BAR_WIDTH)).ljust(BAR_WIDTH, "-")
    text = f"{counted.label} [{bar}] {share:.0%}"
    return text if innermost.label == counted.label else f"{text}  {innermost.label}"


class _Line:
    """It lasts from the start of the outermost activity to its end."""

    def __init__(self, terminal: TextIO) -> None:
        self.activities: list[Activity] = []
        self._terminal = terminal
        self._began = time.monotonic()
        self._drawn = 0  # characters now on the screen
        self._ended = threading.Event()

    def keep_drawing(self) -> None:
        self._ended.wait(QUIET_SECONDS)
        frame = 0
        while not self._ended.is_set():
            with _lock:
                if self.activities:
                    seconds = int(time.monotonic() - self._began)
                    spinner = SPINNER[frame % len(SPINNER)]
                    self.draw(f"{spinner} {seconds} s  {described(self.activities)}")
            frame += 1
            self._ended.wait(FRAME_SECONDS)

    def draw(self, text: str) -> None:
        """Over the last text. It uses no escape codes, so the terminal needs no restoring."""
        if not text and not self._drawn:
            return
        with suppress(OSError, ValueError):  # a terminal that has closed must not stop the work
            room = (os.get_terminal_size(self._terminal.fileno()).columns or 80) - 1
            padded = text.ljust(self._drawn)[:room]
            self._drawn = len(padded)  # first, in case Ctrl-C comes during the writing
            self._terminal.write(f"\r{padded}\r")
            self._terminal.flush()
            self._drawn = len(text[:room])

    def end(self) -> None:
        self._ended.set()
        self.draw("")


_lock = threading.RLock()
_line: _Line | None = None


def _is_watched() -> bool:
    """Whether standard error is a terminal, and this is no worker, which would share it."""
    try:
        if not sys.stderr.isatty():
            return False
    except (AttributeError, ValueError):  # there is none, or it is closed
        return False
    processes = sys.modules.get("multiprocessing")
    is_worker = processes is not None and processes.parent_process() is not None
    is_main = threading.current_thread() is threading.main_thread()
    return is_main and not is_worker and os.environ.get("TERM") != "dumb"


@contextmanager
def _shown(activity: Activity) -> Iterator[None]:
    global _line
    if not _is_watched():
        yield
        return
    line = _line or _Line(sys.stderr)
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
    with _shown(Activity(label)):
        yield


def progress(items: Iterable[T], total: int, label: str) -> Iterator[T]:
    """Pass `items` through, with a bar for the share of the `total` that is done."""
    activity = Activity(label, total)
    with _shown(activity):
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
