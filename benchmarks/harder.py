"""Sweeps that are not concave, beside warm-started CasADi: a lake, and a fishery with 12 ages.

bioecon searches at every rate, as it cannot prove these optima. CasADi is told where to
start: in both of the lake's basins, and at the fishery's initial stock. Parameters are ours.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np
from sweep import WARM
from timing import agree, show, timed

import bioecon

RATES, YEARS = np.linspace(0.01, 0.1, 19), 100
AGES = np.arange(1, 13)
WEIGHT, SELECTED = 3.5 * (1 - np.exp(-0.3 * AGES)) ** 3, 1 / (1 + np.exp(-2 * (AGES - 2.5)))
MATURE, INITIAL = 1 / (1 + np.exp(-2 * (AGES - 3))), 800 * np.exp(-0.4 * (AGES - 1))
LAKE = {
    "states": {"x": {"initial": 0.3, "next": "x + u - 0.52*x + x^2/(1 + x^2)"}},
    "controls": {"u": {"max": 2}},
    "economics": {"payoff": "log(u) - 0.5*x^2"},
}
FISHERY = {
    "extends": "baranov",
    "sets": {"a": "1:12"},
    "parameters": {"w[a]": WEIGHT, "selected[a]": SELECTED, "mature[a]": MATURE},
    "states": {"N[a]": {"next": {"8": "S[7]", "12": "S[11] + S[12]"}}},
}


def lake(x: ca.SX, u: ca.SX) -> tuple[ca.SX, ca.SX]:
    return x + u - 0.52 * x + x**2 / (1 + x**2), ca.log(u) - 0.5 * x**2


def fishery(x: ca.SX, F: ca.SX) -> tuple[ca.SX, ca.SX]:
    N, Z = x * INITIAL, 0.25 + SELECTED * F
    S, spawners = N * ca.exp(-Z), ca.dot(MATURE * WEIGHT, N)
    following = ca.vertcat(1000 * spawners / (500 + spawners), S[:10], S[10] + S[11])
    return following / INITIAL, 2 * ca.sqrt(ca.dot(WEIGHT * SELECTED * F / Z, N - S)) - 10 * F


def with_casadi(year: Callable, initial: np.ndarray, most: float, guesses: list) -> np.ndarray:
    size = len(initial)
    z, rate = ca.SX.sym("z", size + 1, YEARS + 1), ca.SX.sym("rate")
    x, u = ca.SX.sym("x", size), ca.SX.sym("u")
    step = ca.Function("year", [x, u], [*year(x, u)]).map(YEARS)
    following, payoff = step(z[:size, :-1], z[size, :-1])
    value = payoff @ (1 + rate) ** -ca.DM(np.arange(YEARS))
    program = {"x": ca.vec(z), "p": rate, "f": -value, "g": ca.vec(z[:size, 1:] - following)}
    quiet = {"print_level": 0, "sb": "yes", "tol": 1e-9, "bound_relax_factor": 0}
    solver = ca.nlpsol("sweep", "ipopt", program, {"print_time": False, "ipopt": quiet | WARM})
    lower, upper = np.zeros((YEARS + 1, size + 1)), np.full((YEARS + 1, size + 1), np.inf)
    lower[0, :size] = upper[0, :size] = initial
    upper[:, size], upper[-1, size] = most, 0
    values = np.full((len(guesses), len(RATES)), -np.inf)
    for row, guess in zip(values, guesses):
        start = {"x0": np.tile(guess, YEARS + 1)}
        for k, one in enumerate(RATES):
            found = solver(p=one, lbx=lower.ravel(), ubx=upper.ravel(), lbg=0, ubg=0, **start)
            if solver.stats()["success"]:
                row[k] = -float(found["f"])
                start = {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
    return values.max(axis=0)


def beside(name: str, problem: dict, peer: Callable[[], np.ndarray]) -> None:
    ours, values = timed(
        lambda: bioecon.load(problem).optimize(RATES, horizon=YEARS).npv.to_numpy()
    )
    theirs, expected = timed(peer, 3)
    show(f"{name}, {len(RATES)} rates: bioecon, building included", ours)
    show("  CasADi, warm-started", theirs)
    show("  bioecon over CasADi", ours / theirs, "")
    gain = (values - expected) / np.abs(expected)
    agree("  present values where CasADi's is higher", max(0, -gain.min()), 1e-6)
    show("  rates at which CasADi stops at a worse optimum", (gain > 1e-6).sum(), "")


if __name__ == "__main__":
    beside(
        "The lake",
        LAKE,
        lambda: with_casadi(lake, np.array([0.3]), 2, [[0.3, 0.07], [2, 0.25]]),
    )
    beside("12 ages", FISHERY, lambda: with_casadi(fishery, np.ones(12), 3, [[*np.ones(12), 0.2]]))
