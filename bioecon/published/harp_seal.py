"""Conrad & Bjørndal (1989): Tables 3, 5 and 6, and the equilibria without harvest."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import pandas as pd

from bioecon.compile.tape import evaluate
from bioecon.dynamics.equilibria import find_equilibria
from bioecon.dynamics.simulate import yearly_table
from bioecon.model.model import Model
from bioecon.optimum.compare import pinned_path
from bioecon.optimum.path.goal import Goal
from bioecon.optimum.path.planner import Planner
from bioecon.optimum.steady.search import System
from bioecon.optimum.steady.verdict import Known, judged_points
from bioecon.published.checks import MISPRINT, Check, Finding, check, faulty, published_table
from bioecon.results.equilibria import equilibria
from bioecon.results.verdicts import reason

PRICE_SHIFT = 10
TURNPIKE_YEARS = 400
TURNPIKE_TOLERANCE = 3e-4
_LISTING = (
    "Simulated with the 1953 pup harvest of the paper's program listing, 207,711. The right "
    "figure, 207,771, is in its Table 3 and in our data."
)
_TRANSPOSED = "Two digits are transposed: the paper's later years follow from 1,573,421."


def checks(model: Model) -> Iterator[Check]:
    yield from _no_harvest(model)
    yield from _simulations(model)


def _no_harvest(model: Model) -> Iterator[Check]:
    cases: list[tuple[dict[str, float], dict[str, float]]] = [
        ({}, {"X": 3_032_258, "P": 293_444}),
        ({"K": 5e6, "r": 0.35}, {"X": 3_617_511}),
        ({"M0": 0.075}, {"X": 3_189_189}),
    ]
    for changes, published in cases:
        changed = model.with_parameters(changes)
        table = equilibria(changed, find_equilibria(changed)).table
        resting = table[table["kind"] == "no harvest"].max(numeric_only=True)
        for name, value in published.items():
            yield check("no harvest", _label(name, changes), value, resting[name], 1)


def _label(name: str, settings: Mapping[str, float]) -> str:
    return " ".join([name, *(f"{key}={value:.7g}" for key, value in settings.items())])


def _simulations(model: Model) -> Iterator[Check]:
    history = model.need_history()
    data = history.data.copy()
    data.loc[1953, "recorded_H"] = 207_711
    model = replace(model, own_history=replace(history, data=data))
    runs: list[tuple[str, dict[str, float], pd.DataFrame]] = [
        ("3", {}, published_table("harp-seal", "table3"))
    ]
    for values, rows in published_table("harp-seal", "table5").groupby(
        ["r", "K", "M0"], sort=False
    ):
        runs.append(("5", dict(zip(["r", "K", "M0"], values)), rows))
    for table, changes, rows in runs:
        simulated = yearly_table(model.with_parameters(changes))[0].set_index("year")
        for row in rows.itertuples():
            for name in ("X", "P"):
                item = _label(f"{name} {row.year}", changes)
                published = getattr(row, name)
                computed = simulated[name][row.year]
                if published == 1_537_421:
                    yield faulty(
                        table,
                        item,
                        published,
                        computed,
                        MISPRINT,
                        _TRANSPOSED,
                        abs(computed - 1_573_421) <= 1,
                    )
                else:
                    yield check(table, item, published, computed, 1, _LISTING)


def table_6(model: Model, known: Known) -> Iterator[Check]:
    published = published_table("harp-seal", "table6").set_index("discount")
    given = model.parameters
    # Raising both prices in proportion to survival leaves the table as it is, and makes it optimal.
    shifted = model.with_parameters(
        {
            "a": given["a"] + PRICE_SHIFT * (1 - given["M0"]),
            "c": given["c"] + PRICE_SHIFT * (1 - given["M"]),
        }
    )
    planner = Planner(Goal(TURNPIKE_YEARS))
    turnpike_note = (
        f"The turnpike is the middle of a {TURNPIKE_YEARS}-year free run with a = "
        f"{shifted.parameters['a']:g} and c = {shifted.parameters['c']:g}, which leaves the table "
        f"unchanged; it must agree to {TURNPIKE_TOLERANCE:g}."
    )
    judged = dict(known)
    if missing := [rate for rate in published.index if rate not in known]:
        judged |= judged_points(System(model), missing)
    for rate in published.index:
        point, verdict = next(
            ((p, v) for p, v in judged[rate] if p.kind == "interior" and p.method == "closed form"),
            (None, None),
        )
        paths = {"turnpike": planner.solve(shifted, rate)} | (
            {"pinned": pinned_path(model, point)} if point else {}
        )
        ways = {"closed form": point.values if point else None}
        ways |= {
            way: {n: v[paths[way].horizon // 2] for n, v in paths[way].values.items()}
            if way in paths
            else None
            for way in ("pinned", "turnpike")
        }
        for way, values in ways.items():
            found = (
                {**values, "N": evaluate(model.need_payoff(), model.values().plus(values))}
                if values
                else {}
            )
            note = (
                turnpike_note
                if way == "turnpike"
                else Finding(
                    f"This row of Table 6 is a stationary point, but {verdict.word}. "
                    f"{reason(model, point, verdict)}"
                )
                if point and verdict and verdict.word != "optimal"
                else ""
            )
            for name, value in published.loc[rate].items():
                tolerance = TURNPIKE_TOLERANCE * value if way == "turnpike" else 1
                yield check(
                    f"6 {way}",
                    _label(name, {"discount": rate}),
                    value,
                    found.get(name, math.nan),
                    tolerance,
                    note,
                )
