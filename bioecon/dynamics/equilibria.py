"""The `equilibrium` result: where an unharvested stock rests, and what it can sustain."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bioecon.compile.derivatives import jacobian_of
from bioecon.dynamics.production import Production
from bioecon.dynamics.scales import Scales
from bioecon.model.equations import UNCLEAR_HARVEST
from bioecon.model.model import Model
from bioecon.model.variables import dated, every_lag, lagged
from bioecon.output.terminal import View, number
from bioecon.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Equilibria(Result):
    """A row for each equilibrium without harvest, and one for the maximum sustainable yield."""

    _model: Model

    def _views(self) -> list[View]:
        return [View(self._table.drop(columns=hidden_states(self._model)))]

    def _draw(self) -> "Figure":
        from bioecon.results.plots import dynamics as plots

        return plots.production(self._model, self._table)


def hidden_states(model: Model) -> list[str]:
    """The states that a reader is spared, when there are so many that their total says more."""
    states = model.equations.state_names
    return states if len(states) > 6 else []


def describe(model: Model, point: Any, names: list[str] | None = None) -> str:
    """A point in words, like `X = 1,516,129, P = 376,586`."""
    if names is None and hidden_states(model):
        return f"abundance {number(model.abundance_at(point))}"
    names = names or model.equations.state_names
    return ", ".join(f"{name} = {number(point[name])}" for name in names)


def _terms(model: Model) -> str:
    """What was assumed in measuring the harvest."""
    equations = model.equations
    mixed = sum(control.share != 0 for control in equations.controls) > 1
    inferred = equations.by_effort and model.spec.harvest is None
    return (
        ", with the controls in their shares" * mixed
        + f", taking the harvest to be {equations.harvest}" * inferred
    )


def equilibria(model: Model, scales: Scales | None = None) -> Equilibria:
    production = Production(model, scales=scales)
    names = model.equations.variable_names
    nothing = np.zeros(len(model.equations.controls))
    points = [("no harvest", [*states, *nothing], 0.0) for states in production.all_unharvested().T]
    best = production.maximum()
    if best.harvest[0] > 0:
        points.append(("msy", [*best.states[:, 0], *best.controls[:, 0]], best.harvest[0]))
    rows, notes = [], []
    for kind, values, harvest in points:
        point = dict(zip(names, values))
        roots = eigenvalues(model, point, production.scales)
        largest = float(abs(roots[0]))
        totals = {"abundance": float(model.abundance_at(point)), "harvest": harvest}
        rows.append(
            {
                "kind": kind,
                **totals,
                **point,
                "stable": model.time().stability(largest) == "stable",
                "eigenvalue": largest,
            }
        )
        if kind == "msy":
            notes.append(
                f"MSY is {number(harvest)} a year at {describe(model, point)}{_terms(model)}."
            )
        elif all(values[: -len(nothing)]):
            shown = ", ".join(
                f"{z.real:.4f}" if z.imag == 0 else f"{z:.4f}".replace("j", "i") for z in roots[:3]
            )
            word = model.time().stability(largest)
            notes.append(
                f"Without harvest: {describe(model, point)}, {word} (eigenvalues {shown})."
            )
    if len(notes) > 6:
        notes = [f"There are {len(notes)} or more equilibria without harvest."]
    notes = notes or ["Without harvest the stock has no equilibrium above zero."]
    if not model.equations.harvest_known:
        notes.append(f"For MSY, {UNCLEAR_HARVEST}")
    columns = list(dict.fromkeys(["kind", "abundance", "harvest", *names, "stable", "eigenvalue"]))
    return Equilibria(
        title=f"{model.title}: equilibria",
        _table=pd.DataFrame(rows, columns=columns),
        notes=(" ".join(notes),),
        _model=model,
    )


def eigenvalues(model: Model, point: Mapping[str, float], scales: Scales) -> np.ndarray:
    """Of the stock's motion near `point` with the controls held there, largest first."""
    states, sizes = model.equations.states, dict(zip(model.equations.state_names, scales.states))
    lags = [lag for lag in every_lag(model.equations.lags) if lag.variable in sizes]
    symbols = [*(state.symbol for state in states), *lags]
    motion = [*(state.next for state in states), *(lagged(s.variable, s.years - 1) for s in lags)]
    units = {symbol.name: sizes[dated(symbol)[0]] for symbol in symbols}
    matrix = jacobian_of(motion, model.held_at(point), units)[0] / np.c_[[*units.values()]]
    if not np.isfinite(matrix).all():
        return np.array([np.inf])
    values = np.linalg.eigvals(matrix)
    return values[np.argsort(-np.abs(values))]
