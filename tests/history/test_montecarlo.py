import numpy as np
import pandas as pd
import pytest
import synthetic
from scipy import stats

import bioecon
from bioecon import InputError

STEADY = pd.DataFrame({"year": range(2000, 2010), "catch": 10.0})
PLAIN = bioecon.load("exponential").with_parameters(r=0).with_catches(STEADY)  # ends at K - 100


def rows(result):
    return result.table.set_index("name")


def test_fates_and_bands_match_their_exact_values():
    result = PLAIN.montecarlo({"K": "uniform(0, 2000)"}, require="final <= 900", draws=40_000)
    shares = rows(result).loc[["extinct", "recovered", "fully_recovered", "plausible"]]
    assert (abs(shares["mean"] - [0.05, 1 - 1 / 6, 0.5, 0.45]) < 4 * shares["sd"]).all()
    assert rows(result).loc["K", ["lower", "median", "upper"]].tolist() == pytest.approx(
        [122.5, 550, 977.5], abs=10
    )
    assert result.details["trajectory"]["median"].iloc[-1] == pytest.approx(450, abs=20)
    assert result.details["correlations"]["final"][0] > 0.99
    assert result.details["inputs"][["lag_1", "lag_2"]].abs().max(axis=None) < 0.02


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("uniform(500, 900)", stats.uniform(500, 400)),
        ("normal(K, 100)", stats.norm(10_000, 100)),
        ("lognormal(800, 0.3)", stats.lognorm(0.3, scale=800)),
        ("log-uniform(200, 9000)", stats.loguniform(200, 9000)),
    ],
)
def test_each_distribution(text, exact):
    assert (
        stats.kstest(
            PLAIN.montecarlo({"K": text}, draws=3000).details["draws"]["K"], exact.cdf
        ).pvalue
        > 1e-3
    )


def test_weighting_by_a_survey_gives_the_exact_posterior():
    count = pd.DataFrame({"year": [2000], "absolute": [1000.0], "cv": [0.2]})
    result = PLAIN.with_surveys(count).montecarlo({"K": "loguniform(200, 5000)"}, draws=60_000)
    sd = np.sqrt(np.log(1.04))
    assert rows(result).loc["K", ["lower", "median", "upper"]].tolist() == pytest.approx(
        1000 * np.exp(sd * np.array([-1.96, 0, 1.96])), rel=0.01
    )
    assert result.effective_size == pytest.approx(
        60_000 * 2 * np.sqrt(np.pi) * sd / np.log(25), rel=0.03
    )
    assert rows(result)["sd"]["K"] == pytest.approx(stats.lognorm(sd, scale=1000).std(), rel=0.02)
    band = result.details["trajectory"].iloc[0][["lower", "upper"]].tolist()
    assert band == pytest.approx(1000 * np.exp(sd * np.array([-1.96, 1.96])), rel=0.03)
    few = PLAIN.with_surveys(count).montecarlo({"K": "loguniform(200, 5000)"}, draws=100)
    assert "too small to trust" in " ".join(few.notes)


def test_k_is_solved_for_each_drawn_target_and_failures_are_counted():
    problem = bioecon.load("schaefer").with_catches(synthetic.fishery())
    result = problem.montecarlo(
        {"r": "uniform(0.1, 0.5)"}, target="2005=uniform(-100, 900)", draws=500
    )
    draws = result.details["draws"]
    for row in draws[draws["weight"] > 0][::10].itertuples():
        assert synthetic.schaefer(row.r, row.K)[15] == pytest.approx(row.target, rel=1e-6)
    assert rows(result)["mean"]["failed"] == (draws["target"] <= 0).sum() > 0


def test_higdon_and_fergusons_analysis_runs_on_any_series():
    problem = bioecon.load("canada-greenland-bowhead")
    with pytest.raises(InputError, match="only as a figure"):
        problem.montecarlo()
    series = pd.Series(np.where(np.arange(513) // 10 == 33, 1620.0, 0), index=range(1499, 2012))
    result = problem.with_catches(series).montecarlo(draws=2000)
    cases = result.details["cases"].set_index("case")["extinct"]
    assert (
        len(cases) == 6
        and cases["1"] > cases["6"] >= cases["5"]
        and len(result.details["grid"]) == 18
    )
    assert "no draw survives" in " ".join(result.notes)


@pytest.mark.parametrize(
    "text",
    ["uniform(2, 1)", "normal(1)", "weibull(1, 2)", "lognormal(-1, 1)", "normal(1, -1)", "3"],
)
def test_a_bad_distribution_is_explained(text):
    with pytest.raises(InputError, match=r'`draw\["K"\]`'):
        PLAIN.montecarlo({"K": text})
