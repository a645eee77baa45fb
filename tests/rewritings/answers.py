"""Solving a rewritten problem, and putting its tables back in the original's units."""

from dataclasses import dataclass

import pandas as pd

import bioecon
from rewritings import text


@dataclass(frozen=True)
class Answer:
    table: pd.DataFrame
    summary: pd.Series | None
    notes: str
    passed: bool


def policy_stocks(source):
    """The first state, and the values of it at which policies are compared."""
    name, initial = next(iter(source.initial.items()))
    return name, sorted({initial, 1.2 * initial})


def run(source, rewritten, command):
    problem = bioecon.load(rewritten.document)
    if command == "optimize":
        return problem.optimize(horizon=source.horizon * rewritten.years)
    if command == "policy":
        name, stocks = policy_stocks(source)
        family = source.family_of(name)
        return problem.policy({name: [rewritten.forward(family, stock) for stock in stocks]})
    return getattr(problem, command)()


def in_original_units(table, source, rewritten):
    table = table.copy()
    money = rewritten.factors.get("payoff", 1)
    for name in (*source.problem.states, *source.problem.controls):
        family = source.family_of(name)
        for column in {name, f"final_{name}"} & set(table):
            table[column] = rewritten.back(family, table[column])
        if f"shadow_{name}" in table:
            table[f"shadow_{name}"] *= rewritten.factors.get(family, 1) / money
    for column in {"payoff", "npv", "value"} & set(table):
        table[column] /= money
    if "abundance" in table:
        table["abundance"] = rewritten.back("abundance", table["abundance"])
    return table


def answer(source, rewritten, command):
    """The command's `Answer`, or the exception that it raised."""
    try:
        result = run(source, rewritten, command)
    except Exception as error:
        return error
    summary = None
    if "summary" in result.details:
        summary = in_original_units(result.details["summary"], source, rewritten).iloc[0]
    table = in_original_units(result.table, source, rewritten)
    return Answer(table, summary, " ".join(result.notes), result.passed)


def dimension(source, document):
    """How many states a policy has, with each lag counted."""
    lags = {}
    for name, index in text.REFERENCE.findall(text.whole_text(document)):
        if index.startswith("[t-"):
            lag = index.removeprefix("[t-").removesuffix("]")
            lags[name] = max(lags.get(name, 0), int(document["parameters"].get(lag, lag)))
    added = len(document["states"]) - len(source.document["states"])
    return len(source.initial) + added + sum(lags.values())
