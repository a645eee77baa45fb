"""Saved fits of synthetic data, and the advice that is built on them."""

import tomllib

import numpy as np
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
