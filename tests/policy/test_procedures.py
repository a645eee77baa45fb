"""Procedures, against single steps worked by hand and closed loops from separate programs."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bioecon
from bioecon import InputError, SolveError

LOOP = tomllib.loads((Path(__file__).parents[1] / "cases/advice/loop.toml").read_text())
# Over years 21-50, from 20,000 replicates of the refits and 100,000 of the rest.
MEASURES = ["mean_harvest", "risk_1", "risk_2", "risk_3", "green", "aav"]
NOISY = {
    ("refit", 0): [79.81, 0.076, 0.135, 0.102, 0.535, 0.0615],
    ("shortcut", 0): [85.69, 0.011, 0.031, 0.020, 0.577, 0.0696],
    ("trend", 0): [71.32, 0.335, 0.519, 0.450, 0.197, 0.0959],
    ("rate", 0): [87.01, 0.000, 0.001, 0.000, 0.661, 0.2574],
    ("refit", 0.02): [84.08, 0.123, 0.307, 0.269, 0.396, 0.0622],
}
ERRORS = np.array([0.12, 0.002, 0.004, 0.004, 0.002, 0.0002])  # at most, with 20,000


def loop(**sections):
    merged = {name: LOOP.get(name, {}) | keys for name, keys in sections.items()}
    return bioecon.load(LOOP | merged)


def surveyed(**keys):
    return {"surveys": {"I": LOOP["monitoring"]["surveys"]["I"] | keys}}


def quotas(problem, scenario, horizon=1, **settings):
    result = problem.scenarios({"it": scenario}, horizon=horizon, **settings)
    return result.details["runs"].dropna(subset="quota")["quota"].to_numpy()


def after(index, catch=1000):
    """A stock too large to notice its catches, with a synthetic record."""
    table = pd.DataFrame({"year": range(2020 - len(index), 2020), "catch": catch, "cpue": index})
    return bioecon.load("schaefer").with_parameters(K=1e7).with_catches(table).after_history()


FALLING = [1.2, 1.1, 1.0, 0.9, 0.8]


@pytest.mark.parametrize(
    ("rule", "index", "quota"),
    [
        ("two_over_three", FALLING, 800),
        ("two_over_three(cap=0.5)", FALLING, 772.727),
        ("two_over_three(buffer=0.2)", FALLING, 640),
        ("two_over_three(buffer=where(cpue[t-1] < 0.5, 0.2, 0))", FALLING, 800),
        ("index_slope(first=1)", FALLING, 959.54),
        ("index_slope", FALLING, 0.8 * 959.54),
        ("index_target", [1] * 5 + FALLING, 642.86),
        ("index_target", [2] * 5 + FALLING, 347.22),
        ({"C": "C[t-1]*cpue[t-1]/cpue[t-3]"}, FALLING, 800),
    ],
)
def test_single_steps(rule, index, quota):
    assert quotas(after(index), {"rule": rule})[0] == pytest.approx(quota, rel=1e-5)


@pytest.mark.parametrize(
    ("rule", "stock", "quota"),
    [("forty_ten", 2500, 250), ("ices", 2000, 320), ("ices", 1400, 0), ("ices", 6000, 1200)],
)
def test_rules_of_a_production_model(rule, stock, quota):
    problem = bioecon.load("schaefer").with_parameters(r=0.4).with_initial(N=stock)
    assert quotas(problem, {"rule": rule, "every": 2})[0] == pytest.approx(quota, rel=1e-6)


def test_the_buffer_is_applied_at_most_once_in_three_years():
    found = quotas(after([1] * 5), {"rule": "two_over_three(cap=0, buffer=0.2)"}, horizon=9)
    np.testing.assert_allclose(found[::2], [800, 800, 640, 640, 512])


def test_the_loop_without_noise():
    result = loop().scenarios(horizon=50)
    final = result.table.set_index("scenario")["final"]
    expected = {"refit": 606.974, "trend": 447.263, "rate": 625.000}
    assert final[[*expected]].to_dict() == pytest.approx(expected, abs=1e-3)
    run = result.details["runs"].query("scenario == 'refit'").set_index("year")
    assert (run["abundance"][21], run["harvest"][20], run["estimate"][21]) == pytest.approx(
        (392.738, 126.510, 517.134), abs=1e-3
    )
    expected_quotas = np.repeat([94.883, 71.162, 65.020, 81.275, 94.323], 3)
    np.testing.assert_allclose(run.loc[21:35, "quota"], expected_quotas, atol=1e-3)
    estimates = [LOOP["scenarios"]["refit"] | {"rule": f"quota({n})", "change": None} for n in "rK"]
    r, size = (quotas(loop(), scenario, 21)[0] for scenario in estimates)
    assert (round(r, 4), round(size, 2)) == (0.2762, 1298.76)


@pytest.mark.parametrize(
    ("name", "creep", "replicates"),
    [
        ("shortcut", 0, 20_000),
        ("trend", 0, 20_000),
        ("rate", 0, 20_000),
        ("refit", 0, 1000),
        pytest.param("refit", 0.02, 2000, marks=pytest.mark.slow),
    ],
)
@pytest.mark.long
def test_the_loop_with_noise(name, creep, replicates):
    problem = loop().with_parameters(creep=creep)
    row = problem.scenarios(only=name, horizon=50, replicates=replicates).table.iloc[0]
    allowed = 3 * ERRORS * np.sqrt(1 + 20_000 / replicates)
    assert (np.abs(row[MEASURES].astype(float) - NOISY[name, creep]) < allowed).all()
    assert row["knows"] == "data"


def test_a_function_equals_its_expression():
    def smoothed(data):
        assert len(data.surveys["I"]) == data.year - 2 and len(data.catches) == data.year - 1
        return 0.5 * data.quota + 4 * data.surveys["I"][-1] + 0.2 * data.catches[-2]

    policies = {
        "python": {"procedure": smoothed, "every": 2, "change": [-0.3, 0.1]},
        "text": {
            "rule": {"C": "0.5*last_quota + 4*I[t-2] + 0.2*C[t-2]"},
            "every": 2,
            "change": [-0.3, 0.1],
        },
    }
    table = loop().scenarios(policies, horizon=30, replicates=50).table
    np.testing.assert_allclose(*table[[*MEASURES, "final"]].to_numpy())
    assert [*table["knows"]] == ["data", "data"]


def test_a_function_cannot_rewrite_the_record():
    def vandal(data):
        quota = 15 * data.surveys["I"][-2]
        data.surveys["I"][:] = data.catches[:] = 0
        return quota

    policies = {"python": {"procedure": vandal}, "text": {"C": "15*I[t-3]"}}
    assert np.ptp(loop().scenarios(policies, horizon=30).table["final"]) < 1e-9


def test_a_survey_that_was_not_taken_stands_at_its_last_value():
    problem = loop(monitoring=surveyed(every=3))
    run = problem.scenarios(only="rate", horizon=30).details["runs"].set_index("year")
    taken = [max(range(1, year - 1, 3)) for year in range(21, 31)]
    np.testing.assert_allclose(run.loc[21:, "quota"], 0.15 * run.loc[taken, "abundance"])


def test_a_survey_within_the_year_and_one_of_the_catch():
    def first(**keys):
        result = loop(monitoring=surveyed(**keys)).scenarios(only="rate", horizon=21)
        return result.details["runs"].set_index("year")

    run = first(timing=0.25)
    expected = 0.15 * run["abundance"][19] ** 0.75 * run["abundance"][20] ** 0.25
    assert run["quota"][21] == pytest.approx(expected)
    assert first(median="C/100")["quota"][21] == pytest.approx(0.15 * run["harvest"][19])


@pytest.mark.slow
def test_surveys_are_paid_for_by_those_that_read_them():
    def values(cost):
        problem = loop(
            monitoring=surveyed(every=2, cost=cost), economics={"payoff": "C", "discount": 0.1}
        )
        policies = {"reads": {"C": "15*I[t-2]"}, "blind": "quota(50)"}
        return problem.scenarios(policies, horizon=26).table["npv"].to_numpy()

    assert values(0) - values(7) == pytest.approx([7 * (1 + 1.1**-2 + 1.1**-4), 0])


def test_limits_on_change_start_from_the_last_catch_and_do_not_trap_a_closed_fishery():
    problem = after(FALLING)
    np.testing.assert_allclose(quotas(problem, {"rule": "quota(1)", "change": 0.5}, 2), [500, 250])
    reopened = {"rule": {"C": "where(year == 2020, 0, 900)"}, "change": [-1, 0.1]}
    np.testing.assert_allclose(quotas(problem, reopened, 2), [0, 900])


SHAPES = {
    "seasons": {"step": "1/4", "next": "B + step*r*B*(1 - B/K) - C"},
    "continuous": {"rate": "r*B*(1 - B/K) - C"},
    "effort": {"next": "B + r*B*(1 - B/K) - 0.01*C*B"},
    "a lag": {"next": "B + r*B[t-1]*(1 - B/K) - C"},
}


def shaped(shape, controls=("C",), before="quota(60)", start=11, sd=0.2):
    keys = dict(SHAPES[shape]) if isinstance(shape, str) else shape
    return bioecon.load(
        {
            **({"step": keys.pop("step")} if "step" in keys else {}),
            **{name: LOOP[name] for name in ("start", "reference", "parameters")},
            "states": {"B": {"initial": "K", **keys}},
            "controls": {name: {} for name in controls},
            "monitoring": {"from": start, "before": before} | surveyed(sd=sd),
        }
    )


@pytest.mark.parametrize("process_sd", [0, 0.05])
@pytest.mark.parametrize("shape", SHAPES)
def test_exact_data_give_the_true_stock_whatever_the_models_shape(shape, process_sd):
    problem = shaped(shape, before="quota(where(year < 11, 60, 115))", start=21, sd=0.001)
    priors = {"r": "lognormal(0.3, 1)", "K": "lognormal(1500, 1)", "process_sd": process_sd}
    if process_sd:  # the surveys then say little of the scale
        priors |= {"r": 0.4, "K": "lognormal(1000, 0.01)"}
    scenario = {"assessment": {"priors": priors}, "rule": "rate(0.1)"}
    run = problem.scenarios({"it": scenario}, horizon=24).details["runs"].dropna()
    np.testing.assert_allclose(run["estimate"], run["abundance"], rtol=2e-3)
    np.testing.assert_allclose(run["harvest"], 0.1 * run["estimate"])


@pytest.mark.slow
def test_the_optimal_policy_on_exact_estimates_goes_to_the_golden_rule():
    """With a constant price the best stock has F'(B) = the discount rate: 1000 (1 - 0.1/0.4)/2."""
    problem = loop(monitoring=surveyed(sd=0.001), economics={"payoff": "3*C", "discount": 0.1})
    priors = {"r": "lognormal(0.4, 0.5)", "K": "lognormal(1300, 0.5)", "process_sd": 0}
    scenario = {"assessment": {"model": "schaefer", "priors": priors}, "optimal": True}
    final = problem.scenarios({"it": scenario}, horizon=30).table["final"][0]
    assert final == pytest.approx(375, rel=0.02)


