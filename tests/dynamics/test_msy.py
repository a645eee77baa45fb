"""MSY against closed forms. A logistic stock X yields r X (1 - X/K), at an effort r (1 - X/K)/q."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import synthetic

import bioecon
from bioecon.dynamics.msy import maximum_yield
from bioecon.dynamics.production import Production

MODELS = Path(__file__).parents[1] / "cases/models"
BYCATCH = bioecon.load(MODELS / "bycatch.toml")


def logistic(state=None, control=None, constraints=(), catch="H", **parameters):
    return bioecon.load(
        {
            "parameters": {"r": 0.5, "K": 100} | parameters,
            "states": {
                "X": {"initial": "K", "next": f"X + r*X*(1 - X/K) - {catch}"} | (state or {})
            },
            "controls": {"H": control or {}},
            "economics": {"constraints": list(constraints)},
        }
    )


def stock_yielding(harvest, r, size):
    """The larger of the two logistic stocks that sustain `harvest`."""
    return size / 2 * (1 + np.sqrt(np.maximum(1 - 4 * harvest / (r * size), 0)))


def stated_msy(problem):
    row = problem.equilibria().table.set_index("kind").loc["msy"]
    return [row["abundance"], row["harvest"]]


def drawn_msy(problem, **batch):
    return maximum_yield(Production(problem._model, batch))


def plotted_lines(result):
    """The lines of the production curve's panel as [point, axis], by label, the curve first."""
    (axes,) = [one for one in result.plot().axes if one.get_ylabel() == "Sustainable harvest"]
    return {line.get_label(): line.get_xydata() for line in axes.lines}


def assert_plot_peaks_at(result, point):
    lines = plotted_lines(result)
    curve = next(iter(lines.values()))
    assert lines["MSY"][0] == pytest.approx(point, rel=1e-5)
    assert np.nanmax(curve[:, 1]) == pytest.approx(point[1], rel=1e-5)
    return curve


# Each has the stock and the yield at MSY as shares of K, with r = 0.5.
BOUNDS = {
    "slack": ({"control": {"max": "K"}}, 0.5, 0.125),
    "a catch's max": ({"control": {"max": "0.08*K"}}, 0.8, 0.08),
    "a max in the stock": ({"control": {"max": "0.1*X"}}, 0.8, 0.08),
    "an effort's max": ({"control": {"max": 10}, "catch": "0.01*H*X"}, 0.8, 0.08),
    "an effort's min": ({"control": {"min": 40}, "catch": "0.01*H*X"}, 0.2, 0.08),
    "a state's min": ({"state": {"min": "0.7*K"}}, 0.7, 0.105),
    "a state's max": ({"state": {"max": "0.3*K", "initial": "0.3*K"}}, 0.3, 0.105),
    "a constraint": ({"constraints": ["X >= 0.7*K"]}, 0.7, 0.105),
    "a narrow window": ({"constraints": ["0.7*K <= X <= 0.7001*K"]}, 0.7, 0.105),
    "an equality": ({"constraints": ["X == 0.3*K"]}, 0.3, 0.105),
    "a lagged constraint": ({"constraints": ["H + H[t-1] <= 0.16*K"]}, 0.8, 0.08),
    "a limit on change": ({"constraints": ["H <= H[t-1]"]}, 0.5, 0.125),
    "only the low stock": ({"constraints": ["H <= 0.08*K", "X <= 0.7*K"]}, 0.2, 0.08),
}


@pytest.mark.parametrize("size", [1e-9, 100, 1e9])
@pytest.mark.parametrize("name", BOUNDS)
def test_every_bound_is_kept_in_any_units(name, size):
    settings, stock, harvest = BOUNDS[name]
    found = np.array(stated_msy(logistic(K=size, **settings))) / size
    assert found == pytest.approx([stock, harvest], rel=1e-7)


