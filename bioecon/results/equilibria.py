"""The `equilibria` result: where an unharvested stock rests, and what it can sustain."""

from dataclasses import dataclass

import pandas as pd

from bioecon.dynamics.equilibria import find_equilibria
from bioecon.model.equations import UNCLEAR_HARVEST
from bioecon.model.model import Model
from bioecon.output.terminal import View, number
from bioecon.results.result import Figure, Result
from bioecon.results.wording import abridged, describe


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Equilibria(Result):
    """A row for each equilibrium without harvest, and one for the maximum sustainable yield."""

    _model: Model

    def _views(self) -> list[View]:
        return [View(abridged(self._model, self._table))]

    def _draw(self) -> Figure:
        from bioecon.results.plots import dynamics as plots

        return plots.production(self._model, self._table)


def _terms(model: Model) -> str:
    """What was assumed in measuring the harvest."""
    equations = model.equations
    mixed = sum(control.share != 0 for control in equations.controls) > 1
    inferred = equations.by_effort and model.spec.harvest is None
    return (
        ", with the controls in their shares" * mixed
        + f", taking the harvest to be {equations.harvest}" * inferred
    )


def equilibria(model: Model) -> Equilibria:
    rows, notes = [], []
    for one in find_equilibria(model):
        largest, where = float(abs(one.eigenvalues[0])), describe(model, one.values)
        stability = model.time().stability(largest)
        row = {"kind": one.kind, "abundance": one.abundance, "harvest": one.harvest, **one.values}
        rows.append(row | {"stable": stability == "stable", "eigenvalue": largest})
        if one.kind == "msy":
            notes.append(f"MSY is {number(one.harvest)} a year at {where}{_terms(model)}.")
        elif all(one.values[name] for name in model.equations.state_names):
            roots = ", ".join(f"{z if z.imag else z.real:.4f}" for z in one.eigenvalues[:3])
            roots = roots.replace("j", "i")
            notes.append(f"Without harvest: {where}, {stability} (eigenvalues {roots}).")
    if len(notes) > 6:
        notes = [f"There are {len(notes)} or more equilibria without harvest."]
    notes = notes or ["Without harvest the stock has no equilibrium above zero."]
    if not (model.equations.harvest_known or model.is_signed):
        notes.append(f"For MSY, {UNCLEAR_HARVEST}")
    columns = ["kind", "abundance", "harvest", *model.equations.variable_names, "stable"]
    return Equilibria(
        title=f"{model.title}: equilibria",
        _table=pd.DataFrame(rows, columns=list(dict.fromkeys([*columns, "eigenvalue"]))),
        notes=(" ".join(notes),),
        _model=model,
    )
