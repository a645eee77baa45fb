"""The result of `steady`: every steady state of the optimality conditions, with its verdict."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bioecon.compile.derivatives import gradient_of
from bioecon.compile.tape import evaluate
from bioecon.dynamics.shown import as_columns, shown_at_steady_state
from bioecon.errors import SolveError, joined, listing
from bioecon.model.model import Model
from bioecon.model.variables import without_lags
from bioecon.optimum.conditions import conditions_of
from bioecon.optimum.recast.kinks import relaxed
from bioecon.optimum.steady.search import Point
from bioecon.optimum.steady.singular import linear_controls
from bioecon.optimum.steady.study import SteadyState, Studies
from bioecon.output.terminal import SCREEN_ROWS, View, significant, thinned
from bioecon.results.result import Answer, Figure, Result
from bioecon.results.steady_notes import remarks_by_case, steady_notes
from bioecon.results.verdicts import reason
from bioecon.results.wording import (
    KINDS,
    abridged,
    amount,
    define_kinds,
    hidden_states,
    levels,
    rounded,
    units_of,
)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SteadyStates(Result):
    """The steady states of the optimality conditions, as `Problem.steady_state` returns them.

    `table` has a row for each steady state at each rate. It gives the `discount`, any varied
    parameters, the states, the controls, the `payoff`, and each shadow price as `shadow_<state>`.
    These columns follow.

    - `kind` is "interior" if no bound binds, "corner" if one does, and "satiated" if every shadow
      price is zero.
    - `verdict` says whether it is best to stay there: "optimal", "not optimal" or "undetermined".
    - `grounds` says whether the verdict is "proved" or rests on "evidence", and `reason` says why.
    - `value_lost` is the least present value that staying gives up.
    - `method` says whether the state came from a closed form or was found numerically.

    `details` has these tables, where they apply.

    - `elasticities` has the percentage change in each quantity for a 1% rise in each parameter.
    - `intervals` has each quantity's 95% limits over the draws of a saved fit. They are also in the
      main table, as `<name>_lower` and `<name>_upper`.
    - `thresholds` has each Skiba point, a stock at which the optimum turns from one steady state to
      another.
    """

    _model: Model
    _varied: tuple[str, ...]  # the parameters that were varied

    def _views(self, verbose: bool) -> list[View]:
        """Return the steady states by kind, any elasticities, and if `verbose` any intervals."""
        model = self._model
        keys = ["discount", *self._varied]
        is_uncertain = "intervals" in self._details
        shown = _by_kind(model, significant(self._table) if is_uncertain else self._table, verbose)
        # With several cases, the answer has defined the kinds already.
        is_one_case = len(self._table[keys].drop_duplicates()) == 1
        definitions = define_kinds(self._table["kind"]) if is_one_case else ""
        caption = f"{definitions} {units_of(model, shown)}".strip()
        views = [View(shown, caption, keys=len(keys))]

        captions = {"intervals": "95% intervals over the saved draws"} if verbose else {}
        captions["elasticities"] = "Elasticities: the % change for a 1% rise in each parameter"
        detail_keys = len(keys) + 2  # a row also has a kind, and names a quantity or a parameter
        for name, caption in captions.items():
            if name in self._details:
                table = self._details[name].drop(columns=hidden_states(model), errors="ignore")
                views.append(View(table, caption, keys=detail_keys, mixed=name == "intervals"))
        return views

    def _draw(self) -> Figure:
        from bioecon.results.plots import optimum as plots

        return plots.steady_states(
            self._model, self._table, self._varied, self._details.get("thresholds")
        )


def _by_kind(model: Model, table: pd.DataFrame, verbose: bool) -> pd.DataFrame:
    """Return the quantities and verdicts, with the rows of each kind under a row that names it.

    A steady state that is the same at every rate, to seven figures, is shown once, for "any" rate.
    """
    table = abridged(model, table)
    columns = [*table.columns[: table.columns.get_loc("kind")], "verdict"]
    compared = columns[1:]  # all but the discount rate
    rate_count = table["discount"].nunique()
    parts = []
    for kind in KINDS:
        rows = table.loc[table["kind"] == kind, columns].astype({"discount": object})
        if not len(rows):
            continue
        texts = rows[compared].map(lambda cell: cell if isinstance(cell, str) else f"{cell:.7g}")
        repeats = texts.groupby(compared)["verdict"].transform("size")
        at_any_rate = (repeats == rate_count) & (rate_count > 1)
        rows.loc[at_any_rate, "discount"] = "any"
        rows = rows[~(at_any_rate & texts.duplicated())]
        parts.append(pd.DataFrame({"discount": [kind]}))
        parts.append(rows if verbose else thinned(rows, SCREEN_ROWS))
    return pd.concat(parts)[columns]


def steady_states(model: Model, studies: Studies) -> SteadyStates:
    """Return the steady states and their verdicts as a result, or raise SolveError if none exists.

    A case is one discount rate, with one value of each varied parameter.
    """
    rows = []
    for changes, study in studies.by_case:
        for state in study.states:
            rows.append({"discount": study.rate, **changes, **_row(model, state, changes)})
    remarks = remarks_by_case(model, studies)
    if not rows:
        why = " ".join(remarks)
        raise SolveError(
            f"{model.name}: no steady state satisfies the optimality conditions. {why}"
        )
    table = pd.DataFrame(rows)
    first_changes, _ = studies.by_case[0]
    varied = list(first_changes)
    case_count = len(studies.by_case)
    answer = best_state(model, table) if case_count == 1 else _tally(table, varied, case_count)
    discounting = [] if varied else _effect_of_discounting(model, table)
    return SteadyStates(
        title=f"{model.title}: steady states",
        _table=table,
        notes=(answer, *discounting, *steady_notes(model, studies, table, varied, remarks)),
        _details=_further_tables(studies),
        _model=model,
        _varied=tuple(varied),
    )


def _row(model: Model, state: SteadyState, changes: Mapping[str, float]) -> dict[str, Any]:
    """Return a steady state's quantities, the definitions under `show`, and then its verdict."""
    point = state.point
    verdict = state.verdict
    judgement: dict[str, Any] = {
        "kind": point.kind,
        "verdict": verdict.word,
        "method": point.method,
        "value_lost": verdict.value_lost,
        "reason": _full_reason(model, state),
    }
    for interval in state.intervals:
        judgement[f"{interval['name']}_lower"] = interval["lower"]
        judgement[f"{interval['name']}_upper"] = interval["upper"]
    judgement["grounds"] = verdict.grounds
    if model.equations.minimises:
        judgement["cost"] = 0 - point.payoff  # a bare minus would turn 0 into -0
    shown = shown_at_steady_state(model.varied(changes), point.values) if model.shown else {}
    taken = {"discount", *point.quantities, *judgement}
    return point.quantities | as_columns(shown, taken) | judgement