@pytest.mark.slow
def test_an_optimal_pulse_is_spread_over_the_years_for_which_its_quota_is_held():
    """The policy takes the stock from 1,000 to 375 at once, and then its growth of 93.75."""
    monitoring = {"from": 3, "before": "moratorium"} | surveyed(sd=0.001)
    problem = loop(monitoring=monitoring, economics={"payoff": "3*C", "discount": 0.1})
    priors = {"r": 0.4, "K": "lognormal(1000, 0.01)", "process_sd": 0}
    scenario = {"assessment": {"model": "schaefer", "priors": priors}, "optimal": True, "every": 3}
    assert quotas(problem, scenario, 3)[0] == pytest.approx((625 + 2 * 93.75) / 3, rel=0.01)


def test_a_fractile_is_that_of_the_estimates_uncertainty():
    """A flat stock and one survey value of log error 0.3, so that the posterior is known."""
    problem = bioecon.load(
        {
            "reference": "K",
            "parameters": {"K": 1600},
            "states": {"B": {"initial": "K", "next": "B - C"}},
            "controls": {"C": {}},
            "monitoring": {
                "lag": 0,
                "surveys": {"I": {"median": "B", "sd": 0.3, "absolute": True}},
            },
        }
    )
    assessment = {"priors": {"K": "lognormal(1600, 100)", "process_sd": 0}}
    scenario = {"assessment": assessment, "rule": "rate(0.2)", "fractile": 0.35}
    assert quotas(problem, scenario)[0] == pytest.approx(285.07, abs=0.01)


