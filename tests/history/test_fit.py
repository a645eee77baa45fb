"""Fits to synthetic data, against the truth and against SciPy on a plain loop."""

import re

import numpy as np
import pandas as pd
import pytest
import synthetic
from scipy import stats
from scipy.optimize import least_squares, minimize, minimize_scalar

import bioecon
from bioecon import InputError

DATA = synthetic.fishery()
SCHAEFER = bioecon.load("schaefer")


def nll(r, size, years=30):
    errors = np.log(DATA["cpue"].to_numpy() / synthetic.schaefer(r, size)[:-1])[:years]
    return years * (np.log(errors.std()) + 0.5 * np.log(2 * np.pi) + 0.5)


def scipy_fit(function):
    return minimize(
        lambda p: function(*p),
        [0.35, 1000],
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-12},
    )


@pytest.fixture(scope="module")
def fitted():
    return SCHAEFER.with_catches(DATA).fit()


@pytest.mark.slow
def test_the_optimum_and_what_follows_from_it(fitted):
    best, found = scipy_fit(nll), fitted.table.set_index("name")["estimate"]
    (r, size), stock = best.x, synthetic.schaefer(*best.x)
    expected = {
        "r": r,
        "K": size,
        "nll": best.fun,
        "msy": r * size / 4,
        "b_over_bmsy": 2 * stock[-1] / size,
        "f_over_fmsy": 80 / stock[-2] / r,
    }
    assert found[list(expected)].to_dict() == pytest.approx(expected, rel=1e-5)
    residuals = np.log(DATA["cpue"] / stock[:-1])
    np.testing.assert_allclose(
        fitted.details["residuals"]["residual"], residuals - residuals.mean(), atol=1e-5
    )


@pytest.mark.slow
def test_limits_lie_where_the_profile_crosses_its_threshold(fitted):
    rows, best = fitted.table.set_index("name"), scipy_fit(nll).fun
    rise = 15 * np.log1p(stats.f.ppf(0.95, 1, 27) / 27)
    for end in ("lower", "upper"):
        profiles = {"r": lambda v, k: nll(v, k), "msy": lambda v, k: nll(4 * v / k, k)}
        for name, profile in profiles.items():
            sizes = np.linspace(600, 1800, 1500)
            near = sizes[np.argmin([profile(rows[end][name], k) for k in sizes])]
            lowest = minimize_scalar(
                lambda k, v=rows[end][name], f=profile: f(v, k), bounds=(near - 1, near + 1)
            ).fun
            assert lowest - best == pytest.approx(rise, abs=0.03)


@pytest.mark.slow
def test_mohns_rho(fitted):
    full = synthetic.schaefer(*scipy_fit(nll).x)
    peels = [
        synthetic.schaefer(*scipy_fit(lambda r, k, n=n: nll(r, k, n)).x)[n - 1] / full[n - 1] - 1
        for n in range(25, 30)
    ]
    assert fitted.table.set_index("name")["estimate"]["mohns_rho"] == pytest.approx(
        np.mean(peels), abs=1e-5
    )


@pytest.mark.parametrize("unit", [1e-3, 1, 1e9])
def test_known_parameters_are_recovered_in_any_units(unit):
    data = synthetic.fishery(sd=1e-4, depletion=0.8).assign(catch=unit * synthetic.CATCH)
    found = SCHAEFER.with_catches(data).fit("r,K,depletion").estimates
    assert found == pytest.approx(
        {"r": synthetic.R, "K": unit * synthetic.K, "depletion": 0.8}, rel=2e-3
    )


def test_absolute_and_relative_surveys_with_cvs():
    counts = (
        synthetic.fishery(0.2, seed=1, q=1)
        .assign(cv=0.2)
        .drop(columns="catch")[::7]
        .rename(columns={"cpue": "count"})
    )
    index = DATA.assign(cv=np.linspace(0.05, 0.3, 30)).drop(columns="catch")

    def joint(r, size):
        stock, sd = synthetic.schaefer(r, size)[:-1], np.sqrt(np.log1p(index["cv"] ** 2))
        errors = np.log(index["cpue"] / stock)
        relative = stats.norm.logpdf(errors, np.average(errors, weights=sd**-2), sd).sum()
        return (
            -relative
            - stats.norm.logpdf(
                np.log(counts["count"] / stock[::7]), 0, np.sqrt(np.log(1.04))
            ).sum()
        )

    result = SCHAEFER.with_catches(DATA).with_surveys(counts, index, absolute="count").fit()
    assert result.table.set_index("name")["estimate"]["nll"] == pytest.approx(
        scipy_fit(joint).fun, abs=1e-6
    )


