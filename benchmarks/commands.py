"""Whole commands, beside the time that importing their libraries takes."""

import subprocess
import sys

from timing import show, timed

RUNS = {
    "bioecon --help": "-m bioecon --help",
    "bioecon steady harp-seal, six rates": "-m bioecon steady harp-seal --discount 0:0.1:0.02",
    "bioecon compare harp-seal, six rates": "-m bioecon compare harp-seal --discount 0:0.1:0.02",
    "importing SymPy, pandas, SciPy and pydantic alone": (
        "-c "
        "__import__('sympy');__import__('pandas');__import__('scipy.optimize');__import__('pydantic').BaseModel"
    ),
}

if __name__ == "__main__":
    for label, arguments in RUNS.items():
        command = [sys.executable, *arguments.split()]
        show(
            label,
            timed(
                lambda command=command: subprocess.run(command, capture_output=True, check=True), 5
            )[0],
        )
