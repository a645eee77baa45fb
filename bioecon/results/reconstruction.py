"""The result of `reconstruct`: the parameter value that takes a stock through a known size."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from bioecon.dynamics.replay import NEVER
from bioecon.history.reconstruct import TRAJECTORIES_KEPT, Reconstructed
from bioecon.model.model import Model
from bioecon.output.terminal import SCREEN_ROWS, View, number, thinned
from bioecon.results.result import Answer, Aside, Figure, Result
from bioecon.results.sensitivity import sensitivity
from bioecon.results.wording import rounded


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Reconstruction(Result):
    """The parameter values that take a stock through a known size, from `Problem.reconstruct`.

    `table` has a row for each solution. It gives any varied parameters, the solved one, the lowest
    stock as `nadir` with its `nadir_year`, the `final` stock, and the problem's own statistics. A
    case may have several solutions, so `root` numbers each one and `roots` counts them.

    `details["trajectory"]` has the solutions' stocks in each year. If the problem lists changes to
    try, `details["sensitivity"]` has the solution after each of them.
    """

    _model: Model
    _keys: tuple[str, ...]  # the varied parameters, and then the solved one
    _target: tuple[int, float]  # the year, and the size of the stock in it
    _sensitivity: Result | None  # to the changes that the problem lists

    def _views(self, verbose: bool) -> list[View]:
        table = self._table.drop(columns="roots")
        if self._table["roots"].max() <= 1:
            table = table.drop(columns="root")
        else:
            # Roots can lie a fraction of an animal apart, so they get more figures.
            solved = self._keys[-1]
            table[solved] = table[solved].map("{:,.9g}".format, na_action="ignore")
        table = table.dropna(axis=1, how="all")
        views = [View(table if verbose else thinned(table, SCREEN_ROWS), keys=len(self._keys))]
        if self._sensitivity and verbose:
            views += self._sensitivity._views(verbose)
        return views

    def _draw(self) -> Figure:
        from bioecon.results.plots import dynamics as plots

        return plots.trajectories(
            self._model, self._details["trajectory"], self._keys, self._target
        )


def reconstruction(solutions: Reconstructed) -> Reconstruction:
    """Return the solutions of a reconstruction as a result."""
    model = solutions.model
    name = solutions.name
    table = solutions.table
    varied = list(solutions.cases[0])
    case_count = len(solutions.cases)
    notes = [
        *_solution_notes(table, varied, case_count),
        _answer(name, table[name].dropna(), case_count),
    ]
    details = {"trajectory": solutions.trajectories}
    changes = None
    if solutions.changes is not None:
        changes = sensitivity(model, solutions.changes)
        notes.extend(map(Aside, changes.notes))
        details["sensitivity"] = changes.table

    counters = ["root", "roots"]
    # A column whose name begins with "@" is the solver's own.
    columns = [column for column in table if not column.startswith("@") and column not in counters]
    target = "each target" if "target" in varied else f"a stock of {number(solutions.size)}"
    return Reconstruction(
        title=f"{model.title}: {name} for {target} in {solutions.year}",
        _table=table[[*columns, *counters]].astype({"nadir_year": "Int64", "root": "Int64"}),
        notes=tuple(notes),
        _details=details,
        _sensitivity=changes,
        _model=model,
        _keys=(*varied, name),
        _target=(solutions.year, solutions.size),
    )


def _answer(name: str, values: pd.Series, case_count: int) -> Answer:
    """Return the answer: the one or two solutions of a single case, or else their range."""
    if case_count == 1 and len(values) < 3:
        return Answer(f"The reconstruction gives {name} = {' or '.join(map(number, values))}.")
    span = f"from {rounded(values.min(), 4)} to {rounded(values.max(), 4)}"
    return Answer(f"The reconstruction gives values of {name} {span}.")


def _solution_notes(table: pd.DataFrame, varied: list[str], case_count: int) -> Iterator[str]:
    """Yield notes on cases with several solutions or none, and on stocks that later die out."""
    ambiguous = table[(table["roots"] > 1) & (table["root"] == 1)]  # one row for each such case
    if len(ambiguous):
        if varied:
            count = f"{len(ambiguous)} of the {case_count} cases have several solutions"
        else:
            count = f"There are {len(table)} solutions"
        yield f"{count}; the target alone cannot choose among them."
    unsolved = table[table["roots"] == 0]
    if len(unsolved):
        first = ", ".join(f"{name}={unsolved[name].iloc[0]:g}" for name in varied)
        yield (
            f"{len(unsolved)} of the {case_count} cases have no solution. At {first}: "
            f"{unsolved['@why'].iloc[0]}"
        )
    dies_out = table["@failed"] < NEVER
    if dies_out.any():
        yield (
            f"In {dies_out.sum()} of the rows the catches after the target wipe the stock out, so "
            "its nadir is 0."
        )
    if table["roots"].astype(bool).sum() > TRAJECTORIES_KEPT:
        yield f"Trajectories are kept for the first {TRAJECTORIES_KEPT} solutions."
