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
