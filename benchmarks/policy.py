"""Bellman's equation beside QuantEcon's DiscreteDP, and its cost with two and three states."""

import numpy as np
from quantecon.markov import DiscreteDP
from scipy import sparse
from timing import agree, peak_megabytes, show, timed

import bioecon
from bioecon.model.shocks import read_risk
from bioecon.optimum.bellman.solver import solve
from bioecon.optimum.bellman.stage import Stage

SD, RHO, STOCKS = 0.3, 1 / 1.05, np.linspace(0.25, 1.5, 26)
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
SHOCKS, WEIGHTS = np.exp(SD * NODES - SD**2 / 2), WEIGHTS / WEIGHTS.sum()
PROBLEM = {
    "states": {"X": {"initial": 1, "next": "2*(X - H)/(1 + X - H)"}},
    "controls": {"H": {"max": "X"}},
    "economics": {"payoff": "2*sqrt(H)", "discount": 0.05},
    "risk": {"shocks": {"X": f"lognormal({np.exp(-(SD**2) / 2)}, {SD})"}},
}


def by_euler_equation():
    """The endogenous grid method, which needs a smooth, concave problem. It is the reference."""
    left = np.geomspace(1e-5, 12, 20_000)
    stock, harvest = 2 * left, left
    for _ in range(60):
        later = np.interp(SHOCKS[:, None] * 2 * left / (1 + left), stock, harvest)
        harvest = (RHO * 2 / (1 + left) ** 2 * ((WEIGHTS * SHOCKS) @ later**-0.5)) ** -2
        stock = left + harvest
    return np.interp(STOCKS, stock, harvest)


def by_quantecon(size):
    """Sparse policy iteration, with the escapement as the action, and seven nodes for the shock."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    grid, shocks = np.linspace(0, 4, size), np.exp(SD * nodes - SD**2 / 2)
    place = np.minimum(2 * grid[:, None] / (1 + grid[:, None]) * shocks / grid[1], size - 1.001)
    share, weights = place % 1, weights / weights.sum()
    chances = np.hstack([(1 - share) * weights, share * weights]).ravel()
    columns = np.hstack([place, place + 1]).astype(int).ravel()
    moves = sparse.csr_matrix((chances, (np.arange(size).repeat(14), columns)), (size, size))
    state, action = np.tril_indices(size)
    program = DiscreteDP(2 * np.sqrt(grid[state] - grid[action]), moves[action], RHO, state, action)
    return np.interp(STOCKS, grid, grid - grid[program.solve("policy_iteration").sigma])


def by_bioecon():
    """From the text of the problem to the harvests: the same job as the peer's."""
    model = bioecon.load(PROBLEM)._model
    found = solve(Stage(read_risk(model), model.discount, None), STOCKS[None])
    return found.feedback.decision(STOCKS[None]).controls[0]


if __name__ == "__main__":
    exact = by_euler_equation()
    seconds, found = timed(by_bioecon)
    show("2 sqrt(H): bioecon's first solve, reading included", seconds)
    agree("  relative to the Euler equation", np.abs(found / exact - 1).max(), 1e-4)
    show("  again", timed(by_bioecon, 5)[0])
    show(
        "  all of `policy`, with its simulation and second solve",
        timed(bioecon.load(PROBLEM).policy, 3)[0],
    )
    show("The harp seal's policy (two states)", timed(bioecon.load("harp-seal").policy)[0])
    shocked = {"extends": "seal-and-cod", "risk": {"shocks": {"P": "lognormal(1, 0.2)"}}}
    show("Seal and cod (three states, three controls)", timed(bioecon.load(shocked).policy)[0])
    show("  peak memory so far", peak_megabytes(), "MB")
    show("DiscreteDP, Numba's compiling", timed(lambda: by_quantecon(20))[0])
    for size in (1000, 2000):
        seconds, found = timed(lambda size=size: by_quantecon(size), 3)
        show(f"DiscreteDP on {size} points, once compiled", seconds)
        agree("  relative to the Euler equation", np.abs(found / exact - 1).max(), 0.05)