@pytest.mark.slow
def test_the_bootstrap_is_seeded_and_agrees_with_the_profile():
    first, again, other = (
        SCHAEFER.with_catches(DATA).fit(bootstrap=300, seed=seed).table for seed in (3, 3, 4)
    )
    assert first.equals(again) and not first.equals(other)
    np.testing.assert_allclose(
        first[["lower", "upper"]][:3], first[["profile_lower", "profile_upper"]][:3], rtol=0.1
    )


def test_data_that_say_nothing_are_flagged():
    flat = DATA.assign(cpue=np.resize([0.8, 1.2, 1.0], 30))
    result = SCHAEFER.with_catches(flat).fit()
    row = result.table.set_index("name").loc["K"]
    assert row["status"] == "not determined" and np.isnan(row["upper"])
    assert "do not determine K" in " ".join(result.notes) and "?" in repr(result)


def test_a_parameter_on_its_bound_is_flagged(write):
    narrow = bioecon.load(write("narrow.toml", 'extends = "schaefer"\n[ranges]\nr = [0.01, 0.25]'))
    assert narrow.with_catches(DATA).fit().table["status"][:2].tolist() == [
        "at a bound",
        "rests on a bound",
    ]


def test_errors_that_are_too_small_get_a_warning():
    assert "too narrow" in " ".join(SCHAEFER.with_catches(DATA.assign(cv=0.01)).fit().notes)


@pytest.mark.parametrize(
    ("data", "names", "said"),
    [
        (DATA[["year", "catch"]], "r", "no surveys"),
        (DATA[:3], "r,K", "too few"),
        (DATA, "r,k", "Did you mean 'K'"),
    ],
)
def test_an_impossible_fit_is_explained(data, names, said):
    with pytest.raises(InputError, match=said):
        SCHAEFER.with_catches(data).fit(names)


def test_surveys_outside_the_catches_are_not_dropped_silently():
    with pytest.raises(InputError, match="`columns="):
        SCHAEFER.with_catches(DATA).with_surveys(
            pd.DataFrame({"year": [1980, 1995, 1999], "index": [3, 2, 1]})
        ).fit()


@pytest.mark.slow
def test_a_fit_that_swings_of_itself_is_warned_of(fitted):
    def warned(fit):
        return any("swings" in note for note in fit.notes)

    data = DATA.assign(cpue=synthetic.schaefer(r=2.2)[:-1])
    data["cpue"] *= np.exp(np.random.default_rng(0).normal(0, 0.01, len(data)))
    assert warned(SCHAEFER.with_parameters(r=2.2).with_catches(data).fit("K"))
    assert not warned(fitted)


@pytest.mark.slow
def test_the_bootstrap_gives_back_the_degrees_of_freedom_that_the_fit_used():
    """Refits lose three of twelve again, so their mean variance is the fit's own."""
    sparse = DATA.assign(cpue=DATA["cpue"].where(DATA.index % 5 < 2))
    result = SCHAEFER.with_catches(sparse).fit(bootstrap=1000)
    draws, rows = result.details["draws"], result.table.set_index("name")
    assert (draws["sigma"] ** 2).mean() == pytest.approx(rows["estimate"]["sigma"] ** 2, rel=0.06)
    assert draws["sigma"].is_unique
    assert rows.loc["r", ["lower", "upper"]].tolist() == pytest.approx(
        np.percentile(draws["r"], [2.5, 97.5])
    )


def test_with_known_errors_limits_lie_at_the_chi_square_threshold():
    sd, index = np.sqrt(np.log(1.01)), DATA["cpue"].to_numpy()

    def misfit(size):
        return 15 * np.log(index / synthetic.schaefer(size=size)[:-1]).var() / sd**2

    problem = SCHAEFER.with_parameters(r=synthetic.R).with_catches(DATA.assign(cv=0.1))
    row = problem.fit("K").table.iloc[0]
    rises = [misfit(row[end]) - misfit(row["estimate"]) for end in ("lower", "upper")]
    assert rises == pytest.approx([stats.chi2.ppf(0.95, 1) / 2] * 2, abs=0.01)


