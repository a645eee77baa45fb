"""A sweep of 101 discount rates beside hand-written CasADi, and the cost of longer horizons."""

import subprocess
import sys
import tracemalloc

import casadi as ca
import llvmlite.binding  # noqa: F401
import numpy as np
import sympy.tensor.tensor  # noqa: F401  SymPy would import this at its first sum
from timing import agree, show, timed

import bioecon
import bioecon.results.optimum  # imports are not timed, on either side
from bioecon.optimum.path import planner

RATES = np.linspace(0, 0.1, 101)
r, K, M0, M, a, b, c, d = 0.4, 4e6, 0.225, 0.075, 22.75, 5.47e-5, 28.25, 2.53e-4
UNITS = np.array([1e6, 1e5, 1e5, 1e4])  # X, P, H, Y
WARM = {"warm_start_init_point": "yes", "mu_init": 1e-9}
WARM |= {f"warm_start_{name}bound_push": 1e-9 for name in ("", "mult_", "slack_")}


def with_casadi(warm: bool, years: int = 200, rates: np.ndarray = RATES) -> np.ndarray:
    z, rate = ca.SX.sym("z", 4, years + 1), ca.SX.sym("rate")
    X, P, H, Y = (z[k, :].T * unit for k, unit in enumerate(UNITS))
    weights = (1 + rate) ** -ca.DM(np.arange(years))
    value = ca.dot(weights, (a * H - b * H**2 + c * Y - d * Y**2)[:-1]) / 1e6
    rows = ca.vertcat(
        (X[1:] - ((1 - M0) * (P - H) + (1 - M) * (X - Y))[:-1]) / 1e6,
        (P[1:] - (r * X * (1 - X / K))[:-1]) / 1e5,
        (P - H)[:-1] / 1e5,
        (X - Y)[:-1] / 1e6,
    )
    lower, upper = np.zeros((years + 1, 4)), np.full((years + 1, 4), np.inf)
    lower[0, :2] = upper[0, :2] = np.array([2530208, 566323]) / UNITS[:2]
    upper[-1, 2:] = 0
    options = {"print_level": 0, "sb": "yes", "tol": 1e-9} | (WARM if warm else {})
    solver = ca.nlpsol(
        "seal",
        "ipopt",
        {"x": ca.vec(z), "p": rate, "f": -value, "g": rows},
        {"print_time": False, "ipopt": options},
    )
    bounds = {
        "lbx": lower.ravel(),
        "ubx": upper.ravel(),
        "lbg": 0,
        "ubg": np.repeat([0, np.inf], 2 * years),
    }
    start, values = {"x0": np.tile([1.5, 3.5, 1.5, 4.0], years + 1)}, []
    for one in rates:
        found = solver(p=one, **bounds, **start)
        if not solver.stats()["success"]:
            raise SystemExit(f"CasADi failed at {one}")
        values.append(-1e6 * float(found["f"]))
        if warm:
            start = {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
    return np.array(values)


def with_bioecon(years: int = 200, rates: np.ndarray = RATES) -> np.ndarray:
    seal = bioecon.load("harp-seal").with_parameters(a=a, c=c)
    return np.atleast_1d(seal.optimize(rates, horizon=years).npv)


def first_sweep(job: str = "once") -> float:
    """In a new process, so that parsing, differentiating and compiling are all counted."""
    return float(
        subprocess.run([sys.executable, __file__, job], capture_output=True, check=True).stdout
    )


def audit_share() -> float:
    """Of a first sweep's time. Run it in a new process."""
    audit, spent = planner.faults_in, []

    def watched(*given: object) -> dict:
        seconds, faults = timed(lambda: audit(*given))
        spent.append(seconds)
        return faults

    planner.faults_in = watched
    whole, _ = timed(with_bioecon)
    return sum(spent) / (whole - sum(spent))


def peak_python_memory(years: int, rate: float) -> float:
    tracemalloc.start()
    with_bioecon(years, np.array([rate]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    with_casadi(False, 5, RATES[:1])  # loads its Ipopt
    ours = float(np.median([first_sweep() for _ in range(3)]))
    cold, cold_values = timed(lambda: with_casadi(False), 3)
    warm, warm_values = timed(lambda: with_casadi(True), 3)
    show("101 rates, 200 years: bioecon, building included", ours)
    show("  CasADi, cold", cold)
    show("  CasADi, warm-started", warm)
    show("  bioecon over cold", ours / cold, "")
    show("  bioecon over warm", ours / warm, "")
    show("  what the audit adds to it", np.median([first_sweep("audit") for _ in range(3)]), "")
    agree(
        "  present values",
        np.abs(np.array([cold_values, warm_values]) / with_bioecon() - 1).max(),
        1e-6,
    )
    for rate in (0.0, 0.04, 0.1):
        rates = np.array([rate])
        short, long = (
            timed(lambda n=n, rates=rates: with_bioecon(n, rates), 5)[0] for n in (200, 2000)
        )
        peer = [
            timed(lambda n=n, rates=rates: with_casadi(False, n, rates))[0] for n in (200, 2000)
        ]
        show(f"2,000 years at {rate:g}: bioecon", long)
        show("  time over that of 200 years", long / short, "")
        show("  the same for CasADi, which cannot see the late years", peer[1] / peer[0], "")
        show(
            "  Python's peak memory over that of 200 years",
            peak_python_memory(2000, rate) / peak_python_memory(200, rate),
            "",
        )


if __name__ == "__main__":
    if sys.argv[1:] == ["once"]:
        print(timed(with_bioecon)[0])
    elif sys.argv[1:] == ["audit"]:
        print(audit_share())
    else:
        main()
