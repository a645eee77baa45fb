"""State-space assessment, against the Kalman filter and differences. All data are synthetic."""

import numpy as np
import pandas as pd
import pytest
import synthetic
from scipy import stats

import bioecon
from bioecon import InputError, SolveError
from bioecon.history.bayes import checks, geometry
from bioecon.history.bayes.density import Density
from bioecon.history.bayes.statespace import state_space
from bioecon.history.priors import read_priors

DATA, TRUTH = synthetic.noisy_fishery(0.1, 0)
STOCK = bioecon.load("schaefer").with_catches(DATA)
LOGS = np.log(DATA["cpue"] / DATA["cpue"].mean()).to_numpy() + 3.6
LOGS[[3, 4, 17]] = np.nan
SEEN = np.isfinite(LOGS)
GOMPERTZ = {
    "parameters": {"a": 0.36},
    "states": {
        "X": {
            "initial": "exp(10*a)",
            "next": "exp(a)*X^0.9 - C",
            "process_sd": "where(t < 1, process_sd/sqrt(0.19), process_sd)",
        }
    },
    "controls": {"C": {}},
    "history": {"data": {"year": DATA["year"], "catch": 0 * DATA["catch"]}},
    "surveys": {
        "count": {
            "absolute": True,
            "data": {"year": DATA["year"][SEEN], "index": np.exp(LOGS[SEEN])},
        }
    },
    "priors": {"a": "normal(0.36, 0.05)", "process_sd": "halfnormal(0.2)", "sigma": 0.1},
}


def kalman(a, process_sd, sigma=0.1, logs=LOGS):
    """The log likelihood, and the mean and variance of the log stock after the last year."""
    mean, variance, total = 10 * a, process_sd**2 / 0.19, 0
    for seen in logs:
        if np.isfinite(seen):
            total = total + stats.norm.logpdf(seen, mean, np.sqrt(variance + sigma**2))
            gain = variance / (variance + sigma**2)
            mean, variance = mean + gain * (seen - mean), variance * (1 - gain)
        mean, variance = a + 0.9 * mean, 0.81 * variance + process_sd**2
    return total, mean, variance


def settled(problem, names, priors=None):
    model = problem._model
    density = Density(state_space(model, names, read_priors(model, priors)))
    geometry.settle(density, density.space)
    return density


@pytest.fixture(scope="module")
def assessed():
    return STOCK.with_payoff("10*C").with_discount(0.05).assess(peels=2)


def test_the_gompertz_likelihood_is_the_kalman_filters():
    density = settled(bioecon.load(GOMPERTZ), ["a"])
    density.whiten(np.zeros(2), np.eye(2))
    z = np.random.default_rng(0).normal(size=density.size - 2)
    for a, sd in [(0.36, 0.1), (0.33, 0.3), (0.4, 0.02)]:
        raws = [prior.raw(value) for prior, value in zip(density.space.priors.values(), (a, sd))]
        prior = -((a - 0.36) ** 2) / 0.005 - sd**2 / 0.08 + np.log(sd)
        assert density(np.append(raws, z))[0] - prior + z @ z / 2 == pytest.approx(
            kalman(a, sd)[0], abs=1e-8
        )


def test_surveys_within_the_year_have_the_likelihood_of_their_joint_normal():
    """It holds for every z, so the smoother is exact too."""
    timing = np.random.default_rng(1).choice([0, 0.25, 0.9], SEEN.sum())
    counts = {"year": DATA["year"][SEEN] + timing, "index": np.exp(LOGS[SEEN])}
    document = GOMPERTZ | {"surveys": {"count": {"absolute": True, "data": counts}}}
    density = settled(bioecon.load(document), ["a"])
    density.whiten(np.zeros(2), np.eye(2))
    years = np.arange(len(LOGS) + 1)
    weights = np.maximum(1 - np.abs((np.flatnonzero(SEEN) + timing)[:, None] - years), 0)
    z = np.random.default_rng(0).normal(size=density.size - 2)
    for a, sd in [(0.36, 0.1), (0.33, 0.3), (0.4, 0.02)]:
        stocks = sd**2 / 0.19 * 0.9 ** np.abs(years[:, None] - years)
        joint = weights @ stocks @ weights.T + 0.01 * np.eye(len(timing))
        expected = stats.multivariate_normal.logpdf(LOGS[SEEN] - 10 * a, cov=joint)
        raws = [prior.raw(value) for prior, value in zip(density.space.priors.values(), (a, sd))]
        prior = -((a - 0.36) ** 2) / 0.005 - sd**2 / 0.08 + np.log(sd)
        assert density(np.append(raws, z))[0] - prior + z @ z / 2 == pytest.approx(
            expected, abs=1e-7
        )