def test_a_tight_prior_on_q_fixes_the_surveys_scale(write):
    DATA.to_csv(write("data.csv", ""), index=False)
    text = 'extends = "schaefer"\n[surveys.cpue]\nfile = "data.csv"\nsd = 0.1\n'
    problem = bioecon.load(write("p.toml", text + "q_prior = { median = 0.008, sd = 1e-4 }"))
    found = problem.with_catches(DATA).fit().table.set_index("name")["estimate"]
    assert found["q"] == pytest.approx(0.008, rel=1e-3)


def scipy_stock(data):
    """The stock that fits `data` best, by SciPy's least squares on a plain loop."""

    def stock(logs):
        return synthetic.schaefer(*np.exp(logs), catches=data["catch"])[:-1]

    def residuals(logs):
        errors = np.log(data["cpue"].to_numpy() / stock(logs))
        return errors - errors.mean()

    start = np.log([0.3, 7 * data["catch"].max()])
    best = least_squares(residuals, start, "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14)
    assert best.success
    return stock(best.x)


@pytest.mark.parametrize("nudge", [0, 1e-13, 2e-13, 7e-13])
def test_mohns_rho_leaves_out_a_peel_that_is_not_determined(case, nudge):
    """The shorter peels lie in so flat a valley that a noisy slope would move them."""
    case("rho-undetermined-peel")
    data = pd.read_csv("d.csv")
    data["cpue"] *= 1 + nudge * np.cos(data.index)
    full = scipy_stock(data)
    ratios = [scipy_stock(data[:years])[-1] / full[years - 1] - 1 for years in (12, 13, 14)]
    result = SCHAEFER.with_catches(data).fit()
    rho = result.table.set_index("name")["estimate"]["mohns_rho"]
    assert rho == pytest.approx(np.mean(ratios), rel=1e-4)
    assert re.search(r"over 3 peels.*left out of Mohn's rho: .*5\.", result.notes[-1])


@pytest.mark.long
def test_a_peel_is_determined_just_when_a_fit_to_its_years_is(case):
    case("rho-undetermined-peel")
    data = pd.read_csv("d.csv")
    peels = SCHAEFER.with_catches(data).fit().details["retrospective"]
    for peel, determined in peels.groupby("peel")["determined"].first().items():
        statuses = SCHAEFER.with_catches(data[:-peel]).fit().table["status"][:2]
        assert determined == ("not determined" not in set(statuses))


@pytest.mark.slow
def test_each_peel_sees_only_the_surveys_up_to_its_last_year(fitted):
    last = fitted.details["retrospective"].groupby("peel")["abundance"].last()
    expected = [scipy_stock(DATA[:-peel])[-1] for peel in range(1, 6)]
    np.testing.assert_allclose(last, expected, rtol=1e-5)


@pytest.mark.slow
def test_an_added_cv_is_estimated_beside_the_stated_ones(tmp_path):
    data = synthetic.fishery(sd=0.25).assign(cv=np.linspace(0.05, 0.2, 30))
    survey = {"data": data.drop(columns="catch"), "sd": "sqrt(log(1 + cv^2 + added^2))"}
    document = {"extends": "schaefer", "parameters": {"added": 0.05}, "surveys": {"s": survey}}

    def joint(p):
        errors = np.log(data["cpue"] / synthetic.schaefer(p[0], p[1])[:-1])
        sd = np.sqrt(np.log(1 + data["cv"] ** 2 + p[2] ** 2))
        return -stats.norm.logpdf(errors, np.average(errors, weights=sd**-2), sd).sum()

    best = minimize(
        joint, [0.35, 1000, 0.2], method="Nelder-Mead", options={"fatol": 1e-12, "xatol": 1e-7}
    )
    result = bioecon.load(document).with_catches(data).fit("r,K,added", bootstrap=20)
    assert list(result.estimates.values()) == pytest.approx(best.x, rel=1e-3)
    result.save(tmp_path / "s.toml")
    assert bioecon.load(tmp_path / "s.toml").fit().estimates == pytest.approx(
        result.estimates, rel=1e-3
    )


def test_an_added_cv_of_nothing_casts_no_doubt_on_the_fit(cli, case):
    case("added-cv")
    run = cli("fit p.toml --catch catches.csv --estimate r,K,addcv --format csv")
    assert run.table["status"].dropna().tolist() == ["no lower limit"] and "Warning" not in run.err
    assert run.estimates["K"] == pytest.approx(8734, abs=0.5)
