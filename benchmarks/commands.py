"""Whole commands, beside the time that importing their libraries takes."""

import subprocess
import sys
import tempfile
from functools import partial

from timing import show, timed

COMMANDS = [
    "--help",
    "steady harp-seal --discount 0:0.1:0.02",
    "compare harp-seal --discount 0:0.1:0.02",
    "steady seal-and-cod",
    "compare seal-and-cod",
    "report harp-seal",
    "verify",
]
IMPORTS = "import sympy, pandas, scipy.optimize; from pydantic import BaseModel"

if __name__ == "__main__":
    runs = {f"bioecon {words}": ["-m", "bioecon", *words.split()] for words in COMMANDS}
    runs["importing SymPy, pandas, SciPy and pydantic alone"] = ["-c", IMPORTS]
    with tempfile.TemporaryDirectory() as folder:
        run = partial(subprocess.run, capture_output=True, check=True, cwd=folder)
        for label, arguments in runs.items():
            show(label, timed(partial(run, [sys.executable, *arguments]), 3)[0])