def _full_reason(model: Model, state: SteadyState) -> str:
    """Return the reason for the verdict, with the limits that bind and any singular arc."""
    point = state.point
    verdict = state.verdict
    remarks = ""
    if point.binding and point.is_alive:
        remarks += f" Binding: {listing(point.binding, 4)}."
    # The reason for the test "fastest" says itself that the point is a singular arc.
    if model.time().is_continuous and point.kind != "corner" and verdict.test != "fastest":
        smooth, _ = relaxed(model)
        linear = linear_controls(conditions_of(smooth))
        singular = [name for name in linear if name in model.equations.control_names]
        if singular:
            remarks += f" It is a singular arc of {listing(singular, 4)}."
    is_valued = model.is_harvest and _no_state_does_harm(model, point)
    return reason(model, point, verdict, is_valued) + remarks


def _no_state_does_harm(model: Model, point: Point) -> bool:
    """Return whether no state lowers the payoff at `point` by itself, as a pollutant would."""
    smooth, _ = relaxed(model)
    payoff = without_lags(conditions_of(smooth).payoff)
    values = model.held_at(point.values)
    for control in smooth.equations.controls:
        if control.stands_for is not None:  # a hidden control, which takes the value of its kink
            values[control.name] = evaluate(without_lags(control.stands_for), values)
    slopes = gradient_of(payoff, lambda symbol: symbol.name in model.equations.state_names)
    return not any(evaluate(slope, values) < 0 for slope in slopes.values())


