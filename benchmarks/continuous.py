"""Paths in continuous time beside hand-written CasADi collocation of the same accuracy."""

import subprocess
import sys

import casadi as ca
import llvmlite.binding  # noqa: F401
import numpy as np
import sympy.tensor.tensor  # noqa: F401
from timing import agree, show, timed

import bioecon
import bioecon.results.optimum  # imports are not timed, on either side

YEARS = 100
CASES = {  # the rate, the payoff, the start, the control's max, the discount rate and a guess
    "Clark's fishery": ("0.5*X*(1 - X) - H", "(5 - 1/X)*H", 0.2, 1, 0.05, (0.5, 0.1)),
    "A pollutant": ("H - 0.05*X", "-(10 - H)^2 - 0.005*X^2", 20, 100, 0.03, (50, 5)),
}
FUNCTIONS = {
    "Clark's fishery": lambda x, u: (0.5 * x * (1 - x) - u, (5 - 1 / x) * u),
    "A pollutant": lambda x, u: (u - 0.05 * x, -((10 - u) ** 2) - 0.005 * x**2),
}


def with_bioecon(name: str) -> float:
    rate, payoff, start, most, discount, _ = CASES[name]
    document = {
        "states": {"X": {"initial": start, "rate": rate}},
        "controls": {"H": {"max": most}},
        "economics": {"payoff": payoff, "discount": discount},
    }
    return bioecon.load(document).optimize(horizon=YEARS).npv


def with_casadi(name: str, per_year: int) -> float:
    """Radau's three points on an even mesh, with one control in each interval, from one start."""
    *_, start, most, discount, guess = CASES[name]
    count, h, points = YEARS * per_year, 1 / per_year, ca.collocation_points(3, "radau")
    slopes, _, weights = ca.collocation_coeff(points)
    x, u = ca.SX.sym("x", count, 3), ca.SX.sym("u", count)
    rate, payoff = FUNCTIONS[name](x, ca.repmat(u, 1, 3))
    rows = ca.horzcat(ca.vertcat(start, x[:-1, 2]), x) @ slopes - h * rate
    discounts = np.exp(-discount * h * np.add.outer(np.arange(count), points))
    value = h * ca.sum1((payoff * discounts) @ weights)
    program = {"x": ca.veccat(x, u), "f": -value, "g": ca.vec(rows)}
    options = {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0}
    solver = ca.nlpsol("path", "ipopt", program, {"print_time": False, "ipopt": options})
    sizes = [3 * count, count]
    found = solver(
        x0=np.repeat(guess, sizes), lbx=0, ubx=np.repeat([np.inf, most], sizes), lbg=0, ubg=0
    )
    if not solver.stats()["success"]:
        raise SystemExit("CasADi failed")
    return -float(found["f"])


def main() -> None:
    for name in CASES:
        command = [sys.executable, __file__, name]
        seconds = np.median([float(subprocess.check_output(command)) for _ in range(3)])
        coarse, fine = with_casadi(name, 64), with_casadi(name, 128)
        exact = fine + (fine - coarse) / 3  # its error falls as the square of the step
        error = abs(with_bioecon(name) / exact - 1)
        show(f"{name}, {YEARS} years: bioecon", seconds)
        agree("  value", error, 1e-6)
        for wanted in (1e-5, max(error, 1e-8)):
            per_year = next(
                2**k for k in range(8) if abs(with_casadi(name, 2**k) / exact - 1) <= wanted
            )
            peer, _ = timed(lambda name=name, n=per_year: with_casadi(name, n), 3)
            show(f"  CasADi to {wanted:.0e}, which takes {per_year} steps a year", peer)


if __name__ == "__main__":
    if sys.argv[1:]:
        print(timed(lambda: with_bioecon(sys.argv[1]))[0])
    else:
        main()
