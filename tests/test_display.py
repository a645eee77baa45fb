import os
import sys
import threading

import pytest

from bioecon import display
from bioecon.cli.printing import tell
from bioecon.workers import doing, progress

pty = pytest.importorskip("pty")


class Terminal:
    def __init__(self):
        self.ours, theirs = pty.openpty()
        self.stream = os.fdopen(theirs, "w")
        self.written = ""

    def wait_for(self, text):
        while text not in self.written:
            self.written += os.read(self.ours, 4096).decode()

    def screen(self):
        """The lines that are left, as a terminal would show them."""
        print("\nTHE END", file=self.stream, flush=True)
        self.wait_for("THE END")
        lines = []
        for written in self.written.partition("THE END")[0].split("\n"):
            line = ""
            for part in written.split("\r"):
                line = part + line[len(part) :]
            lines.append(line.rstrip())
        return [line for line in lines if line]


@pytest.fixture
def attach(monkeypatch):
    """A test must call it, since pytest replaces standard error after the fixtures have run."""
    terminal = Terminal()

    def attached(quiet=0):
        monkeypatch.setenv("TERM", "xterm")
        monkeypatch.setattr(sys, "stderr", terminal.stream)
        monkeypatch.setattr(display, "QUIET_SECONDS", quiet)
        # Under pytest-xdist a test may run outside the main thread.
        own = threading.current_thread()
        monkeypatch.setattr(threading, "main_thread", lambda: own)
        return terminal

    yield attached
    terminal.stream.close()
    os.close(terminal.ours)


def test_one_long_step_is_shown_and_then_erased(attach):
    terminal = attach()

    @doing("Searching")
    def search():
        terminal.wait_for("Searching")
        return 7

    assert search() == 7
    assert terminal.screen() == []


def test_the_innermost_activity_is_beside_the_outermost_bar(attach):
    terminal = attach()
    with doing("Working"):
        for k in progress(range(2), 2, "Rates"):
            for _ in progress(range(3), 3, "Years"):
                with doing(f"Step {k}"):
                    terminal.wait_for(f"] {50 * k}%  Step {k}")
    assert "Rates [########--------] 50%  Step 1" in terminal.written
    assert terminal.screen() == []


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_an_error_erases_it_even_inside_an_unfinished_loop(attach, error):
    terminal = attach()
    bar = progress(range(5), 5, "Rates")
    with pytest.raises(error), doing("Working"):
        next(bar)
        terminal.wait_for("Rates")
        raise error
    with doing("Again"):
        bar.close()
        terminal.wait_for(" s  Again")
    assert terminal.screen() == []


def test_a_message_gets_a_clean_line(attach):
    terminal = attach()
    with doing("Working on something with a long name"):
        terminal.wait_for("name")
        tell("Read it.")
    assert terminal.screen() == ["Read it."]


def test_short_work_writes_nothing(attach):
    terminal = attach(quiet=1e6)
    assert list(progress("abc", 3, "Letters")) == ["a", "b", "c"]
    terminal.screen()
    assert terminal.written.strip() == "THE END"


def test_without_a_terminal_there_is_no_thread_and_no_output(capsys, monkeypatch):
    monkeypatch.setattr(display, "QUIET_SECONDS", 0)
    monkeypatch.setattr(threading, "Thread", None)
    with doing("Working"):
        assert list(progress("ab", 2, "Letters")) == ["a", "b"]
    assert capsys.readouterr() == ("", "")
