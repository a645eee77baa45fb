"""Saved fits of synthetic data, and the advice that is built on them."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import synthetic

import bioecon


@pytest.fixture(scope="module")
def fitted():
    return bioecon.load("schaefer").with_catches(synthetic.fishery()).fit(bootstrap=200, seed=5)


@pytest.fixture
def saved(fitted, tmp_path):
    fitted.save(tmp_path / "first.toml")
    (tmp_path / "elsewhere").mkdir()
    return (tmp_path / "first.toml").rename(tmp_path / "elsewhere" / "stock.toml")


def priced(path):
    return bioecon.load(path).with_payoff("10*C").with_discount(0.05)


@pytest.mark.slow
def test_a_saved_fit_states_its_origin_and_can_be_repeated(fitted, saved):
    document = tomllib.loads(saved.read_text())
    assert (
        document["format"],
        document["estimates"]["version"],
        document["estimates"]["seed"],
    ) == (1, bioecon.__version__, 5)
    assert document["estimates"]["final"]["N"] == pytest.approx(
        synthetic.schaefer(*fitted.estimates.values())[-1]
    )
    assert bioecon.load(saved).fit().estimates == pytest.approx(fitted.estimates, rel=1e-6)


@pytest.mark.long
def test_uncertainty_reaches_the_steady_state_and_the_path(fitted, saved):
    draws = fitted.details["draws"]
    stock = draws["K"] * (1 - 0.05 / draws["r"]) / 2
    harvest = draws["r"] * stock * (1 - stock / draws["K"])
    row = priced(saved).steady_state().table.iloc[0]
    np.testing.assert_allclose(
        row[["N_lower", "N_upper", "C_lower", "C_upper"]].astype(float),
        [*np.percentile(stock, [2.5, 97.5]), *np.percentile(harvest, [2.5, 97.5])],
    )
    path = priced(saved).optimize(horizon=20)
    assert path.table["year"][0] == 2020
    np.testing.assert_allclose(
        path.table.loc[10, ["N_lower", "N_upper"]], np.percentile(stock, [2.5, 97.5])
    )
    first = draws["final"] * (1 + draws["r"] * (1 - draws["final"] / draws["K"])) - stock
    values = 10 * (first + harvest * (1.05 ** -np.arange(1.0, 20)).sum() + stock / 1.05**19)
    np.testing.assert_allclose(
        path.details["summary"].loc[0, ["npv_lower", "npv_upper"]].astype(float),
        np.percentile(values, [2.5, 97.5]),
    )


@pytest.mark.long
def test_one_table_sets_the_optimum_beside_msy_pbr_and_the_70_percent_rule(saved):
    table = (
        priced(saved)
        .scenarios(horizon=30)
        .table.set_index("scenario")
        .loc[["optimum", "msy", "pbr", "70% rule"]]
    )
    assert ((table["npv_lower"] < table["npv"]) & (table["npv"] < table["npv_upper"])).all()


def test_a_value_that_is_set_replaces_its_draws(saved):
    row = priced(saved).with_parameters(r=0.5, K=1000).steady_state().table.iloc[0]
    assert row["N"] == pytest.approx(450) and "N_lower" not in row


def test_a_saved_fit_keeps_its_lags(tmp_path):
    whale = (
        bioecon.load("delay-difference").with_parameters(K=4000).with_catches(synthetic.fishery())
    )
    index = (
        whale.simulate()
        .table.rename(columns={"N": "absolute"})[["year", "absolute"]]
        .assign(cv=0.01)
    )
    whale.with_surveys(index).fit("K", bootstrap=10).save(tmp_path / "whale.toml")
    later = bioecon.load(tmp_path / "whale.toml").scenarios(
        only="moratorium", horizon=20, replicates=0
    )
    catches = (
        synthetic.fishery().set_index("year")["catch"].reindex(range(1990, 2040), fill_value=0)
    )
    np.testing.assert_allclose(
        later.details["paths"]["N"],
        whale.with_catches(catches).simulate().table["N"][30:],
        rtol=1e-6,
    )


QUOTA = "--above 0.4*unfished --horizon 30 --replicates 500 --format csv"


@pytest.mark.long
def test_every_use_of_a_doubtful_fit_begins_with_its_warnings(cli, case):
    case("undetermined-fit-gives-quota")
    cli("fit schaefer --catch d.csv --bootstrap 20 --payoff C --discount 0.05 --save s.toml")
    for command in (
        "quota",
        "equilibria",
        "simulate",
        "derive",
        "steady",
        "optimize --horizon 2",
        "scenarios --only msy --horizon 2",
        "reconstruct --target 2005=5000",
    ):
        name, _, flags = command.partition(" ")
        second = cli(f"{name} s.toml {flags}").out.split("\n\n")[1]
        assert second.startswith("Warning: in the saved estimates, the data do not determine r")
    problem = bioecon.load("s.toml")
    for result in (
        problem.quota(),
        problem.program(horizon=2).solve(),
        problem.report("r.html", horizon=2),
    ):
        assert result.notes[0] == result.warnings[0]
    first = re.search(
        '</h1>.*?<p class="failed">(.*?)</p>.*Recommendation', Path("r.html").read_text(), re.S
    )[1]
    assert first.startswith("Warning: in the saved estimates")


@pytest.mark.parametrize(("name", "value", "flag"), [("r", 0.1, "--set"), ("N", 500, "--initial")])
def test_an_edit_applies_to_every_draw(cli, saved, write, name, value, flag):
    write("e.toml", re.sub(rf"(?m)^{name} = [\d.]+$", f"{name} = {value}", saved.read_text()))
    edited, given, plain = (
        cli(f"quota {file} {QUOTA}").table
        for file in ("e.toml", f"{saved} {flag} {name}={value}", saved)
    )
    assert edited.equals(given) and not edited.equals(plain)


def test_an_edit_to_a_file_that_cannot_tell_which_is_warned_of(write):
    text = (Path(__file__).parents[1] / "stored/format-1-fit.toml").read_text()
    assert not bioecon.load(write("s.toml", text)).equilibria().warnings
    edited = bioecon.load(write("e.toml", re.sub(r"(?m)^r = [\d.]+$", "r = 0.3", text)))
    assert "override such an edit" in edited.equilibria().warnings[0]


@pytest.mark.parametrize("since", [1990, 2015, 2020])
@pytest.mark.slow
def test_new_catches_carry_the_draws_forward(fitted, saved, since, tmp_path):
    catches = pd.Series([*synthetic.CATCH, 70, 90], range(1990, 2022)).loc[since:]
    problem = bioecon.load(saved).with_catches(catches)
    draws = fitted.details["draws"]
    stock = draws["final"]
    for catch in (70, 90):
        stock = stock + draws["r"] * stock * (1 - stock / draws["K"]) - catch
    np.testing.assert_allclose(problem._model.draws["N"], stock)
    result = problem.scenarios(only="moratorium", horizon=1)
    assert result.details["paths"]["year"][0] == 2022 and not result.warnings
    assert problem.simulate().table["C"][:-1].tolist() == pytest.approx([*synthetic.CATCH, 70, 90])


def test_a_quota_after_one_more_year(cli, case):
    case("saved-fit-new-catch")
    cli("fit schaefer --catch d.csv --bootstrap 50 --save s.toml")
    shown = cli("quota s.toml --catch new.csv --above 0.4*unfished --horizon 30").out
    assert "from 2018" in shown and "with probability 0.8" in " ".join(shown.split())


@pytest.mark.parametrize(
    ("catches", "said"),
    [
        ({2018: 41, 2019: 40, 2020: 5}, "differ in 2018"),
        ({2017: 40}, "end before"),
        ({2020: 5000}, "100.0% of the draws"),
    ],
)
def test_new_catches_that_do_not_follow_on_are_warned_of(saved, catches, said):
    assert said in bioecon.load(saved).with_catches(pd.Series(catches)).equilibria().warnings[0]


def test_a_gap_before_new_catches_is_a_question(saved):
    with pytest.raises(bioecon.InputError, match="begin in 2023"):
        bioecon.load(saved).with_catches(pd.Series({2023: 5}))
