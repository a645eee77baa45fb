"""The `steady` result: every steady state, with its verdict."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bioecon.compile.derivatives import gradient_of
from bioecon.compile.tape import evaluate
from bioecon.dynamics.shown import as_columns, shown_at_steady_state
from bioecon.errors import SolveError, listing
from bioecon.model.model import Model
from bioecon.model.variables import without_lags
from bioecon.optimum.conditions import conditions_of
from bioecon.optimum.domain import dwindling_stocks
from bioecon.optimum.recast.kinks import relaxed
from bioecon.optimum.steady.search import Point
from bioecon.optimum.steady.singular import linear_controls
from bioecon.optimum.steady.study import SteadyState, Studies, Study
from bioecon.output.terminal import SCREEN_ROWS, View, number, significant, thinned
from bioecon.results.equilibria import equilibria
from bioecon.results.result import Answer, Aside, Figure, Result
from bioecon.results.verdicts import course, reason
from bioecon.results.wording import (
    KINDS,
    abridged,
    amount,
    defined,
    describe,
    hidden_states,
    joined,
    levels,
    rounded,
    units_of,
)

MOST_NOTES = 3  # of each sort, unless all are asked for
_METHODS = {
    "closed form": "from closed forms (see `derive`)",
    "numeric": "numerically, from many starts",
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SteadyStates(Result):
    """A row for each steady state at each discount rate."""

    _model: Model
    _varied: tuple[str, ...]

    def _views(self, verbose: bool) -> list[View]:
        model = self._model
        keys = 1 + len(self._varied)
        known = "intervals" not in self._details
        shown = _by_kind(model, self._table if known else significant(self._table), verbose)
        is_one = len(self._table[["discount", *self._varied]].drop_duplicates()) == 1
        caption = f"{defined(self._table['kind']) * is_one} {units_of(model, shown)}".strip()
        views = [View(shown, caption, keys)]
        captions = {"intervals": "95% intervals over the saved draws"} if verbose else {}
        captions["elasticities"] = "Elasticities: the % change for a 1% rise in each parameter"
        for name in filter(self._details.__contains__, captions):
            table = self._details[name].drop(columns=hidden_states(model), errors="ignore")
            views.append(View(table, captions[name], keys + 2, mixed=name == "intervals"))
        return views

    def _draw(self) -> Figure:
        from bioecon.results.plots import optimum as plots

        return plots.steady_states(
            self._model, self._table, self._varied, self._details.get("thresholds")
        )


def _by_kind(model: Model, table: pd.DataFrame, verbose: bool) -> pd.DataFrame:
    """Rows under a heading for each kind. A state that no rate changes is shown once."""
    table = abridged(model, table)
    columns = [*table.columns[: table.columns.get_loc("kind")], "verdict"]
    rates = table["discount"].nunique()
    parts = []
    for kind in KINDS:
        rows = table.loc[table["kind"] == kind, columns].astype({"discount": object})
        if len(rows):
            alike = rows[columns[1:]].map(
                lambda cell: cell if isinstance(cell, str) else f"{cell:.7g}"
            )
            constant = (alike.groupby(columns[1:])["verdict"].transform("size") == rates) & (
                rates > 1
            )
            rows.loc[constant, "discount"] = "any"
            rows = rows[~(constant & alike.duplicated())]
            parts += [
                pd.DataFrame({"discount": [kind]}),
                rows if verbose else thinned(rows, SCREEN_ROWS),
            ]
    return pd.concat(parts)[columns]


def steady_states(model: Model, studies: Studies) -> SteadyStates:
    """Put the steady states and their verdicts into a table and into words."""
    found = studies.by_case
    rows = []
    remarks = dict[str, list[str]]()
    details: dict[str, list[dict[str, Any]]] = {"elasticities": [], "intervals": []}
    divides = []
    for case, study in found:
        head = {"discount": study.rate, **case}
        for state in study.states:
            rows.append(head | _row(model, state, case))
            for name, more in details.items():
                more += [head | {"kind": state.point.kind} | row for row in getattr(state, name)]
        if not isinstance(study.thresholds, str):
            divides += [
                head | {"threshold": one.stock, "below": one.below, "above": one.above}
                for one in study.thresholds
            ]
        label = " ".join([f"{study.rate:g}", *(f"{n}={value:g}" for n, value in case.items())])
        for remark in dict.fromkeys(_remarks(model, study)):
            remarks.setdefault(remark, []).append(label)
    if not rows:
        why = " ".join(remarks)
        raise SolveError(
            f"{model.name}: no steady state satisfies the optimality conditions. {why}"
        )
    table = pd.DataFrame(rows)
    varied = list(found[0][0])
    count = len(found)
    notes: list[str] = [best_state(model, table) if count == 1 else _tally(table, varied, count)]
    notes += _on_extinct_draws([study for _, study in found])
    notes += _explanations(model, table, varied, count)
    notes += [
        (str if k < MOST_NOTES else Aside)(
            f"At discount {listing(labels, 4)}, {remark[0].lower()}{remark[1:]}"
            if count > 1
            else remark
        )
        for k, (remark, labels) in enumerate(list(remarks.items())[:8])
    ]
    how = " and ".join(words for name, words in _METHODS.items() if name in set(table["method"]))
    background = "" if varied else f" {equilibria(model, studies.equilibria).notes[0]}"
    notes.append(Aside(f"Solved {how}.{background}"))
    notes.append(_completeness(model, [study for _, study in found]))
    return SteadyStates(
        title=f"{model.title}: steady states",
        _table=table,
        notes=tuple(notes),
        _details={
            name: pd.DataFrame(more)
            for name, more in (details | {"thresholds": divides}).items()
            if more
        },
        _model=model,
        _varied=tuple(varied),
    )


def _on_extinct_draws(found: Sequence[Study]) -> Iterator[Answer]:
    worst = max(found, key=lambda study: max([0, *(s.extinct_draws for s in study.states)]))
    if count := max([0, *(state.extinct_draws for state in worst.states)]):
        where = f"At a discount rate of {worst.rate:g} the" if len(found) > 1 else "The"
        yield Answer(
            f"{where} optimum is extinction in about {count:,} of the {worst.draws:,} saved draws, "
            "and the intervals include them."
        )


def _grounds(rows: pd.DataFrame) -> str:
    return "proved" if (rows["grounds"] == "proved").all() else "on evidence, not proof"


def best_state(model: Model, table: pd.DataFrame) -> Answer:
    optimal = table[table["verdict"] == "optimal"]
    equations = model.equations
    lead = f"At a discount rate of {table['discount'].iloc[0]:g},"
    if not len(optimal):
        return Answer(f"{lead} no steady state was found to be optimal.")
    row = optimal.iloc[np.argmax(model.abundance_at(optimal))]
    which = f"the optimal steady state ({_grounds(optimal)})"
    if len(optimal) > 1:
        which = f"{len(optimal)} steady states are optimal ({_grounds(optimal)}). The largest"
    worth = "cost" if equations.minimises else "payoff"
    return Answer(
        f"{lead} {which} holds {levels(model, row, equations.states)}, with "
        f"{levels(model, row, equations.controls)}. Its {worth} is {amount(model, worth, row)} "
        f"{model.time().each}."
    )


def _tally(table: pd.DataFrame, varied: list[str], count: int) -> Answer:
    optimal = table[table["verdict"] == "optimal"]
    cases = optimal.drop_duplicates(["discount", *varied, "kind"])["kind"].value_counts()
    first, *others = (kind for kind in KINDS if kind in {*table["kind"]})
    parts = [
        f"An optimal {first} steady state was found in {cases.get(first, 0):,} of the {count:,} "
        "cases",
        *(f"a {kind} one in {cases.get(kind, 0):,}" for kind in others),
    ]
    grounds = f" ({_grounds(optimal)})" * bool(len(optimal))
    return Answer(f"{joined(parts)}{grounds}. {defined(table['kind'])}")


def _completeness(model: Model, found: Sequence[Study]) -> str:
    ranges = [study.complete_within for study in found if study.complete_within is not None]
    if len(ranges) < len(found):
        return "The list is not proved complete, so the search may have missed a steady state."
    (low, _) = np.max(ranges, axis=0)[0]
    (high, most) = np.min(ranges, axis=0)[1]
    state, control = model.equations.variable_names
    return (
        f"The list is proved complete for {state} from {number(low, 2)} to {number(high, 2)}, "
        f"with {control} up to {number(most, 2)}."
    )


def _row(model: Model, state: SteadyState, case: Mapping[str, float]) -> dict[str, Any]:
    point = state.point
    verdict = state.verdict
    binds = f" Binding: {listing(point.binding, 4)}." if point.binding and point.is_alive else ""
    if model.time().is_continuous and point.kind != "corner" and verdict.test != "fastest":
        linear = linear_controls(conditions_of(relaxed(model)[0]))
        linear = [name for name in linear if name in model.equations.control_names]
        binds += f" It is a singular arc of {listing(linear, 4)}." * bool(linear)
    why = reason(model, point, verdict, model.is_harvest and _is_valued(model, point)) + binds
    ends = {f"{r['name']}_{end}": r[end] for r in state.intervals for end in ("lower", "upper")}
    judged = {
        "kind": point.kind,
        "verdict": verdict.word,
        "method": point.method,
        "value_lost": verdict.value_lost,
        "reason": why,
        **ends,
        "grounds": verdict.grounds,
        **({"cost": 0 - point.payoff} if model.equations.minimises else {}),
    }
    shown = shown_at_steady_state(model.varied(case), point.values) if model.shown else {}
    return point.quantities | as_columns(shown, {"discount", *point.quantities, *judged}) | judged


def _is_valued(model: Model, point: Point) -> bool:
    """Whether no state does harm by itself, as a pollutant or a pest does."""
    smooth, _ = relaxed(model)
    payoff = without_lags(conditions_of(smooth).payoff)
    values = model.held_at(point.values)
    for control in smooth.equations.controls:
        if control.stands_for is not None:
            values[control.name] = evaluate(without_lags(control.stands_for), values)
    slopes = gradient_of(payoff, lambda symbol: symbol.name in model.equations.state_names)
    return not any(evaluate(slope, values) < 0 for slope in slopes.values())


def _remarks(model: Model, study: Study) -> Iterator[str]:
    if stocks := dwindling_stocks(model):
        yield (
            f"The model runs down: nothing can raise {listing(stocks, 4)}, so a steady state shows "
            "only where a path may end. Use `optimize` for the path."
        )
    for state in study.states:
        if not state.point.isolated:
            yield "There is a whole range of steady states; only examples are shown."
        if state.lost_draws:
            yield (
                f"{state.lost_draws} of {study.draws} draws have no {state.point.kind} steady "
                "state like this one, and are left out of its intervals."
            )
    if isinstance(study.thresholds, str):
        yield f"The thresholds between the optimal steady states were not found: {study.thresholds}"
    else:
        for one in study.thresholds:
            yield (
                f"The optimum goes to {rounded(one.below, 4)} from below a threshold (a Skiba "
                "point) "
                f"of about {number(one.stock, 3)}, and to {rounded(one.above, 4)} from above it."
            )
    if study.failure:
        yield f"The optimal path from the initial stock was not found: {study.failure}"
    if goes := study.destination:
        place = f" ({describe(model, goes.point.values)})" if goes.point else ""
        yield (
            "From the initial stock the optimum "
            f"{course(model, goes)}{place * (goes.kind == 'steady')}."
        )


def _explanations(model: Model, table: pd.DataFrame, varied: list[str], cases: int) -> list[str]:
    notes: list[str] = []
    for (kind, verdict, why), rows in table.groupby(["kind", "verdict", "reason"], sort=False):
        rates = list(dict.fromkeys(rows["discount"]))
        where = f" at discount {listing((f'{rate:g}' for rate in rates), 6)}"
        if len(rates) > 6:
            where = f" at {len(rates)} rates from {min(rates):g} to {max(rates):g}"
        if varied and len(rows) == 1:
            case = rows.iloc[0]
            names = [name for name in ("discount", *varied) if table[name].nunique() > 1] or varied
            where = f" with {joined([f'{name} = {case[name]:g}' for name in names])}"
        elif varied:
            where = f" in {len(rows)} of the rows"
        elif len(rates) == cases:
            where = ""
        if len(rows) == 1 and not varied and (table["kind"] == kind).sum() > cases:
            where += f" ({describe(model, rows.iloc[0])})"
        lost = (
            f" Staying loses at least {rounded(rows['value_lost'].iloc[0])} in present value."
            if len(rows) == 1 and 0 < rows["value_lost"].iloc[0] < math.inf
            else ""
        )
        shown = verdict != "optimal" and [*map(type, notes)].count(str) < MOST_NOTES
        note = f"The {kind} steady state{where} is {verdict}. {why}{lost}"
        notes.append(note if shown else Aside(note))
    return notes if len(notes) <= 8 else [*notes[:8], Aside("Every row's reason is in `.table`.")]
