"""The result of `equilibria`: where an unharvested stock settles, and what it can sustain."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bioecon.dynamics.equilibria import Equilibrium
from bioecon.model.equations import UNCLEAR_HARVEST
from bioecon.model.model import Model
from bioecon.output.terminal import View, number
from bioecon.results.result import Answer, Figure, Result
from bioecon.results.wording import abridged, amount, describe, units_of

MOST_DESCRIBED = 6  # with more equilibria than this, the answer says only that there are many
MOST_EIGENVALUES = 3  # that the answer gives for one equilibrium


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Equilibria(Result):
    """The equilibria of a stock's biology, as `Problem.equilibria` returns them.

    `table` has a row for each equilibrium without harvest, and one for that at the maximum
    sustainable yield. It gives the `kind`, which is "no harvest" or "msy", the `abundance`, the
    yearly `harvest`, the states and the controls.

    It also says whether the point is `stable`, and gives the `eigenvalue` that decides that. This
    is the largest modulus among the eigenvalues or, in continuous time, the largest real part.
    """

    _model: Model

    def _views(self, verbose: bool) -> list[View]:
        model = self._model
        table = self._table
        if table.empty:
            return []
        if not model.is_harvest:
            # These mean nothing here, unless the user gave one of their names to a variable.
            unused = {"kind", "abundance", "harvest"} - set(model.equations.variable_names)
            table = table.drop(columns=unused)
        table = abridged(model, table)
        return [View(table, units_of(model, table))]

    def _draw(self) -> Figure:
        from bioecon.results.plots import dynamics as plots

        return plots.production(self._model, self._table)


def equilibria(model: Model, points: Sequence[Equilibrium]) -> Equilibria:
    """Return the equilibria without harvest, and the one at MSY, as a result."""
    rows = [_row(model, point) for point in points]
    variables = model.equations.variable_names
    columns = ["kind", "abundance", "harvest", *variables, "stable", "eigenvalue"]
    return Equilibria(
        title=f"{model.title}: equilibria",
        _table=pd.DataFrame(rows, columns=list(dict.fromkeys(columns))),
        notes=(Answer(describe_equilibria(model, points)),),
        _model=model,
    )


def _row(model: Model, point: Equilibrium) -> dict[str, Any]:
    """Return an equilibrium's row of the table."""
    time = model.time()
    dominant = point.eigenvalues[0]
    return {
        "kind": point.kind,
        "abundance": point.abundance,
        "harvest": point.harvest,
        **point.values,
        "stable": time.stability(dominant) == "stable",
        "eigenvalue": time.size(dominant),
    }


def describe_equilibria(model: Model, points: Sequence[Equilibrium]) -> str:
    """Return a paragraph on MSY, and then on each equilibrium in which no stock has been lost."""
    # A state that is empty in every equilibrium without harvest is not one that was lost.
    lasting: set[str] = set()
    for point in points:
        if point.kind == "no harvest":
            lasting |= point.present

    opening = "Without harvest" if model.is_harvest else "Left alone"
    on_msy = []
    sentences = []
    for point in points:
        if point.kind == "msy":
            on_msy.append(_describe_msy(model, point))
        elif (point.present and point.present == lasting) or model.is_signed:
            sentences.append(f"{opening}, there is {_describe_unharvested(model, point)}.")
    sentences = [*on_msy, *sentences]

    if len(sentences) > MOST_DESCRIBED:
        sentences = [f"{opening} there are many equilibria, or a whole range."]
    elif not sentences:
        subject = "the stock has" if model.is_harvest else "there is"
        sentences = [f"{opening} {subject} no equilibrium above zero."]
    if model.is_harvest and not model.equations.harvest_known:
        sentences.append(f"For MSY, {UNCLEAR_HARVEST}")
    return " ".join(sentences)


def _describe_msy(model: Model, point: Equilibrium) -> str:
    """Return the sentence that gives MSY, with what was assumed in measuring the harvest."""
    equations = model.equations
    harvest = amount(model, "harvest", _row(model, point))
    words = f"MSY is {harvest} a year at {describe(model, point.values)}"
    controls_in_use = [control for control in equations.controls if control.share != 0]
    if len(controls_in_use) > 1:
        words += ", with the controls in their shares"
    if equations.by_effort and model.spec.harvest is None:
        words += f", taking the harvest to be {equations.harvest}"
    return f"{words}."


def _describe_unharvested(model: Model, point: Equilibrium) -> str:
    """Return words like "a stable equilibrium at X = 100", with its leading eigenvalues.

    A complex dominant eigenvalue means that the stock oscillates, and the period is then given.
    """
    time = model.time()
    dominant = point.eigenvalues[0]
    stability = time.stability(dominant)
    article = "an" if stability == "unstable" else "a"
    words = f"{article} {stability} equilibrium at {describe(model, point.values)}"
    if dominant.imag:
        words += f", with swings of about {number(time.period_of(dominant), 3)} years"
    leading = [z if z.imag else z.real for z in point.eigenvalues[:MOST_EIGENVALUES]]
    eigenvalues = ", ".join(f"{z:.4f}" for z in leading).replace("j", "i")
    noun = "eigenvalue" if len(leading) == 1 else "eigenvalues"
    return f"{words} ({noun} {eigenvalues})"
