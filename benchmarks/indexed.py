"""The cost of 10 and of 100 patches in a row, each with its own harvest and its neighbours."""

import subprocess
import sys

from timing import peak_megabytes, show, timed

import bioecon
import bioecon.results.optimum
import bioecon.results.steady

MOVES = "where(i > 1, m*(S[i-1] - S[i]), 0) + where(i < n, m*(S[i+1] - S[i]), 0)"


def run(command: str, count: int) -> None:
    problem = bioecon.load(
        {
            "sets": {"i": "1:n"},
            "parameters": {"n": count, "r": 0.5, "m": 0.1},
            "definitions": {"K[i]": "1 + i/n", "S[i]": "X[i] - H[i]"},
            "states": {
                "X[i]": {"initial": "K[i]", "next": f"S[i]*(1 + r - r*S[i]/K[i]) + {MOVES}"}
            },
            "controls": {"H[i]": {"max": "X[i]"}},
            "economics": {"payoff": "sum(5*H[i] - 2*H[i]^2, i)", "discount": 0.05},
        }
    )
    problem.steady_state() if command == "steady" else problem.optimize()


if __name__ == "__main__":
    if sys.argv[1:]:
        print(timed(lambda: run(sys.argv[1], int(sys.argv[2])))[0], peak_megabytes())
        sys.exit()
    for command in ("steady", "optimize"):
        (few, _), (many, memory) = (
            map(float, subprocess.check_output([sys.executable, __file__, command, count]).split())
            for count in ("10", "100")
        )
        show(f"{command}, 10 states", few)
        show("  100 states", many)
        show("  times as long", many / few, "")
        show("  peak memory", memory, "MB")