def _further_tables(studies: Studies) -> dict[str, pd.DataFrame]:
    """Return the tables `elasticities`, `intervals` and `thresholds`, less any with no rows."""
    rows: dict[str, list[dict[str, Any]]] = {"elasticities": [], "intervals": [], "thresholds": []}
    for changes, study in studies.by_case:
        case: dict[str, Any] = {"discount": study.rate, **changes}
        for state in study.states:
            keys = case | {"kind": state.point.kind}
            rows["elasticities"] += [keys | row for row in state.elasticities]
            rows["intervals"] += [keys | row for row in state.intervals]
        if not isinstance(study.thresholds, str):
            rows["thresholds"] += [
                case | {"threshold": skiba.stock, "below": skiba.below, "above": skiba.above}
                for skiba in study.thresholds
            ]
    return {name: pd.DataFrame(table_rows) for name, table_rows in rows.items() if table_rows}


def best_state(model: Model, table: pd.DataFrame) -> Answer:
    """Return the answer for the rows of one case: its optimal steady state, or the largest such."""
    equations = model.equations
    opening = f"At a discount rate of {table['discount'].iloc[0]:g},"
    optimal = table[table["verdict"] == "optimal"]
    if not len(optimal):
        return Answer(f"{opening} no steady state was found to be optimal.")
    row = optimal.iloc[np.argmax(model.abundance_at(optimal))]
    if len(optimal) > 1:
        subject = f"{len(optimal)} steady states are optimal ({_grounds(optimal)}). The largest"
    else:
        subject = f"the optimal steady state ({_grounds(optimal)})"
    objective = "cost" if equations.minimises else "payoff"
    return Answer(
        f"{opening} {subject} holds {levels(model, row, equations.states)}, with "
        f"{levels(model, row, equations.controls)}. Its {objective} is "
        f"{amount(model, objective, row)} {model.time().each}."
    )


def _tally(table: pd.DataFrame, varied: list[str], case_count: int) -> Answer:
    """Return the answer for several cases: how many have an optimal steady state of each kind."""
    optimal = table[table["verdict"] == "optimal"]
    counts = optimal.drop_duplicates(["discount", *varied, "kind"])["kind"].value_counts()
    first, *others = [kind for kind in KINDS if kind in set(table["kind"])]
    parts = [
        f"An optimal {first} steady state was found in {counts.get(first, 0):,} of the "
        f"{case_count:,} cases"
    ]
    parts += [f"a {kind} one in {counts.get(kind, 0):,}" for kind in others]
    grounds = f" ({_grounds(optimal)})" if len(optimal) else ""
    return Answer(f"{joined(parts)}{grounds}. {define_kinds(table['kind'])}")


def _effect_of_discounting(model: Model, table: pd.DataFrame) -> list[Answer]:
    """Return the optimal stock at the lowest and the highest rate, if both have one."""
    optimal = table[table["verdict"] == "optimal"]
    rates = [table["discount"].min(), table["discount"].max()]
    ends = [optimal[optimal["discount"] == rate] for rate in rates]
    if rates[0] == rates[1] or any(rows.empty for rows in ends):
        return []
    low, high = (rounded(np.max(model.abundance_at(rows)), 4) for rows in ends)
    which = "largest optimal" if max(map(len, ends)) > 1 else "optimal"
    change = f"stays at {low}" if low == high else f"goes from {low} to {high}"
    return [
        Answer(
            f"Between discount rates of {rates[0]:g} and {rates[1]:g}, the {which} stock {change}."
        )
    ]


def _grounds(rows: pd.DataFrame) -> str:
    """Return the words for the strength of these rows' verdicts, which is that of the weakest."""
    return "proved" if (rows["grounds"] == "proved").all() else "on evidence, not proof"