def test_a_failed_refit_keeps_the_last_quota_and_is_counted():
    """The assessment's model has no value once the record is over 23 years long."""
    error = "0.01 + 1e-9*sqrt(24.5 - year)"
    model = {"extends": "schaefer", "states": {"N": {"process_sd": error}}}
    scenario = LOOP["scenarios"]["refit"] | {"assessment": {"model": model}}
    result = loop().scenarios({"it": scenario}, horizon=33, replicates=3)
    run = result.details["runs"].query("replicate == 2").set_index("year")
    assert result.table["failed_fits"][0] == 3 * 3 and result.table["failed"][0] == 0
    assert np.ptp(run.loc[24:, "quota"]) == 0 and run["quota"][21] != run["quota"][24]
    assert "9 of the 15 assessments in it failed" in " ".join(result.warnings)


@pytest.mark.slow
def test_a_stock_that_is_gone_does_not_fail_its_procedures():
    problem = loop(controls={"C": {}}, risk={"shocks": {"B": "bernoulli(0.97)"}})
    result = problem.scenarios(only=["trend", "rate", "refit"], horizon=27, replicates=40)
    assert result.passed and not result.table["failed"].any()
    assert (result.table["risk_3"] > 0.3).all()


@pytest.mark.parametrize(
    "rule",
    [
        {"C": "10*sqrt(B - 400)"},
        {"C": "max(0, 10*sqrt(B - 400))"},
        {"C": "where(sqrt(B - 400) > 1, 5, 6)"},
        "quota(log(B - 400))",
        {"C": "10*sqrt(I[t-2] - 5)"},
        {"C": "min(5, sqrt(I[t-2] - 5))"},
        {"C": "1/(year - 21)"},
    ],
)
@pytest.mark.parametrize("replicates", [0, 30])
def test_a_rule_with_no_value_is_an_error(rule, replicates):
    with pytest.raises(SolveError, match="the rule has no value in 21"):
        loop().scenarios({"it": {"rule": rule}}, horizon=22, replicates=replicates)


