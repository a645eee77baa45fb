"""Synthetic data, made by a plain loop from known parameters."""

import numpy as np
import pandas as pd

CATCH = np.concatenate([np.linspace(40, 150, 12), np.linspace(130, 30, 8), np.full(10, 40.0)])
YEARS = 1990 + np.arange(len(CATCH))
R, K = 0.35, 1000.0


def schaefer(r=R, size=K, depletion=1.0, catches=CATCH):
    stock = [depletion * size]
    for catch in catches:
        stock.append(max(stock[-1] + r * stock[-1] * (1 - stock[-1] / size) - catch, 1e-9))
    return np.array(stock)


def fishery(sd=0.1, seed=0, depletion=1.0, q=0.01):
    noise = np.random.default_rng(seed).normal(0, sd, len(CATCH))
    index = q * schaefer(depletion=depletion)[:-1] * np.exp(noise)
    return pd.DataFrame({"year": YEARS, "catch": CATCH, "cpue": index})


def noisy_fishery(process_sd, seed, years=30):
    """A Schaefer stock of random growth, fished past its MSY rate and then less. And its truth."""
    random = np.random.default_rng([seed, years])
    r, size = np.exp(random.uniform(np.log([0.15, 500]), np.log([0.6, 50_000])))
    peak, late = random.uniform([1, 0.3], [2, 1])
    rates = r / 2 * np.interp(np.arange(years) % 30, [0, 12, 20, 30], [0.2, peak, late, late])
    shocks = np.exp(process_sd * random.standard_normal(years + 1))
    stock = [size * shocks[0]]
    for rate, shock in zip(rates, shocks[1:]):
        stock.append(stock[-1] * (1 + r * (1 - stock[-1] / size) - rate) * shock)
    index = 0.01 * np.array(stock[:-1]) * np.exp(0.15 * random.standard_normal(years))
    data = {"year": 2026 - years + np.arange(years), "catch": rates * stock[:-1], "cpue": index}
    return pd.DataFrame(data), {"r": r, "K": size, "msy": r * size / 4, "final": stock[-1]}