@pytest.mark.long
def test_a_prior_on_the_stock_in_any_year_updates_it_as_a_normal_would():
    """With all else fixed, the log stock of a year is normal given the counts."""
    year = 4  # which has no count
    years = np.arange(len(LOGS))
    stocks = 0.01 / 0.19 * 0.9 ** np.abs(years[:, None] - years)
    gains = np.linalg.solve(stocks[SEEN][:, SEEN] + 0.01 * np.eye(SEEN.sum()), stocks[SEEN, year])
    mean = 3.6 + gains @ (LOGS[SEEN] - 3.6)
    variance = stocks[year, year] - gains @ stocks[SEEN, year]
    believed = mean + 0.3
    name = f"stock_{DATA['year'][year]}"
    priors = {"a": 0.36, "process_sd": 0.1, name: f"lognormal({np.exp(believed)}, 0.1)"}
    found = bioecon.load(GOMPERTZ).assess("a", priors=priors, peels=0).details["trajectory"]
    shift = (believed - 0.01 - mean) * variance / (variance + 0.01)  # the prior is on the size
    assert np.log(found["abundance"][year]) == pytest.approx(mean + shift, abs=0.012)


@pytest.mark.long
def test_the_posterior_is_that_of_quadrature_even_where_process_error_may_vanish():
    a, sd = np.meshgrid(np.linspace(0.2, 0.5, 400), np.linspace(1e-4, 0.5, 400))
    total, mean, variance = kalman(a, sd)
    weights = np.exp(total - (a - 0.36) ** 2 / 0.005 - sd**2 / 0.08)
    rows = (
        bioecon.load(GOMPERTZ)
        .assess(peels=0)
        .table.set_index("name")[["lower", "estimate", "upper"]]
    )
    for name, below in {
        "a": lambda x: a < x,
        "process_sd": lambda x: sd < x,
        "final": lambda x: stats.norm.cdf(np.log(x), mean, np.sqrt(variance)),
    }.items():
        shares = np.array([np.average(below(x), weights=weights) for x in rows.loc[name]])
        assert (np.abs(shares - [0.025, 0.5, 0.975]) < [0.012, 0.035, 0.012]).all(), name


@pytest.mark.long
def test_each_peel_and_its_forecast_are_the_kalman_filters_without_the_later_surveys():
    """The last counts are far too high, so a peel that saw them would be too."""
    logs = LOGS + 0.6 * (np.arange(len(LOGS)) >= len(LOGS) - 2)
    counts = {"year": DATA["year"][SEEN], "index": np.exp(logs[SEEN])}
    document = GOMPERTZ | {"surveys": {"count": {"absolute": True, "data": counts}}}
    details = bioecon.load(document).assess(priors={"process_sd": 0.1}, peels=2).details
    stocks = details["retrospective"].groupby("peel")["abundance"].last()
    a = np.linspace(0.2, 0.5, 400)
    for peel in (1, 2):
        total, ahead, _ = kalman(a, 0.1, logs=logs[:-peel])
        weights = np.exp(total - (a - 0.36) ** 2 / 0.005)
        # The log stock is normal, with a standard deviation of 0.08, and 0.13 a year ahead.
        last = np.average((ahead - a) / 0.9, weights=weights)
        assert np.log(stocks[peel]) == pytest.approx(last, abs=0.025)
        forecast = np.log(details["hindcast"]["forecast"][peel - 1])
        assert forecast == pytest.approx(np.average(ahead, weights=weights), abs=0.04)


