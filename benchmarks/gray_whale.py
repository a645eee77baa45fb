"""The 387 runs of the gray whale's Tables 3-14 beside a plain Python loop, and 500 refits."""

import math

import pandas as pd
from scipy.optimize import brentq
from timing import agree, show, timed

import bioecon
from bioecon.history.solutions import solve_cases
from bioecon.model.loading import load_model
from bioecon.model.problem_file import BUNDLED
from bioecon.published.gray_whale import SETTINGS, hitter_runs

CATCHES = pd.read_csv(BUNDLED / "data/gray-whale/catches.csv", index_col="year").to_dict("index")


def catches_of(case: dict[str, float]) -> list[tuple[int, float, float]]:
    found = []
    for year in range(int(case["aboriginal_start"]) if case["aboriginal"] else 1846, 1988):
        row, ratio = CATCHES[max(year, 1600)], case["female_ratio"]
        female, male = row["commercial_female"], row["commercial_male"]
        if ratio != 2:
            female, male = (female + male) * ratio / (1 + ratio), (female + male) / (1 + ratio)
        scale, native = case["mu_c"] if year <= 1900 else 1, case["aboriginal"] * case["mu_a"]
        found.append(
            (
                year,
                scale * female + native * row["aboriginal_female"],
                scale * male + native * row["aboriginal_male"],
            )
        )
    return found


def one_root(case: dict[str, float]) -> float:
    """By bisection, so it finds one root where there may be several."""
    S, tm, tr, F, L = (
        math.exp(-case["M"]),
        int(case["tm"]),
        int(case["tr"]),
        case["msyr"],
        case["msyl"],
    )
    A, z, catches = 0.0, 1.0, catches_of(case)
    if F:
        h = (1 - S * (1 - F)) / ((1 - S) * (1 - F) ** (tm - tr))
        slope = h * (S / (1 - S * (1 - F)) + (tm - tr) / (1 - F))
        z = brentq(lambda z: z * L**z / (1 - L**z) - F * slope / (h - 1), 1e-3, 100, xtol=1e-15)
        A = (h - 1) / (1 - L**z)

    def size_in_1988(K: float) -> float:
        ages = [K * (1 - S) / S / 2 * S**age / (1 - S if age == tm else 1) for age in range(tm + 1)]
        sexes = [ages, ages]
        for year, *taken in catches:
            for k, n in enumerate(sexes):
                spared = 1 - taken[k] / sum(n[tr:])
                if spared <= 0:
                    return 0
                n = [S * x for x in n[:tr]] + [S * spared * x for x in n[tr:]]
                sexes[k] = [0, *n[: tm - 1], n[tm - 1] + n[tm]]
            capacity = K * S ** (tr - 1) * (1 + (case["mu_k"] - 1) * max(0, year - 1845) / 142)
            density = (sum(sexes[0][tr:]) + sum(sexes[1][tr:])) / capacity
            sexes[0][0] = sexes[1][0] = max(
                0, (1 - S) / S**tm * sexes[0][tm] * (1 + A * (1 - density**z))
            )
        return sum(sexes[0][1:]) + sum(sexes[1][1:])

    low, high = 5e3, 1e6
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if size_in_1988(middle) < case["@target"] else (low, middle)
    return high


def main() -> None:
    cases = hitter_runs()[SETTINGS].drop_duplicates().reset_index(drop=True)
    ours, roots = timed(lambda: solve_cases(load_model("gray-whale"), "K", 1988, cases))
    peer, expected = timed(lambda: [one_root(case) for case in cases.to_dict("records")])
    show(f"{len(cases)} runs, every root of each, compiling included", ours)
    show("  plain Python, one root of each", peer)
    agree(
        "  K, in whales",
        max(min(abs(row["K"] - K) for row in rows) for rows, K in zip(roots, expected)),
        1e-4,
    )
    whale = bioecon.load("gray-whale").with_parameters(mu_c=2.5, mu_a=2.5)
    show("A fit with 500 bootstrap refits", timed(lambda: whale.fit(bootstrap=500))[0])


if __name__ == "__main__":
    main()
