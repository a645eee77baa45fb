"""Sets and families: the same results as the model written out, and plain refusals."""

import numpy as np
import pandas as pd
import pytest

import bioecon
from bioecon import InputError

ECONOMICS = {"payoff": "log(biomass*(1 - exp(-F)))", "discount": 0.05}
RECRUITS = "1000*biomass/(300 + biomass)"


def ages(**changes):
    document = {
        "sets": {"a": "1:3"},
        "parameters": {"w[a]": [0.2, 0.9, 1.7], "M": 0.2},
        "definitions": {"S[a]": "N[a]*exp(-M - F)", "biomass": "sum(w[a]*N[a], a)"},
        "states": {
            "N[a]": {
                "initial": "1000*exp(-M*a)",
                "next": {"1": RECRUITS, "3": "S[2] + S[3]", "else": "S[a-1]"},
            }
        },
        "controls": {"F": {"max": 2}},
        "economics": ECONOMICS,
    }
    return bioecon.load(document | {k: document.get(k, {}) | v for k, v in changes.items()})


def written_out():
    following = [RECRUITS, "N_1*exp(-M - F)", "(N_2 + N_3)*exp(-M - F)"]
    return bioecon.load(
        {
            "parameters": {"M": 0.2},
            "definitions": {"biomass": "0.2*N_1 + 0.9*N_2 + 1.7*N_3"},
            "states": {
                f"N_{a}": {"initial": f"1000*exp(-M*{a})", "next": text}
                for a, text in enumerate(following, 1)
            },
            "controls": {"F": {"max": 2}},
            "economics": ECONOMICS,
        }
    )


def patches(count, cost="0", **changes):
    """Logistic patches in a row. With no movement, each has its own golden rule."""
    moves = "where(i > 1, m*(S[i-1] - S[i]), 0) + where(i < n, m*(S[i+1] - S[i]), 0)"
    return bioecon.load(
        {
            "sets": {"i": "1:n"},
            "parameters": {"n": count, "r": 0.5, "m": 0} | changes,
            "definitions": {"K[i]": "1 + i/n", "S[i]": "X[i] - H[i]"},
            "states": {
                "X[i]": {"initial": "K[i]", "next": f"S[i]*(1 + r - r*S[i]/K[i]) + {moves}"}
            },
            "controls": {"H[i]": {"max": "X[i]"}},
            "economics": {"payoff": f"sum((5 - {cost})*H[i] - 2*H[i]^2, i)", "discount": 0.05},
        }
    )


@pytest.mark.parametrize("run", [lambda p: p.optimize(horizon=15), lambda p: p.steady_state()])
@pytest.mark.long
def test_an_indexed_file_gives_what_the_same_model_written_out_does(run):
    ours, plain = (
        run(problem).table.select_dtypes("number") for problem in (ages(), written_out())
    )
    pd.testing.assert_frame_equal(ours, plain, rtol=1e-8)


@pytest.mark.long
def test_among_many_controls_those_that_do_not_pay_rest_on_their_bounds():
    row = (
        patches(8, cost="where(i > 6, 9, 0)")
        .steady_state()
        .table.query("verdict == 'optimal'")
        .iloc[0]
    )
    size = 1 + np.arange(1, 9) / 8
    left = np.where(np.arange(8) < 6, size / 2 * (1 - 0.05 / 0.5), size)
    taken = row[[f"H_{i}" for i in range(1, 9)]].to_numpy(float)
    np.testing.assert_allclose(taken, 0.5 * left * (1 - left / size), atol=1e-9)
    assert row["kind"] == "corner"


def test_a_set_follows_the_parameter_that_ends_it_and_keys_reach_members():
    assert patches(3).with_parameters(n=5).states[-1] == "X_5"
    changed = ages().with_parameters(**{"w[2]": 5, "w": 1}).parameters
    assert [changed[f"w_{a}"] for a in (1, 2, 3)] == [1, 5, 1]


def test_two_sets_named_members_and_lags():
    problem = bioecon.load(
        {
            "sets": {"p": ["north", "south"], "q": "p"},
            "parameters": {"move[p, q]": [[0.9, 0.1], [0.3, 0.7]]},
            "states": {"N[p]": {"initial": [1, 2], "next": "sum(move[q, p]*N[q, t-1], q) - H"}},
            "controls": {"H": {}},
        }
    )
    paths = problem.scenarios({"none": "moratorium"}, horizon=1).details["paths"]
    np.testing.assert_allclose(paths[["N_north", "N_south"]].iloc[1], [1.5, 1.5])


@pytest.mark.parametrize(
    "text",
    [
        "age,w\n1,0.2\n2,0.9\n3,1.7\n",
        "a,Remarks,kg\n1,few weighed,0.2\n2,,0.9\n3,in 2020,1.7\n",
        "\ufeffWeights\r\n\r\nw;a;other\r\n1,7;3;0\r\n0,2;1;0\r\n0,9;2;0\r\n",
    ],
)
def test_a_vector_is_read_by_its_labels(write, text):
    read = ages(parameters={"w[a]": {"file": write("w.csv", text)}})
    assert read.parameters == ages().parameters


@pytest.mark.parametrize("text", [",y,x\nx,2,1\ny,4,3\n", "p,q,m\nx,x,1\ny,y,4\nx,y,2\ny,x,3\n"])
def test_a_matrix_is_read_wide_or_long(write, text):
    sets, matrix = {"p": ["x", "y"], "q": "p"}, {"m[p, q]": {"file": write("m.csv", text)}}
    read = ages(sets=sets, parameters=matrix).parameters
    assert [read[f"m_{name}"] for name in ("x_x", "x_y", "y_x", "y_y")] == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,w\n1,1\n2,1\n", "no value for 3"),
        ("a,kg,cm\n1,1,5\n2,1,5\n3,1,5\n", "say which column holds w"),
        ("a,w\n1,1\n2,1\n3,1\n4,1\n", "'4' is not in the set a"),
        ("a,w\n1,1\n2,1\n3,1\n3,2\n", "3 is given twice"),
    ],
)
def test_no_row_of_a_vector_is_lost_or_made_up(write, text, message):
    with pytest.raises(InputError, match=f"w.csv.*{message}"):
        ages(parameters={"w[a]": {"file": write("w.csv", text)}})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": {"w[a]": [1, 2]}}, "2 entries, but a has 3"),
        ({"parameters": {"v[b]": 1}}, "unknown set 'b'"),
        ({"definitions": {"biomass": "N"}}, "N needs its index"),
        ({"definitions": {"biomass": "N[a]"}}, "a has no value here"),
        ({"definitions": {"biomass": "N[4]"}}, r"no N\[4\], as a is 1 to 3"),
        ({"definitions": {"N_2": "1"}}, "already in"),
        ({"sets": {"b": "1:1e9"}}, "50,000"),
    ],
)
def test_faults_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        ages(**changes)


def test_an_index_out_of_range_names_the_line_and_the_fix(write):
    text = '[sets]\na = "1:3"\n[states."N[a]"]\ninitial = 1\nnext = "N[a-1] - H"\n[controls.H]\n'
    with pytest.raises(InputError, match=r"line 5.*for a = 1, there is no N\[0\].*else"):
        bioecon.load(write("p.toml", text))


@pytest.mark.slow
def test_a_derivation_and_a_plot_do_not_grow_with_the_set():
    small, large = patches(9, m=0.1), patches(18, m=0.1)
    assert len(large.derive().table) == len(small.derive().table)
    assert len(large.derive().latex) < 1.1 * len(small.derive().latex)
    assert len(small.optimize(horizon=3).plot().axes) <= 5
