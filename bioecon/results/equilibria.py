"""The `equilibria` result: where an unharvested stock rests, and what it can sustain."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from bioecon.dynamics.equilibria import Equilibrium
from bioecon.model.equations import UNCLEAR_HARVEST
from bioecon.model.model import Model
from bioecon.output.terminal import View, number
from bioecon.results.result import Answer, Figure, Result
from bioecon.results.wording import abridged, amount, describe, units_of


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Equilibria(Result):
    """A row for each equilibrium without harvest, and one for the maximum sustainable yield."""

    _model: Model

    def _views(self, verbose: bool) -> list[View]:
        table = self._table
        if not self._model.is_harvest:
            table = table.drop(
                columns={"kind", "abundance", "harvest"} - {*self._model.equations.variable_names}
            )
        return [View(table := abridged(self._model, table), units_of(self._model, table))]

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


def equilibria(model: Model, found: Sequence[Equilibrium]) -> Equilibria:
    """Put the equilibria without harvest, and the one at MSY, into words."""
    rows = []
    notes = []
    time = model.time()
    idle = "Without harvest" if model.is_harvest else "Left alone"
    # A state that is empty in every equilibrium without harvest is not one that was lost.
    lasting = {name for one in found if one.kind == "no harvest" for name in one.present}
    for one in found:
        first = one.eigenvalues[0]
        where = describe(model, one.values)
        stability = time.stability(first)
        row = {"kind": one.kind, "abundance": one.abundance, "harvest": one.harvest, **one.values}
        rows.append(row | {"stable": stability == "stable", "eigenvalue": time.size(first)})
        if one.kind == "msy":
            notes.append(
                f"MSY is {amount(model, 'harvest', row)} a year at {where}{_terms(model)}."
            )
        elif (one.present and one.present == lasting) or model.is_signed:
            roots = ", ".join(f"{z if z.imag else z.real:.4f}" for z in one.eigenvalues[:3])
            spiral = (
                f", with swings of about {number(time.period_of(first), 3)} years"
                if first.imag
                else ""
            )
            article = "an" if stability == "unstable" else "a"
            notes.append(
                f"{idle}, there is {article} {stability} equilibrium at {where}{spiral} "
                f"(eigenvalues {roots.replace('j', 'i')})."
            )
    if len(notes) > 6:
        notes = [f"{idle} there are many equilibria, or a whole range."]
    what = "the stock has" if model.is_harvest else "there is"
    notes = notes or [f"{idle} {what} no equilibrium above zero."]
    if model.is_harvest and not model.equations.harvest_known:
        notes.append(f"For MSY, {UNCLEAR_HARVEST}")
    columns = ["kind", "abundance", "harvest", *model.equations.variable_names, "stable"]
    return Equilibria(
        title=f"{model.title}: equilibria",
        _table=pd.DataFrame(rows, columns=list(dict.fromkeys([*columns, "eigenvalue"]))),
        notes=(Answer(" ".join(sorted(notes, key=lambda note: not note.startswith("MSY")))),),
        _model=model,
    )