def test_a_guarded_rule_has_a_value_and_no_command_takes_an_unguarded_one(make):
    guarded = {"H": "where(X > 70, sqrt(X - 70), 0)"}
    assert make().scenarios({"it": guarded}, horizon=3).passed
    with pytest.raises(SolveError, match="no value in the first year"):
        make().policy(rule={"H": "sqrt(X - 70)"})
    tuned = make().tune({"H": "sqrt(X - a)"}, {"a": "0:100"}, horizon=2)
    assert tuned.estimates["a"] < 60 and "candidates are left out" in " ".join(tuned.notes)


@pytest.mark.parametrize(
    ("scenario", "said"),
    [
        ({"rule": {"C": "15*I[t-1]"}}, r"I\[t-1\] is not yet known.*Use I\[t-2\]"),
        ({"rule": {"C": "15*I[t-30]"}}, "has no value in 21"),
        ({"rule": {"C": "15*J[t-2]"}}, "unknown name 'J'"),
        ({"rule": "two_over_thre"}, "Did you mean 'two_over_three'"),
        ({"rule": "two_over_three", "lag": 19}, "needs 5 values.* has 2"),
        ({"rule": "two_over_three(buffer=B)"}, "true stock"),
        ({"rule": "two_over_three", "assessment": True}, "does not use an assessment"),
        ({"rule": "msy", "fractile": 0.3}, "needs an `assessment`"),
        ({"optimal": True, "every": 2}, "needs an `assessment`"),
        ({"rule": "msy", "every": 0}, "every: the number of years is 0"),
        ({"rule": "msy", "change": [0.3, 0.2]}, "a fall and a rise"),
        ({"rule": "msy", "change": [1, 2, 3]}, "a fall and a rise"),
        ({"rule": "msy", "assessment": {"priors": {"rr": 1}}}, "Did you mean 'r'"),
        ({"rule": "msy", "assessment": {"modle": "fox"}}, "Did you mean 'model'"),
        ({"rule": "msy", "assessment": "fox", "fractile": 35}, "up to 0.5"),
        ({"rule": {"C": "0.1*B"}, "assessment": "fox"}, "unknown name 'B'"),
        ({"rule": "two_over_three(buffer=20)"}, "are shares"),
        ({"rule": "index_target(target=0.5)"}, "above its limit"),
        ({"rule": "msy", "lag": 3}, "reads none"),
        ({"rule": "C=10*I[t-2]"}, "each control its own"),
        ({"rule": {"C": "i[t-2]"}}, "Did you mean 'I'"),
        ({"rule": "msy", "assessment": "exponential"}, "no maximum sustainable yield"),
        ({"rule": "msy", "assessment": {"priors": {"process_sd": -1}}}, "cannot be negative"),
        ({"procedure": lambda _: np.nan}, "for 21 the procedure returned"),
        ({"procedure": lambda _: "many"}, "Return the total quota"),
    ],
)
def test_a_bad_procedure_is_explained(scenario, said):
    with pytest.raises(InputError, match=said):
        loop().scenarios({"it": scenario}, horizon=22)