def other(motion, **sections):
    size, first = TRUTH["K"], {"initial": "K"} | motion
    document = {"parameters": {"r": 0.3, "K": size}, "states": {"N": first}, "controls": {"C": {}}}
    return bioecon.load(
        document
        | {k: document.get(k, {}) | v if isinstance(v, dict) else v for k, v in sections.items()}
    ).with_catches(DATA)


MODELS = {
    "a lag": lambda: other({"next": "0.8*N + (0.2 + r*(1 - N[t-2]/K))*N[t-2] - C"}),
    "two stages": lambda: other(
        {"next": "0.7*N + J - C"},
        states={"J": {"initial": "0.3*K", "next": "N*(0.3 + r*(1 - N/K))"}},
    ),
    "a state without error": lambda: other(
        {"next": "0.7*N + J - C"},
        states={"J": {"initial": "0.3*K", "next": "N*(0.3 + r*(1 - N/K))", "process_sd": 0}},
    ),
    "continuous time": lambda: other({"rate": "r*N*(1 - N/K) - C"}),
    "seasons": lambda: other({"next": "N + step*r*(1 + sin(2*pi*t))*N*(1 - N/K) - C"}, step=0.25),
    "an effort": lambda: other({"next": "N*exp(-C) + r*N*(1 - N/K)"}, harvest="N*(1 - exp(-C))"),
    "a root": lambda: other(
        {"next": "N + g*N*(1 - N/K) - C"},
        roots={"g": {"equation": "log(1 + g) - r", "between": [0, 9]}},
    ),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.long
def test_the_gradient_is_the_slope_and_the_path_is_the_models_own(name):
    density = settled(MODELS[name](), ["r", "K"])
    point, way = np.random.default_rng(0).normal(0, 0.3, (2, density.size))
    slope = (density(point + 1e-6 * way)[0] - density(point - 1e-6 * way)[0]) / 2e-6
    assert density(point)[1] @ way == pytest.approx(slope, rel=1e-5)
    exact = settled(MODELS[name](), ["r", "K"], {"process_sd": 0})
    exact(np.zeros(exact.size))
    run = (
        MODELS[name]().with_parameters(**{n: exact[f"value {n}"][0] for n in ("r", "K")}).simulate()
    )
    np.testing.assert_allclose(exact.opening("N")[:31], run.table["N"], rtol=1e-9)


@pytest.mark.parametrize("name", ["a lag", "two stages", "continuous time"])
@pytest.mark.long
def test_other_models_converge_and_can_be_projected(name, tmp_path):
    result = MODELS[name]().assess(peels=0)
    result.save(tmp_path / "saved.toml")
    assert result.table["rhat"].max() < 1.01
    row = (
        bioecon.load(tmp_path / "saved.toml")
        .scenarios({"none": "moratorium"}, horizon=5)
        .table.iloc[0]
    )
    assert row["final_lower"] < row["final_upper"] and not row["failed"]


@pytest.mark.slow
def test_it_converges_holds_the_truth_and_has_the_rows_of_a_fit(assessed):
    rows = assessed.table.set_index("name")
    assert [*assessed.table] == ["name", "estimate", "lower", "upper", "ess", "rhat"]
    assert {*rows.index} == {*STOCK.fit().table["name"], "process_sd"}
    assert rows["rhat"].max() < 1.01 and rows["ess"].min() > 400
    assert all(rows["lower"][name] < value < rows["upper"][name] for name, value in TRUTH.items())
    draws = assessed.details["draws"]
    np.testing.assert_allclose(draws["msy"], draws["r"] * draws["K"] / 4, rtol=1e-8)
    assert "lognormal(0.1, 1)" in repr(assessed) and len(assessed.plot().axes) == 11


@pytest.mark.slow
def test_the_checks_follow_from_the_tables(assessed):
    details = assessed.details
    found, forecasts = details["checks"].set_index("check")["value"], details["hindcast"]
    logs = np.log(DATA["cpue"].to_numpy())
    assert forecasts["year"].tolist() == [2025, 2024]
    missed = np.abs(logs[:-3:-1] - np.log(forecasts["forecast"])).mean()
    assert found["hindcast MASE"] == pytest.approx(missed / np.abs(np.diff(logs[-3:])).mean())
    assert found["RMSE, %"] == pytest.approx(
        100 * np.sqrt(np.mean((logs - np.log(details["residuals"]["fitted"])) ** 2))
    )
    red = details["draws"].eval("b_over_bmsy < 1 and f_over_fmsy > 1").mean()
    assert details["kobe"].query("overfished and overfishing")["probability"].item() == red


def test_the_runs_test():
    # 4 runs of 5 and 5 signs: a mean of 6, and a variance of 20/9.
    assert checks.runs_test(np.repeat([1, -1, 1, -1], [3, 2, 2, 3])) == pytest.approx(
        0.08986, abs=1e-5
    )
    assert checks.runs_test(np.ones(6)) == 0


@pytest.mark.slow
def test_arviz_reads_the_draws(assessed):
    from arviz_stats.base import array_stats

    draws = assessed.posterior
    assert draws["abundance"].dims == ("chain", "draw", "year")
    np.testing.assert_allclose(draws["abundance"].sel(year=2026), draws["final"])
    assert array_stats.rhat(draws["r"].to_numpy()) == assessed.table["rhat"][0]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_arviz_cross_validates_from_each_surveys_log_likelihood(assessed):
    arviz = pytest.importorskip("arviz")
    draws = assessed.inference_data
    stock = draws["posterior"]["abundance"].sel(year=DATA["year"].to_numpy()).to_numpy()
    q, sigma = (draws["posterior"][name].to_numpy()[..., None] for name in ("q", "sigma"))
    expected = stats.norm.logpdf(np.log(DATA["cpue"].to_numpy()), np.log(q * stock), sigma)
    np.testing.assert_allclose(draws["log_likelihood"]["surveys"], expected, atol=1e-6)
    loo = arviz.loo(draws)
    parameters = loo.p_loo if hasattr(loo, "p_loo") else loo.p  # as ArviZ 1.0 calls it
    assert 1 < parameters < len(DATA)


@pytest.mark.long
def test_a_saved_assessment_projects_with_each_draws_process_error_and_repeats(assessed, cli):
    assessed.save("stock.toml")
    saved = bioecon.load("stock.toml")
    draws, normal = saved._model.draws, stats.norm.ppf((np.arange(200) + 0.5) / 200)[:, None]
    grown = draws.eval("N + r*N*(1 - N/K)").to_numpy() * np.exp(
        draws["process_sd"].to_numpy() * normal
    )
    run = saved.scenarios({"none": "moratorium"}, horizon=1, replicates=100_000)
    ends = run.table.loc[0, ["final_lower", "final_upper"]]
    error = (0.025 * 0.975 / 100_000) ** 0.5  # of the share below a sampled percentile
    assert [(grown < end).mean() for end in ends] == pytest.approx([0.025, 0.975], abs=4 * error)
    chance = saved.kobe([0], horizon=2, replicates=50_000).table["p_not_overfished"][1]
    assert chance == pytest.approx((grown >= draws["K"].to_numpy() / 2).mean(), abs=0.01)
    assert "risk" in saved.policy().details and "N_lower" in saved.steady_state().table
    again = cli("assess stock.toml --peels 0 --jobs 2 --format csv").estimates
    assert again["K"] == pytest.approx(assessed.estimates["K"], rel=0.03)


@pytest.mark.long
def test_the_same_seed_gives_the_same_draws_on_any_number_of_cores(assessed):
    with bioecon.parallel(2):
        again = STOCK.assess(peels=0)
    pd.testing.assert_frame_equal(
        again.details["draws"], assessed.details["draws"], check_exact=True
    )


@pytest.mark.long
def test_catches_alone_give_back_the_prior_and_say_so():
    stock = bioecon.load("schaefer").with_catches(DATA[["year", "catch"]])
    result = stock.assess(priors={"final_over_unfished": "uniform(0.3, 0.5)"})
    row = result.table.set_index("name").loc["final_over_unfished"]
    assert 0.29 < row["lower"] < 0.32 and 0.48 < row["upper"] < 0.51
    assert "mostly the priors" in result.warnings[0]
    # The same by plain simulation from the default priors.
    noise = np.random.default_rng(1).normal(size=(len(DATA) + 4, 300_000))
    middle = result.details["priors"].set_index("name")["prior_median"]["K"]
    r, K, sd = np.c_[[0.3, middle, 0.1]] * np.exp(noise[:3])
    size = K * np.exp(sd * noise[3])
    for catch, shock in zip(DATA["catch"], noise[4:]):
        size = np.maximum(size + r * size * (1 - size / K) - catch, 0) * np.exp(sd * shock)
    kept = r[(r < 2) & (np.abs(size / K - 0.4) < 0.1)]
    ends = result.table.set_index("name").loc["r", ["lower", "estimate", "upper"]]
    assert [(kept < end).mean() for end in ends] == pytest.approx([0.025, 0.5, 0.975], abs=0.03)


@pytest.mark.parametrize("limit", ["TRIES", "GRADIENTS"])
@pytest.mark.slow
def test_a_spent_budget_is_an_error_that_names_what_is_left_open(monkeypatch, limit):
    monkeypatch.setattr(bioecon.limits, limit, 1)
    with pytest.raises(SolveError, match=r"not converged.* The data leave \w+ open.*`priors="):
        STOCK.assess(draws=100)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"rr": "normal(1, 1)"}, "Did you mean 'r'"),
        ({"r": "uniform(3, 4)"}, "outside 0.001 to 2"),
        ({"K": "bernoulli(0.5)"}, "spread of values"),
        ({"K": "normal(5, 0)"}, "spread of values"),
        ({"sigma": 0}, "states no error"),
        ({"q": "uniform(-2, -1)"}, "must be positive"),
        ({"final": 3}, "cannot be fixed"),
        ({"stock_1900": "lognormal(5, 1)"}, "prior on stock_1900 is 1900, but the catches"),
    ],
)
def test_a_bad_prior_is_refused(priors, message):
    with pytest.raises(InputError, match=message):
        STOCK.assess(priors=priors)