@pytest.mark.parametrize("name", BOUNDS)
def test_every_bound_is_kept_in_draws_of_very_different_sizes(name):
    settings, stock, harvest = BOUNDS[name]
    sizes = np.geomspace(1e-3, 1e7, 11)
    best = drawn_msy(logistic(**settings), K=sizes)
    np.testing.assert_allclose(best.abundance, stock * sizes, rtol=1e-7)
    np.testing.assert_allclose(best.harvest, harvest * sizes, rtol=1e-7)


@pytest.mark.slow
def test_a_bound_may_bind_in_some_draws_and_rule_out_others():
    r, size = np.random.default_rng(0).uniform([0.1, 40], [0.9, 200], (4000, 2)).T
    best = drawn_msy(logistic({"min": 50}, {"max": 15}), r=r, K=size)
    stock = np.maximum(stock_yielding(15, r, size), 50)
    stock[size <= 50] = np.nan
    np.testing.assert_allclose(best.abundance, stock, rtol=1e-7)
    np.testing.assert_allclose(best.harvest, r * stock * (1 - stock / size), rtol=1e-7)


def test_the_text_and_the_plot_pass_the_loss_of_a_weak_species():
    result = BYCATCH.equilibria()
    assert "MSY is 20 a year" in result.notes[0]
    abundance, harvest = assert_plot_peaks_at(result, [50, 20]).T
    effort = np.maximum((150 - abundance) / (1.25 + 50 / 15), (100 - abundance) / 1.25)
    np.testing.assert_allclose(harvest, 0.01 * effort * abundance, atol=1e-8)


def test_the_plot_sets_apart_what_a_bound_forbids():
    result = logistic({"min": 70}).equilibria()
    curve = assert_plot_peaks_at(result, [70, 10.5])
    assert curve[np.isfinite(curve[:, 1]), 0].min() == pytest.approx(70)
    forbidden = plotted_lines(result)["Breaks a bound"]
    assert np.nanmax(forbidden[:, 1]) == pytest.approx(12.5, rel=1e-3)


def test_each_draw_of_a_mixed_fishery_keeps_or_loses_either_species():
    """The yield is one parabola in the effort while both species live, and another after."""
    r1, r2, size = np.random.default_rng(0).uniform([0.05, 0.05, 10], [2.5, 1, 300], (2000, 3)).T
    rates = np.array([r1 / 2, r2 / 2, (100 + size) / (2 * (100 / r1 + size / r2))]).clip(max=0.9)
    stocks = 100 * np.maximum(1 - rates / r1, 0) + size * np.maximum(1 - rates / r2, 0)
    best = drawn_msy(BYCATCH, r1=r1, r2=r2, K2=size)
    np.testing.assert_allclose(best.harvest, (rates * stocks).max(axis=0), rtol=1e-8)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_floor_under_the_weak_species_keeps_it(unit):
    """Y is a fifth of K2 at an effort of 12, where X is 85% of K1."""
    document = {
        "extends": str(MODELS / "bycatch.toml"),
        "economics": {"constraints": ["Y >= K2/5"]},
    }
    document["parameters"] = {"K1": 100 * unit, "K2": 50 * unit}
    document["states"] = {"X": {"initial": "K1"}, "Y": {"initial": "K2"}}
    assert np.array(stated_msy(bioecon.load(document))) / unit == pytest.approx([95, 0.12 * 95])


def community(harvest, **motions):
    states = {name: {"initial": 20, "next": f"{name} + {text}"} for name, text in motions.items()}
    return bioecon.load({"harvest": harvest, "states": states, "controls": {"E": {}}})


def test_msy_passes_the_loss_of_a_discarded_species_with_two_stages():
    problem = community(
        "E*X", X="0.8*X*(1 - X/100) - E*X", J="0.3*A*(1 - A/100) - 0.5*J", A="0.5*J - (0.2 + E)*A"
    )
    assert stated_msy(problem) == pytest.approx([50, 20])


def test_msy_may_lie_where_a_predator_is_just_kept_out():
    """While the predator lives it holds its prey at 30, which then yields up to 0.35 of itself."""
    problem = community("E*X", X="0.5*X*(1 - X/100) - 0.01*X*Y - E*X", Y="0.002*X*Y - 0.06*Y")
    assert stated_msy(problem) == pytest.approx([30, 10.5])


