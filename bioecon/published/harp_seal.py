"""This module checks the harp seal of Conrad & Bjørndal (1989).

The checks are of the equilibria without harvest, the simulated herds of Tables 3 and 5, and the
steady states of Table 6. The paper prints whole numbers, so most must agree to within 1.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import pandas as pd

from bioecon.compile.tape import evaluate
from bioecon.dynamics.equilibria import find_equilibria
from bioecon.dynamics.simulate import yearly_table
from bioecon.model.model import Model
from bioecon.optimum.compare import pinned_path
from bioecon.optimum.path.goal import Goal, Path
from bioecon.optimum.path.planner import Planner
from bioecon.optimum.steady.point import Point
from bioecon.optimum.steady.search import System
from bioecon.optimum.steady.verdict import Known, Verdict, judged_points
from bioecon.published.checks import MISPRINT, Check, Finding, check, faulty, published_table
from bioecon.results.equilibria import equilibria
from bioecon.results.verdicts import reason

# Raising both prices by this, times survival, leaves Table 6 as it is and makes it optimal.
PRICE_SHIFT = 10
TURNPIKE_YEARS = 400  # of the free run whose middle must then be the steady state
TURNPIKE_TOLERANCE = 3e-4  # relative

_LISTED_1953_HARVEST = 207_711
_LISTING = (
    "Simulated with the 1953 pup harvest of the paper's program listing, 207,711. The right "
    "figure, 207,771, is in its Table 3 and in our data."
)
_MISPRINTED_HERD = 1_537_421
_INTENDED_HERD = 1_573_421
_TRANSPOSED = "Two digits are transposed: the paper's later years follow from 1,573,421."


def checks(model: Model) -> Iterator[Check]:
    """Yield every check but those of `table_6`."""
    yield from _no_harvest(model)
    yield from _simulations(model)


def _label(name: str, settings: Mapping[str, float]) -> str:
    """Return the name of a value with its settings, like "X r=0.35"."""
    return " ".join([name, *(f"{key}={value:.7g}" for key, value in settings.items())])


def _no_harvest(model: Model) -> Iterator[Check]:
    """Check the largest equilibrium without harvest, for each of the paper's sets of parameters."""
    cases: list[tuple[dict[str, float], dict[str, float]]] = [
        ({}, {"X": 3_032_258, "P": 293_444}),
        ({"K": 5e6, "r": 0.35}, {"X": 3_617_511}),
        ({"M0": 0.075}, {"X": 3_189_189}),
    ]
    for changes, published in cases:
        changed = model.with_parameters(changes)
        table = equilibria(changed, find_equilibria(changed)).table
        largest = table[table["kind"] == "no harvest"].max(numeric_only=True)
        for name, value in published.items():
            yield check("no harvest", _label(name, changes), value, largest[name], 1)


def _simulations(model: Model) -> Iterator[Check]:
    """Check Tables 3 and 5, with the harvests that the paper's own program used."""
    history = model.need_history()
    data = history.data.copy()
    data.loc[1953, "recorded_H"] = _LISTED_1953_HARVEST
    model = replace(model, own_history=replace(history, data=data))
    yield from _simulation(model, "3", {}, published_table("harp-seal", "table3"))
    varied = ["r", "K", "M0"]
    for values, rows in published_table("harp-seal", "table5").groupby(varied, sort=False):
        yield from _simulation(model, "5", dict(zip(varied, values)), rows)


def _simulation(
    model: Model, table: str, changes: dict[str, float], rows: pd.DataFrame
) -> Iterator[Check]:
    """Check the herd X and the pups P in each year of one published run."""
    simulated = yearly_table(model.with_parameters(changes))[0].set_index("year")
    for row in rows.itertuples():
        for name in ("X", "P"):
            item = _label(f"{name} {row.year}", changes)
            published = getattr(row, name)
            computed = simulated[name][row.year]
            if published == _MISPRINTED_HERD:
                confirmed = abs(computed - _INTENDED_HERD) <= 1
                yield faulty(table, item, published, computed, MISPRINT, _TRANSPOSED, confirmed)
            else:
                yield check(table, item, published, computed, 1, _LISTING)


def table_6(model: Model, known: Known) -> Iterator[Check]:
    """Check each steady state of Table 6 in three ways. Those `known` are not sought again.

    The ways are the closed form, the middle of a program pinned to it at both ends, and the
    turnpike of a long free run. That run has shifted prices, which make the steady state optimal.
    """
    published = published_table("harp-seal", "table6").set_index("discount")
    parameters = model.parameters
    shifted = model.with_parameters(
        {
            "a": parameters["a"] + PRICE_SHIFT * (1 - parameters["M0"]),
            "c": parameters["c"] + PRICE_SHIFT * (1 - parameters["M"]),
        }
    )
    planner = Planner(Goal(TURNPIKE_YEARS))
    turnpike_note = (
        f"The turnpike is the middle of a {TURNPIKE_YEARS}-year free run with a = "
        f"{shifted.parameters['a']:g} and c = {shifted.parameters['c']:g}, which leaves the table "
        f"unchanged; it must agree to {TURNPIKE_TOLERANCE:g}."
    )
    judged = dict(known)
    missing = [rate for rate in published.index if rate not in known]
    if missing:
        judged |= judged_points(System(model), missing)
    for rate in published.index:
        free_run = planner.solve(shifted, rate)
        ways: dict[str, dict[str, float]] = {"closed form": {}, "pinned": {}}
        note = ""
        for point, verdict in judged[rate]:
            if point.kind == "interior" and point.method == "closed form":
                ways["closed form"] = _with_payoff(model, point.values)
                ways["pinned"] = _with_payoff(model, _middle(pinned_path(model, point)))
                note = _verdict_note(model, point, verdict)
                break
        ways["turnpike"] = _with_payoff(model, _middle(free_run))
        for way, computed in ways.items():
            is_turnpike = way == "turnpike"
            for name, value in published.loc[rate].items():
                yield check(
                    f"6 {way}",
                    _label(name, {"discount": rate}),
                    value,
                    computed.get(name, math.nan),
                    TURNPIKE_TOLERANCE * value if is_turnpike else 1,
                    turnpike_note if is_turnpike else note,
                )


def _middle(path: Path) -> dict[str, float]:
    """Return the states and controls halfway along a path."""
    return {name: series[path.horizon // 2] for name, series in path.values.items()}


def _with_payoff(model: Model, values: Mapping[str, float]) -> dict[str, float]:
    """Return the states and controls with their payoff, which the paper calls N."""
    return {**values, "N": evaluate(model.need_payoff(), model.values().plus(values))}


def _verdict_note(model: Model, point: Point, verdict: Verdict) -> str:
    """Return the finding that a published steady state is not optimal, or no text if it is."""
    if verdict.word == "optimal":
        return ""
    return Finding(
        f"This row of Table 6 is a stationary point, but {verdict.word}. "
        f"{reason(model, point, verdict)}"
    )
