"""Random synthetic problems, and a brute-force dynamic programme that shares no code with bioecon.

The programme's answer is the value of a path that it simulates, so it can be reached: an optimum
below it is wrong. `benchmarks/battery.py` runs many of these problems, and the tests a few.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates

import bioecon

HORIZON, MARGIN = 50, 1e-3
KINDS = ("lake", "damage", "depensation", "returns", "fading", "tiny", "concave") * 2
KINDS += ("sediment", "stages")


@dataclass
class Case:
    kind: str
    motion: dict[str, str]  # in Python, which is also a problem file's language
    payoff: str
    most: str
    start: list[float]
    tops: list[float]
    rate: float

    def problem(self):
        states = {
            n: {"initial": x, "next": g} for (n, g), x in zip(self.motion.items(), self.start)
        }
        economics = {"payoff": self.payoff, "discount": self.rate}
        return bioecon.load(
            {"states": states, "controls": {"u": {"max": self.most}}, "economics": economics}
        )

    def step(self, x, shares):
        """The payoff and the next states, for controls that are these shares of their limit."""
        names = {"log": np.log, "exp": np.exp, **dict(zip(self.motion, x))}
        with np.errstate(all="ignore"):
            names["u"] = shares * eval(self.most, names)
            payoff, *following = np.broadcast_arrays(
                *(eval(g, names) for g in (self.payoff, *self.motion.values()))
            )
        allowed = np.isfinite(payoff) & (np.array(following) >= 0).all(axis=0)
        return np.where(allowed, payoff, -1e12), np.nan_to_num(following)


def random_case(seed):
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]

    def any_(low, high):
        return round(random.uniform(low, high), 3)

    rate, left = any_(0.03, 0.12), "(x - u)"
    if kind in ("lake", "sediment"):
        q, b = random.choice([2, 4, 8]), any_(0.45, 0.85)
        payoff = f"{random.choice(['log(u)', '0.4*u', 'u**0.5'])} - {any_(0.02, 0.6)}*x**2"
        motion = {"x": f"x + u - {b}*x + x**{q}/(1 + x**{q})"}
        if kind == "lake":
            return Case(kind, motion, payoff, str(any_(0.3, 2)), [any_(0.01, 2.5)], [8], rate)
        motion = {
            "x": f"x + u - {b}*x + y*x**2/(1 + x**2)",
            "y": f"0.8*y + {any_(0.02, 0.06)}*x + 0.1",
        }
        return Case(kind, motion, payoff, "1", [any_(0.05, 2), any_(0.5, 1)], [8, 3], rate)
    if kind == "damage":
        payoff = f"u - {any_(0.1, 0.5)}*u**2 - {any_(0.3, 2)}*x**4/({any_(1, 4)}**4 + x**4)"
        return Case(kind, {"x": f"{any_(0.6, 0.9)}*x + u"}, payoff, "2", [any_(0, 5)], [21], rate)
    if kind == "stages":
        motion = {
            "x": f"{any_(0.5, 0.8)}*{left} + {any_(0.3, 0.6)}*y",
            "y": f"{any_(1.5, 3)}*{left}**2/(0.1 + {left}**2)/3",
        }
        return Case(
            kind,
            motion,
            f"u**{any_(0.4, 0.9)}",
            "x",
            [any_(0.1, 1.5), any_(0, 0.5)],
            [3.5, 1.1],
            rate,
        )
    growth, payoff, start = (
        f"{left} + {any_(0.2, 0.9)}*{left}*(1 - {left})",
        "u**0.5",
        any_(0.05, 1),
    )
    if kind == "depensation":
        growth = f"{left} + {any_(0.5, 1.5)}*{left}*({left} - {any_(0.1, 0.4)})*(1 - {left})"
        payoff = random.choice(["u", "u**0.5", "u - 0.4*u**2"])
    elif kind == "returns":
        payoff = f"u**{any_(1.05, 1.6)}"
    elif kind == "fading":
        growth, payoff = f"{left} + {any_(0, 0.025)}*{left}*(1 - {left})", f"u**{any_(0.3, 0.8)}"
    elif kind == "tiny":
        growth, start = f"{left}*exp({any_(0.4, 1.5)}*(1 - {left}))", 10 ** any_(-5, -2)
    return Case(kind, {"x": growth}, str(payoff), "x", [start], [1.3], rate)


class BruteForce:
    def __init__(self, case):
        self.case, alone = case, len(case.tops) == 1
        self.count, self.shares = (
            (600, np.linspace(0, 1, 150) ** 2) if alone else (45, np.linspace(0, 1, 30) ** 2)
        )
        axes = [top * np.linspace(0, 1, self.count) ** 2 for top in case.tops]
        payoff, following = case.step(
            np.array(np.meshgrid(*axes, indexing="ij"))[..., None], self.shares
        )
        places, self.values = self._places(following), [np.zeros(payoff.shape[:-1])]
        for _ in range(2 * HORIZON):
            later = map_coordinates(self.values[-1], places, order=1, mode="nearest")
            self.values.append((payoff + later / (1 + case.rate)).max(axis=-1))

    def _places(self, x):
        return [
            np.sqrt(np.maximum(row, 0) / top) * (self.count - 1)
            for row, top in zip(x, self.case.tops)
        ]

    def payoffs(self, x, years_left):
        found, shares = [], np.linspace(0, 1, 1000) ** 2
        for left in years_left:
            payoff, following = self.case.step(x, shares)
            later = map_coordinates(
                self.values[left - 1], self._places(following), order=1, mode="nearest"
            )
            best = (payoff + later / (1 + self.case.rate)).argmax()
            found.append(payoff[best] / (1 + self.case.rate) ** len(found))
            x = following[:, best]
        return np.array(found)


def faults(case):
    """What is wrong with bioecon's answers, and how many of its claims were proofs."""
    problem, brute, found = case.problem(), BruteForce(case), []
    summary = problem.optimize(horizon=HORIZON).details["summary"].iloc[0]
    reached = brute.payoffs(np.array(case.start), range(HORIZON, 0, -1))
    shortfall = (reached.sum() - summary["npv"]) / np.abs(reached).sum()
    if shortfall > (1e-7 if summary["grounds"] == "proved" else MARGIN):
        found.append(
            f"{'false proof' if summary['grounds'] == 'proved' else 'low path'}: {shortfall:.2g}"
        )
    table = problem.steady_state().table
    for _, row in table.iterrows():
        reached = brute.payoffs(row[[*case.motion]].to_numpy(float), [2 * HORIZON] * 600)
        staying = row["payoff"] * (1 + 1 / case.rate)
        size = max(np.abs(reached).sum(), abs(staying), 1e-3)
        gain = (reached.sum() - staying) / size
        if row["verdict"] == "optimal" and gain > (1e-6 if row["grounds"] == "proved" else MARGIN):
            found.append(
                f"{'false proof' if row['grounds'] == 'proved' else 'contradicted'}: {gain:.2g}"
            )
        # The brute force is near enough to find any large gain that is claimed.
        if (
            row["verdict"] == "not optimal"
            and row["value_lost"] / size > max(2 * gain, 0) + 0.05
            and gain > -0.05
        ):
            found.append(f"contradicted: a loss of {row['value_lost']:.2g}")
        if row["verdict"] == "undetermined":
            found.append("undetermined: at a steady state")
    return found, [summary["grounds"], *table["grounds"]].count("proved")
