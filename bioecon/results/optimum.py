"""The result of `optimize`: optimal paths, and their spread over a saved fit's draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bioecon.errors import InputError
from bioecon.model.model import Model
from bioecon.optimum.path.goal import Path
from bioecon.optimum.paths import HORIZON, OptimalPaths
from bioecon.optimum.steady.verdict import Known
from bioecon.output.terminal import SCREEN_ROWS, View, selected, significant, thinned
from bioecon.results.path_notes import horizon_notes, path_notes
from bioecon.results.path_tables import fine_table, summary_table, switches_table, yearly_columns
from bioecon.results.result import VERBOSE_ROWS, Figure, Result
from bioecon.results.wording import abridged, units_of


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Optimum(Result):
    """The paths of greatest present value, as `Problem.optimize` returns them.

    There is a path for each discount rate and each case of any varied parameters. `table` has a row
    for each year with a decision in each path. It gives the `discount`, the varied parameters, the
    `year`, the states, the controls, the `payoff`, and each shadow price as `shadow_<state>`. After
    a saved fit, the variables have 95% limits named `<name>_lower` and `<name>_upper`.

    `details["summary"]` has a row for each path, with these columns among others.

    - `npv` is the net present value.
    - `first_<control>` is the first decision, and `final_<state>` is the stock that is left.
    - `long_run_<name>` is the level at which a variable settles. It is NaN if the path does not.
    - `optimum` and `grounds` are "global" and "proved", or else "local" and "evidence".
    - `residual` is the largest violation of the optimality conditions.
    - `best`, if several horizons were tried, marks the one of greatest value.

    In continuous time, `details["switches"]` has the `year` in which each `control` meets a bound
    or leaves it.
    """

    _model: Model
    _varied: tuple[str, ...]  # the parameters that were varied; a varied horizon is the last
    _plotted: pd.DataFrame  # the table, or for a continuous path one with finer steps
    _paths: tuple[Path, ...]  # those over a finite horizon
    _steady: Known | None = None  # steady states that are known, which spare the picture a search

    @property
    def npv(self) -> float | pd.Series:
        """The present value: a number, or for several paths a Series by rate and varied values."""
        summary = self._details["summary"]
        if len(summary) == 1:
            return float(summary["npv"].iloc[0])
        return summary.set_index(["discount", *self._varied])["npv"]

    @property
    def residual(self) -> float:
        """The largest violation of the current-value optimality conditions, in scaled units."""
        return float(self._details["summary"]["residual"].max())

    def _views(self, verbose: bool) -> list[View]:
        """Return the years of a single path, or else a row for each path."""
        model = self._model
        summary = self._details["summary"]
        keys = ["discount", *self._varied]
        if len(summary) > 1:
            shown = _shown_summary(model, summary, verbose)
            caption = f"One row for each path; `.table` gives every year. {units_of(model, shown)}"
            return [View(shown if verbose else thinned(shown, SCREEN_ROWS), caption, len(keys))]
        table = abridged(model, self._table.drop(columns=keys))
        if "npv_lower" in summary:  # the figures are uncertain
            table = significant(table)
        view = selected(table, VERBOSE_ROWS if verbose else SCREEN_ROWS)
        return [replace(view, caption=f"{view.caption} {units_of(model, table)}".strip())]

    def _draw(self) -> Figure:
        from bioecon.results.plots import optimum as plots

        summary = self._details["summary"]
        if "best" in summary:
            return plots.horizons(self._model, summary, ["discount", *self._varied[:-1]])
        return plots.paths(self._model, self._plotted, self._varied, known=self._steady)


def _shown_summary(model: Model, summary: pd.DataFrame, verbose: bool) -> pd.DataFrame:
    """Return the columns of the summary that a reader is shown, with totals for large families.

    The stocks at the horizon take the place of the long run if no path settles.
    """
    equations = model.equations

    def prefixed(prefix: str, names: Sequence[str]) -> pd.DataFrame:
        """Return the columns `<prefix><name>`, abridged, without any that is blank."""
        columns = summary[[f"{prefix}{name}" for name in names]].set_axis(names, axis=1)
        return abridged(model, columns).add_prefix(prefix).dropna(axis=1, how="all")

    long_run = prefixed("long_run_", equations.variable_names)
    parts = [
        abridged(model, summary.loc[:, :"npv"]),
        summary.filter(["npv_lower", "npv_upper"]),
        prefixed("first_", equations.control_names),
        long_run,
    ]
    if verbose or long_run.empty:
        parts.append(prefixed("final_", equations.state_names))
    if verbose:
        errors = summary.filter(["residual", "value_error", "state_error"])
        # A column whose name ends in "error" is printed with few figures.
        parts.append(errors.rename(columns={"residual": "residual_error"}))
    if "years" in summary or not summary["period"].isin([0, 1]).all():
        parts.append(summary.filter(["years", "period"]))
    parts.append(summary["grounds"])
    shown = pd.concat(parts, axis=1)
    if "best" in summary:
        shown["best"] = np.where(summary["best"], "best", "")
    return shown


def optimum(model: Model, optima: OptimalPaths) -> Optimum:
    """Return optimal paths as a result. Raise InputError if they do not share their variables."""
    paths = [solved.path for solved in optima.solved]
    if any(path.values.keys() != paths[0].values.keys() for path in paths):
        raise InputError(
            "the varied parameter changes the model's states. Run each value "
            "with `with_parameters()`."
        )
    columns = yearly_columns(model, optima)
    details = {"summary": summary_table(model, optima)}
    first_row = {name: column[0] for name, column in columns.items()}
    notes = tuple(path_notes(model, optima, first_row))
    if model.time().is_continuous:
        details["switches"] = switches_table(model, optima)
        plotted = fine_table(model, optima)
    else:
        plotted = pd.DataFrame(columns)

    subject = "optimal paths" if len(paths) > 1 else "optimal path"
    if optima.solved[0].ending:
        span = "for ever"
    else:
        span = f"over {model.time().years(paths[0].horizon) * paths[0].pace:,g} years"
    result = Optimum(
        title=f"{model.title}: {subject} {span}",
        _table=pd.DataFrame(columns),
        notes=notes,
        _details=details,
        _model=model,
        _varied=tuple(optima.labels[0]),
        _paths=tuple(solved.path for solved in optima.solved if not solved.ending),
        _plotted=plotted,
    )
    if optima.failed_horizons is None:  # no horizons were listed
        return result
    return _with_best_horizon(result, optima.failed_horizons)


def _with_best_horizon(result: Optimum, failures: Mapping[float, str]) -> Optimum:
    """Return the result with the best horizon marked in its summary, and named as its answer.

    Among paths that differ only in their horizon, the `best` has the greatest value. `failures`
    says why each horizon that has no path failed.
    """
    model = result._model
    summary = result._details["summary"]
    keys = ["discount", *result._varied[:-1]]
    is_best = summary.index.isin(summary.groupby(keys)["npv"].idxmax())
    summary = summary.assign(best=is_best)
    after_the_answer = result.notes[1:]
    return replace(
        result,
        title=f"{model.title}: optimal paths over {summary[HORIZON].nunique():,} horizons",
        notes=(*horizon_notes(model, summary, keys, failures), *after_the_answer),
        _details={**result._details, "summary": summary},
    )
