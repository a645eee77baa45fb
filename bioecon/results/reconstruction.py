"""The `reconstruct` result: the parameter that takes a stock through a known size."""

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
    """A row for each solution. `details["trajectory"]` has their yearly stocks."""

    _model: Model
    _keys: tuple[str, ...]  # the varied parameters, then the solved one
    _target: tuple[int, float]
    _changes: Result | None  # the problem's own sensitivity table

    def _views(self, verbose: bool) -> list[View]:
        table = self._table.drop(
            columns=["roots"] + ["root"] * bool(self._table["roots"].max() <= 1)
        )
        if "root" in table:  # roots can lie a fraction of an animal apart
            table[self._keys[-1]] = table[self._keys[-1]].map("{:,.9g}".format, na_action="ignore")
        table = table.dropna(axis=1, how="all")
        views = [View(table if verbose else thinned(table, SCREEN_ROWS), keys=len(self._keys))]
        return views + (self._changes._views(True) if self._changes and verbose else [])

    def _draw(self) -> Figure:
        from bioecon.results.plots import dynamics as plots

        return plots.trajectories(
            self._model, self._details["trajectory"], self._keys, self._target
        )


def reconstruction(found: Reconstructed) -> Reconstruction:
    """Put the solutions of a reconstruction into words."""
    model = found.model
    name = found.name
    table = found.table
    varied = list(found.cases[0])
    others = None if found.changes is None else sensitivity(model, found.changes)
    shown = [c for c in table if not c.startswith("@") and c not in ("root", "roots")]
    aim = "each target" if "target" in varied else f"a stock of {number(found.size)}"
    return Reconstruction(
        title=f"{model.title}: {name} for {aim} in {found.year}",
        _table=table[[*shown, "root", "roots"]].astype({"nadir_year": "Int64", "root": "Int64"}),
        notes=(
            *_notes(table, varied, len(found.cases)),
            _solved(name, table[name].dropna(), len(found.cases)),
            *map(Aside, others.notes if others else ()),
        ),
        _details={"trajectory": found.trajectories}
        | ({"sensitivity": others.table} if others else {}),
        _changes=others,
        _model=model,
        _keys=(*varied, name),
        _target=(found.year, found.size),
    )


def _solved(name: str, values: pd.Series, cases: int) -> Answer:
    """Return the answer: the one or two solutions of a single case, or else their range."""
    if cases == 1 and len(values) < 3:
        return Answer(f"The reconstruction gives {name} = {' or '.join(map(number, values))}.")
    span = f"from {rounded(values.min(), 4)} to {rounded(values.max(), 4)}"
    return Answer(f"The reconstruction gives values of {name} {span}.")


def _notes(table: pd.DataFrame, varied: list[str], cases: int) -> list[str]:
    notes = []
    several = table[(table["roots"] > 1) & (table["root"] == 1)]
    if len(several):
        count = (
            f"{len(several)} of the {cases} cases have several solutions"
            if varied
            else f"There are {len(table)} solutions"
        )
        notes.append(f"{count}; the target alone cannot choose among them.")
    unsolved = table[table["roots"] == 0]
    if len(unsolved):
        first = ", ".join(f"{name}={unsolved[name].iloc[0]:g}" for name in varied)
        notes.append(
            f"{len(unsolved)} of the {cases} cases have no solution. At {first}: "
            f"{unsolved['@why'].iloc[0]}"
        )
    if (later := table["@failed"] < NEVER).any():
        notes.append(
            f"In {later.sum()} of the rows the catches after the target wipe the stock out, so "
            "its nadir is 0."
        )
    if table["roots"].astype(bool).sum() > TRAJECTORIES_KEPT:
        notes.append(f"Trajectories are kept for the first {TRAJECTORIES_KEPT} solutions.")
    return notes
