"""Where the slowest commands spend their time, beside the time that the bare imports take.

Each runs in a process of its own, whose stack is looked at every few milliseconds. Time outside
bioecon's own Python is a floor: only fewer checks or other libraries would lower it. Linux only.
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import redirect_stdout, suppress
from pathlib import Path

from commands import IMPORTS
from timing import show, timed

COMMANDS = [
    "compare harp-seal --discount 0:0.1:0.02",
    "compare seal-and-cod",
    "report harp-seal",
    "steady {research}/baltic24.toml",
]
RESEARCH = Path(__file__).resolve().parents[1] / "tests" / "cases" / "research"
LIBRARIES = {"sympy": "SymPy", "matplotlib": "Matplotlib", "pyomo": "Pyomo", "llvmlite": "LLVM"}
LIBRARIES |= dict.fromkeys(["numpy", "scipy", "pandas"], "NumPy, SciPy and pandas")
COMPILED = {("kernel", "run"), ("pointwise", "at_points"), ("shooting", "value")}  # their callers
OWN = "bioecon's own Python, with its arithmetic on arrays"


def spender(frame):
    """Who has the time: the importer, or else whatever bioecon's innermost function called."""
    stack = []
    while frame is not None:
        stack.append(frame.f_code)
        frame = frame.f_back
    if any("importlib._bootstrap" in code.co_filename for code in stack):
        return "Imports"
    if any(code.co_name == "attempt" for code in stack):
        return "Ipopt, with its derivatives"
    library = OWN
    for code in stack:
        path = Path(code.co_filename)
        if "bioecon" in path.parts[-4:]:
            return "Compiled loops" if (path.stem, code.co_name) in COMPILED else library
        library = next((LIBRARIES[part] for part in path.parts if part in LIBRARIES), library)
    return library


def profile(arguments):
    seconds = Counter()
    last = time.perf_counter()

    def look(_, frame):
        # A signal waits for a call into C to end, so each look counts for the time since the last.
        nonlocal last
        now = time.perf_counter()
        seconds[spender(frame)] += now - last
        last = time.perf_counter()
        signal.setitimer(signal.ITIMER_REAL, 0.005)

    signal.signal(signal.SIGALRM, look)
    signal.setitimer(signal.ITIMER_REAL, 0.005)
    sys.argv = ["bioecon", *arguments]
    with open(os.devnull, "w") as unseen, redirect_stdout(unseen), suppress(SystemExit):
        from bioecon.cli import main

        main()
    signal.setitimer(signal.ITIMER_REAL, 0)
    show(" ".join(Path(word).name for word in arguments), seconds.total())
    for name, spent in seconds.most_common():
        show(f"  {name}", 100 * spent / seconds.total(), "%")


if __name__ == "__main__" and sys.argv[1:]:
    profile(sys.argv[1:])
elif __name__ == "__main__":
    show("the bare imports", timed(lambda: subprocess.run([sys.executable, "-c", IMPORTS]), 3)[0])
    with tempfile.TemporaryDirectory() as folder:
        for command in COMMANDS:
            words = [word.format(research=RESEARCH) for word in command.split()]
            subprocess.run([sys.executable, Path(__file__).resolve(), *words], cwd=folder)