def test_a_prior_is_a_penalty_in_a_fit():
    from scipy.optimize import minimize

    data = synthetic.fishery()
    data_logs = np.log(data["cpue"])

    def cost(point):
        errors = data_logs - np.log(synthetic.schaefer(*np.exp(point))[:-1])
        return 30 * np.log(errors.std(ddof=0)) - 50 * point[0] + 200 * np.exp(point[0])

    best = np.exp(minimize(cost, np.log([0.3, 1200]), method="Nelder-Mead", tol=1e-10).x)
    fitted = bioecon.load("schaefer").with_catches(data).fit(priors={"r": "gamma(50, 200)"})
    assert [*fitted.estimates.values()] == pytest.approx(best, rel=1e-5)


@pytest.mark.long
def test_a_fit_warns_of_process_error_where_there_is_much_and_seldom_where_there_is_none():
    def warned(sd):
        fits = (
            bioecon.load("schaefer").with_catches(synthetic.noisy_fishery(sd, k)[0]).fit()
            for k in range(8)
        )
        return sum("process error" in " ".join(fit.warnings) for fit in fits)

    assert warned(0) <= 1 and warned(0.2) >= 5


@pytest.mark.parametrize("name", ["process_sd", "sigma", "q"])
def test_an_error_or_a_catchability_cannot_be_fixed_below_zero(name):
    stock = bioecon.load("schaefer").with_catches(synthetic.fishery())
    with pytest.raises(bioecon.InputError, match=f"{name} cannot be (negative|-0.1)"):
        stock.assess(priors={name: -0.1})