def test_a_weak_species_that_is_the_only_one_counted_gives_no_rate():
    problem = community("E*(X + Y)", Y="0.15*Y*(1 - Y/50) - E*Y", X="0.8*X*(1 - X/100) - E*X")
    assert stated_msy(problem) == pytest.approx([0, 20])
    with pytest.raises(bioecon.InputError, match="Count every species"):
        problem.kobe()


def test_investment_maintains_the_fleet_as_far_as_its_own_bound_allows():
    """The fleet is at most I/0.15, and leaves the share S/X = exp(-q E) of the stock."""
    document = {"extends": str(MODELS / "seasonal-capital.toml"), "controls": {"I": {"max": 200}}}
    r = np.linspace(0.01, 0.1, 50)
    best = drawn_msy(bioecon.load(document), r=r)
    effort = np.minimum(np.log(1 + r / 2) / 1.3e-5, 200 / 0.15)
    growth = np.expm1(1.3e-5 * effort)
    np.testing.assert_allclose(best.harvest, growth * 400_000 * (1 - growth / r), rtol=1e-8)
    np.testing.assert_allclose(best.controls, [0.15 * effort, effort], rtol=1e-6)


@pytest.mark.slow
def test_a_large_model_keeps_its_bounds():
    """Twenty like patches under one effort are one logistic stock."""
    patches = [f"X{k}" for k in range(20)]
    total = " + ".join(patches)
    states = {x: {"initial": 5, "next": f"{x} + 0.5*{x}*(1 - {x}/5) - E*{x}"} for x in patches}
    document = {"abundance": total, "states": states, "controls": {"E": {"max": 0.1}}}
    assert stated_msy(bioecon.load(document)) == pytest.approx([80, 8])


def test_rules_zones_and_kobe_use_the_bounded_msy():
    """BMSY is 70 and FMSY 0.15. The curve's peak would give 50 and 0.25."""
    problem = logistic({"initial": 60}, constraints=["X >= 70"])
    paths = problem.scenarios({"it": "msy"}, horizon=1).details["paths"]
    assert paths["H"][0] == pytest.approx(0.15 * 60)
    zoned = problem.with_zones(healthy="bmsy", critical="0.5*bmsy")
    assert zoned.scenarios({"it": "rate(0.2)"}, horizon=5).table["zone"][0] == "cautious"
    table = problem.kobe([8, 10], horizon=1).table
    assert table["p_no_overfishing"].tolist() == [1, 0]
    assert table["p_not_overfished"].tolist() == [0, 0]


def floored_stock(floor):
    document = {"extends": "schaefer", "economics": {"constraints": [f"N >= {floor}"]}}
    return bioecon.load(document).with_catches(synthetic.fishery())


def assert_floor_is_kept(draws, floor):
    stock = np.maximum(draws["K"] / 2, floor).where(draws["K"] > floor)
    np.testing.assert_allclose(draws["bmsy"], stock, rtol=1e-7)
    np.testing.assert_allclose(
        draws["msy"], draws["r"] * stock * (1 - stock / draws["K"]), rtol=1e-7
    )


def test_a_fit_its_bootstrap_and_its_plot_keep_a_bound():
    result = floored_stock(470).fit(bootstrap=100)
    estimates = result.table.set_index("name")["estimate"]
    assert_floor_is_kept(pd.DataFrame([estimates]), 470)
    assert_floor_is_kept(result.details["draws"], 470)
    assert_plot_peaks_at(result, [470, estimates["msy"]])


@pytest.mark.long
def test_an_assessment_keeps_a_bound_and_counts_draws_with_no_msy_as_overfished():
    details = floored_stock(850).assess(peels=0).details
    draws = details["draws"]
    assert_floor_is_kept(draws, 850)
    has_none = draws["K"] <= 850
    assert has_none.any()
    overfished = details["kobe"].query("overfished")["probability"].sum()
    assert overfished == pytest.approx((has_none | (draws["final"] < 850)).mean())