@pytest.mark.parametrize(
    ("monitoring", "said"),
    [
        ({"from": 1}, "runs begin in 1"),
        ({"from": 30}, "give more than 29"),
        ({"before": None}, "`from` and `before` together"),
        ({"before": {"C": "I[t-2]"}}, "monitoring.before"),
        ({"form": 3}, "Did you mean 'from'"),
        ({"lag": -1}, "monitoring.lag"),
        (surveyed(sd=-1), "surveys.I: sd"),
        (surveyed(sd=None), "needs a `median`"),
        (surveyed(timing=2), "part of the year"),
        ({"surveys": {"B": {"median": "B", "sd": 1}}}, "cannot name a survey"),
    ],
)
def test_bad_monitoring_is_explained(monitoring, said):
    with pytest.raises(InputError, match=said):
        loop(monitoring=monitoring).scenarios(only="rate", horizon=25)


@pytest.mark.long
def test_tuning_a_procedure_finds_the_rate_that_holds_the_stock_at_a_level():
    """A harvest rate f holds the stock at K (1 - f/r), so 600 needs 0.16, or 16 times the index."""
    tuned = loop().tune(
        {"C": "a*I[t-2]"}, {"a": "0:30"}, require="final >= 600", horizon=50, replicates=0
    )
    assert tuned.estimates["a"] == pytest.approx(16, rel=1e-3)


@pytest.mark.long
def test_tuning_a_named_scenario_by_an_argument_meets_ices_test():
    tuned = loop().tune(
        "index_target", {"scale": "0.2:3"}, require="risk_3 <= 0.05", horizon=35, replicates=300
    )
    trials = tuned.details["trials"]
    assert 0.03 < trials["risk_3"][0] <= 0.05 < trials["risk_3"].max()


@pytest.mark.parametrize("shape", SHAPES)
def test_an_expression_means_the_same_in_a_rule_and_in_any_procedure(shape):
    keys = [{}, {"every": 1}, {"change": 1}, {"assessment": True}]
    policies = {str(k): {"rule": {"C": "7"}, **more} for k, more in enumerate(keys)}
    assert np.ptp(shaped(shape).scenarios(policies, horizon=13).table["final"]) < 1e-9


def test_an_effort_is_not_taken_for_the_catch_of_another_model():
    problem = shaped({"next": "B + r*B*(1 - B/K) - 0.01*E*B"}, ["E"])
    with pytest.raises(InputError, match="has other controls"):
        problem.scenarios({"it": {"rule": {"E": "20"}, "assessment": "schaefer"}}, horizon=12)


def test_limits_on_change_hold_the_total_and_let_a_fleet_close():
    problem = shaped({"next": "B + r*B*(1 - B/K) - C - H"}, ["C", "H"])
    policy = {"rule": {"C": "10", "H": "0"}, "change": 0.1}
    paths = problem.scenarios({"it": policy}, horizon=12).details["paths"].set_index("year")
    np.testing.assert_allclose(paths.loc[10:12, ["C", "H"]], [[30, 30], [54, 0], [48.6, 0]])


def test_no_chance_is_claimed_without_enough_noise():
    quiet = loop().scenarios(only="rate", horizon=25, vary={"I.sd": [0.1, 2]})
    assert "chance" not in quiet.notes[0] and "no error, whatever its sd" in quiet.warnings[0]
    assert (
        "chance of collapse is"
        not in loop().scenarios(only="rate", horizon=25, vary={"r": [0.3, 0.4]}).notes[0]
    )
    assert "too few" in loop().scenarios(only="rate", horizon=25, replicates=5).warnings[0]


def test_a_negative_survey_is_an_error():
    with pytest.raises(SolveError, match="survey I is negative"):
        loop(monitoring=surveyed(median="B - 600")).scenarios(only="rate", horizon=25)
