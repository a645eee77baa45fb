import pytest

import bioecon
from bioecon import InputError

PLAIN = """\
format = 1
title = "Bj\u00f8rn's stock"
[parameters]
r = 0.5
K = 100
b = -0.1
[states.X]
initial = "K/2"
next = "X + r*X*(1 - X/K) - H"
[controls.H]
[economics]
payoff = "5*H + b*H^2"
discount = 0.05
"""
SAVED = {
    "plain": PLAIN.encode(),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "CRLF": PLAIN.replace("\n", "\r\n").encode(),
    "CR": PLAIN.replace("\n", "\r").encode(),
    "UTF-16": PLAIN.encode("utf-16"),
    "UTF-16 with no mark": PLAIN.encode("utf-16-be"),
    "Windows code page": PLAIN.encode("cp1252"),
    "pasted signs": PLAIN.replace("-", "\u2212").replace("*", "\u00d7").encode(),
    "pasted quotes and spaces": PLAIN.replace('"K/2"', "\u201cK/2\u201d")
    .replace(" = ", "\u00a0= ")
    .encode(),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_file_reads_the_same_however_it_was_saved(write, how):
    problem = bioecon.load(write("stock.toml", SAVED[how]))
    assert problem.title == "Bj\u00f8rn's stock"
    assert dict(problem.parameters) == {"r": 0.5, "K": 100, "b": -0.1}
    assert problem.steady_state().table["X"][0] == pytest.approx(45)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("r*X*", "rr*X*", "states.X.next: unknown name 'rr'. Did you mean 'r'?"),
        ("initial", "inital", "Did you mean 'initial'?"),
        ("[economics]", "[economic]", "Did you mean 'economics'?"),
        ("K = 100", "K = 1,000", "line 5"),
        ("K = 100", "K = nan", "parameters.K: nan is not a finite number"),
        ("K = 100", 'K = "2*r"', "belongs under [definitions]"),
        ("K = 100", "K = 100\nX = 1", "already in [parameters]"),
        ("K = 100", "K = 100\nt = 1", "uses this name itself"),
        ("K = 100", "K = -100", "X starts at -50"),
        ("0.05", "5", "For 5%, write 0.05"),
        ("format = 1", 'abundance = "K"', "abundance: it must depend on a state: X"),
        ("format = 1", 'harvest = "r*X"', "harvest: it must depend on a control: H"),
        ("format = 1", "format = 2", "upgrade bioecon"),
        ('"K/2"', '"H"', "cannot depend on H"),
        ("- H", "- H[t+1]", "in the future"),
        ("- H", "- H[t-r]", "whole number"),
        ("- H", "- H[t-500]", "from 0 to 100"),
        ("[controls.H]\n", "", "[controls.NAME]"),
        ("[controls.H]", '[controls.H]\n[definitions]\nu = "v"\nv = "u"', "u -> v -> u"),
        ("format = 1", 'extends = "stock.toml"', "in a circle"),
        ("format = 1", "a = " + "[" * 5000, "nested too deeply"),
        (
            "[controls.H]",
            '[controls.H]\n[definitions]\nd0 = "X"\n'
            + "\n".join(f'd{k + 1} = "d{k}^2 + exp(d{k})"' for k in range(40)),
            "Simplify it",
        ),
    ],
    ids=lambda case: case[:25],
)
def test_a_fault_is_named_with_its_file_and_place(write, old, new, said):
    with pytest.raises(InputError, match=r"stock\.toml") as refusal:
        bioecon.load(write("stock.toml", PLAIN.replace(old, new)))
    assert said in str(refusal.value)


def test_names_that_python_sympy_or_pyomo_use_are_ordinary(write):
    text = (
        PLAIN.replace("X", "name")
        .replace("H", "E")
        .replace("K", "lambda")
        .replace("b = ", "dynamics = ")
        .replace("b*", "dynamics*")
    )
    problem = bioecon.load(write("stock.toml", text))
    assert problem.optimize().table["name"][50] == pytest.approx(45)
    assert r"\lambda" in problem.derive().latex


def test_a_root_defines_a_parameter(make):
    sections = {"roots": {"g": {"equation": "exp(g) - 1 - r", "between": [0, 5]}}}
    problem = make("X + (exp(g) - 1)*X*(1 - X/K) - H", sections=sections)
    assert problem.with_parameters(r=0.8).equilibria().table["harvest"].max() == pytest.approx(20)
    with pytest.raises(InputError, match="no value of g from 0 to 5"):
        problem.with_parameters(r=500).equilibria()


@pytest.mark.parametrize("order", [str, reversed])
def test_of_several_unknown_names_the_first_in_the_alphabet_is_named(make, order):
    """The order of a set differs from one run of Python to the next."""
    names = [f"{letter}9" for letter in order("abcdefghijklmnop")]
    stock = make()
    for mistake in (
        lambda: make(sections={"units": dict.fromkeys(names, "t")}),
        lambda: stock.optimize(terminal=dict.fromkeys(names, 1)),
        lambda: stock.scenarios({"mine": {"rule": dict.fromkeys(["H", *names], 1)}}),
    ):
        with pytest.raises(bioecon.InputError, match="'a9'"):
            mistake()
