"""Fits, bootstraps and Monte Carlo beside SciPy and NumPy, and the coverage of 95% intervals.

All data here are synthetic.
"""

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from timing import agree, show, timed

import bioecon
import bioecon.results.fit
import bioecon.results.montecarlo

TRUTH = {"r": 0.35, "K": 1000.0, "msy": 87.5}
CATCH = np.concatenate([np.linspace(40, 150, 12), np.linspace(130, 30, 8), np.full(10, 40.0)])
TRIALS = 400


def schaefer(r: float, K: float) -> np.ndarray:
    stock = [K]
    for catch in CATCH[:-1]:
        stock.append(max(stock[-1] + r * stock[-1] * (1 - stock[-1] / K) - catch, 1e-9))
    return np.array(stock)


def synthetic(seed: int) -> pd.DataFrame:
    noise = np.random.default_rng(seed).normal(0, 0.15, len(CATCH))
    index = 0.01 * schaefer(TRUTH["r"], TRUTH["K"]) * np.exp(noise)
    return pd.DataFrame({"year": 1990 + np.arange(len(CATCH)), "catch": CATCH, "index": index})


def with_scipy(data: pd.DataFrame) -> float:
    """The minimum alone, from one good start: no intervals, MSY or retrospective."""
    index = data["index"].to_numpy()

    def residuals(point: np.ndarray) -> np.ndarray:
        errors = np.log(index / schaefer(*np.exp(point)))
        return errors - errors.mean()

    errors = least_squares(residuals, np.log([0.4, 1200]), method="lm").fun
    return len(errors) * (np.log(errors.std()) + 0.5 * np.log(2 * np.pi) + 0.5)


def fits() -> None:
    stock = bioecon.load("schaefer").with_catches(synthetic(0))
    ours, fitted = timed(stock.fit)
    peer, nll = timed(lambda: with_scipy(synthetic(0)), 5)
    show("One fit with intervals and retrospective, compiling included", ours)
    show("  SciPy's least_squares, the minimum alone", peer)
    agree("  nll", abs(fitted.table.set_index("name")["estimate"]["nll"] - nll), 1e-6)
    show("1,000 bootstrap refits", timed(lambda: stock.fit(bootstrap=1000))[0])
    sets = [synthetic(k) for k in range(1000)]
    show("  SciPy on 1,000 such data sets", timed(lambda: [*map(with_scipy, sets)])[0])


def coverage() -> None:
    covered = []
    for seed in range(TRIALS):
        fitted = (
            bioecon.load("schaefer").with_catches(synthetic(seed)).fit(bootstrap=200, seed=seed)
        )
        rows, truth = fitted.table.set_index("name").loc[list(TRUTH)], pd.Series(TRUTH)
        covered.append(
            [
                ~((truth < rows[f"{kind}lower"]) | (truth > rows[f"{kind}upper"]))
                for kind in ("profile_", "")
            ]
        )
    for kind, shares in zip(("profile", "bootstrap"), np.mean(covered, axis=0)):
        for name, share in zip(TRUTH, shares):
            show(f"Coverage of the {kind} interval for {name}, {TRIALS} trials", 100 * share, "%")


def whales(draws: int = 100_000) -> None:
    """A history the length and shape of a humpback's: 188 years, with a burst of whaling."""
    years = np.arange(1830, 2018)
    catch = 3500 * np.exp(-0.5 * ((years - 1911) / 3) ** 2) + 80 * ((years > 1915) & (years < 1965))
    stock = bioecon.load("pella-tomlinson").with_catches(
        pd.DataFrame({"year": years, "catch": catch})
    )
    ours, result = timed(
        lambda: stock.montecarlo(
            {"r": "uniform(0, 0.118)"}, target="2008=uniform(500, 40000)", draws=draws
        )
    )
    table = result.details["draws"]
    r, target = table["r"].to_numpy(), table["target"].to_numpy()

    def with_numpy() -> np.ndarray:
        low, high = np.full(draws, 1e3), np.full(draws, 1e5)
        for _ in range(36):
            size = K = (low + high) / 2
            for taken in catch[years < 2008]:
                size = np.maximum(size + r * size * (1 - (size / K) ** 2.39) - taken, 0)
            low, high = np.where(size < target, K, low), np.where(size < target, high, K)
        return K

    peer, expected = timed(with_numpy)
    show(f"{draws:,} draws with K solved for each, 188 years", ours)
    show("  NumPy bisection", peer)
    agree("  K", np.abs(table["K"].to_numpy() / expected - 1).max(), 1e-6)


if __name__ == "__main__":
    fits()
    whales()
    coverage()
