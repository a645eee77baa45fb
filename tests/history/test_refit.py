"""The compiled filter and its mode, against a textbook extended Kalman filter and SciPy."""

import numpy as np
import pytest
from scipy.optimize import minimize

import bioecon
from bioecon.history.priors import read_priors
from bioecon.history.refit.kalman import Data, Series
from bioecon.history.refit.specify import specify

YEARS = 25
TIMINGS = (0.0, 0.6)
PRIORS = {"r": (0.3, 0.5), "K": (1500, 0.5), "process_sd": (0.1, 0.5), "sigma_b": (0.15, 0.5)}


def synthetic(seed):
    """Catches and two surveys, of which the second has gaps and falls within the year."""
    random = np.random.default_rng(seed)
    stock, catches = [1000.0], []
    for year in range(YEARS):
        catches.append(0.25 * np.sin(year / 8) * stock[-1])
        grown = stock[-1] * (1.4 - 0.4 * stock[-1] / 1000) - catches[-1]
        stock.append(grown * np.exp(0.1 * random.standard_normal()))
    level = np.log(stock)
    logs = np.array([(1 - f) * level[:-1] + f * level[1:] for f in TIMINGS])
    logs += [[-4], [1]] + 0.15 * random.standard_normal(logs.shape)
    logs[1, ::3] = logs[:, -1] = np.nan
    return logs, np.array(catches)


def textbook(logs, catches, r, size, process_sd, sigma):
    """The nll, and the last stock. The state is log N last year and now, and each log q."""
    mean = np.array([0, np.log(size), 0, 0])
    covariance = np.diag([0, process_sd**2, 1e8, 1e8])
    nll = 0
    for year in range(YEARS):
        seen = [(logs[0, year], [0, 1, 1, 0], 0.15)]
        seen += [(logs[1, year - 1], [1 - TIMINGS[1], TIMINGS[1], 0, 1], sigma)] * (year > 0)
        for value, row, sd in (one for one in seen if np.isfinite(one[0])):
            variance = row @ covariance @ row + sd**2
            innovation = value - row @ mean
            gain = covariance @ row / variance
            mean = mean + gain * innovation
            covariance = covariance - np.outer(gain, gain) * variance
            nll += (innovation**2 / variance + np.log(variance) * (variance < 1e6)) / 2
        stock = np.exp(mean[1])
        following = stock + r * stock * (1 - stock / size) - catches[year]
        motion = np.diag([0.0, stock * (1 + r - 2 * r * stock / size) / following, 1, 1])
        motion[0, 1] = 1
        covariance = motion @ covariance @ motion.T + np.diag([0, process_sd**2, 0, 0])
        mean = np.array([mean[1], np.log(following), *mean[2:]])
    return nll, stock


@pytest.fixture(scope="module")
def refit():
    model = bioecon.load("schaefer")._model
    stated = read_priors(model, {name: f"lognormal{pair}" for name, pair in PRIORS.items()})
    surveys = [
        Series("a", np.zeros(YEARS), np.full(YEARS, 0.15)),
        Series("b", np.full(YEARS, TIMINGS[1]), np.zeros(YEARS), sigma=""),
    ]
    return specify(model, ["r", "K"], stated, ["C"], surveys, np.empty(0))


def data_of(seeds):
    logs, catches = zip(*map(synthetic, seeds))
    return Data(np.stack(logs, axis=2), np.stack(catches, axis=1)[None])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_mode_is_that_of_a_textbook_filter(refit, seed):
    logs, catches = synthetic(seed)
    medians, sds = np.array([*PRIORS.values()]).T

    def height(z):
        return textbook(logs, catches, *medians * np.exp(sds * z))[0] + z @ z / 2

    best = medians * np.exp(sds * minimize(height, np.zeros(4), options={"eps": 1e-4}).x)
    data = data_of([seed])
    batch, filtered = refit.at(data, refit.fit(data).points[None])
    assert [batch[name][0] for name in PRIORS] == pytest.approx(best, rel=3e-3)
    assert filtered.states["N"][0] == pytest.approx(textbook(logs, catches, *best)[1], rel=3e-3)


@pytest.mark.slow
def test_a_replicate_gets_the_same_fit_in_any_company(refit):
    few, many = (refit.fit(data_of(seeds)) for seeds in ([3, 4], [9, 8, 7, 4, 3]))
    np.testing.assert_allclose(few.points, many.points[:2:-1], atol=1e-6)
    np.testing.assert_allclose(few.points[0], refit.fit(data_of([3])).points[0], atol=0.01)
    assert many.converged.all()
