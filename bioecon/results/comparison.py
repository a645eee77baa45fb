"""The result of `compare`: SymPy's steady states beside Ipopt's paths and Bellman's policy."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bioecon.errors import BioeconError, InputError, listing
from bioecon.model.model import Model
from bioecon.optimum.compare import Compared
from bioecon.output.terminal import View
from bioecon.results.result import Answer, Figure, Result
from bioecon.results.verdicts import describe_destination
from bioecon.results.wording import abridged, define_kinds, describe, units_of

_COLUMNS = [
    "discount",
    "check",
    "kind",
    "verdict",
    "quantity",
    "analytic",
    "numeric",
    "relative_error",
    "value_lost",
    "horizon",
    "status",
    "bellman",
]
_CHECK_CAPTIONS = {
    "pinned": "(a) Short programs pinned at both ends. Errors are relative, and the largest of "
    "each kind. Value lost is the present value given up by staying.",
    "free": "(b) Long free runs from the initial stock, read just past their middle.",
}
_BELLMAN_CAPTION = (
    "(c) Bellman's policy: its stock in the same year as (b), and the value for ever."
)
_METHOD = (
    "Analytic values solve the Lagrangian's conditions. Numeric ones are from the middle of a "
    "short program that is pinned at both ends and started from wrong guesses, or else of a long "
    "free run."
)
SMALLEST_ERROR = 1e-12  # that the answer claims, as anything smaller is only rounding
FEW_DESTINATIONS = 3  # with more than these, all of them steady states, one note serves for all
MOST_DESTINATIONS = 8  # that ever get a note each


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Comparison(Result):
    """Derived steady states, checked against Ipopt and Bellman's equation by `Problem.compare`.

    `table` has a row for each `quantity` in each `check` at each `discount` rate. A quantity is a
    state, a control or a shadow price. A check is either a short program that is "pinned" at both
    ends to a steady state, or a long "free" run from the initial stock.

    A row gives the `analytic` value from the first-order conditions, Ipopt's `numeric` value, their
    `relative_error` and a `status`. In a free run, `bellman` is the value under Bellman's policy.
    The row also has the program's `horizon`, and the steady state's `kind`, `verdict` and
    `value_lost`.

    `details` has these tables.

    - `paths` has the states and the controls in each year of the free runs.
    - `bellman` has the present value for ever, by Ipopt and by Bellman's equation.
    - `published`, for a bundled problem that is unchanged, has its paper's steady states.

    `passed` is false if a pinned program or Bellman's value has the status "differs".
    """

    _model: Model
    _source: str  # the name of the paper's table that `details["published"]` holds

    def _views(self, verbose: bool) -> list[View]:
        model = self._model
        rows = _side_by_side(model, self._table, self._details.get("published"), self._source)
        # The headings that name the kinds are in the column `discount`.
        caption = f"{define_kinds(rows['discount'])} {units_of(model, rows)}".strip()
        starred = {name: f"{name}*" for name in model.equations.variable_names}
        views = [View(rows.rename(columns=starred), caption, keys=2)]
        if verbose:
            views.extend(self._check_views())
        return views

    def _check_views(self) -> Iterator[View]:
        """Yield a table for each of the three checks that has any rows."""
        model = self._model
        for check, caption in _CHECK_CAPTIONS.items():
            programs = _by_program(model, self._table[self._table["check"] == check])
            if programs:
                summary = pd.DataFrame([_program_summary(model, rows) for rows in programs])
                yield View(summary.sort_values("kind", kind="stable"), caption, keys=2)
        values = self._details["bellman"]
        if len(values):
            state = model.equations.state_names[0]
            is_free_stock = (self._table["check"] == "free") & (self._table["quantity"] == state)
            stocks = self._table[is_free_stock].set_index("discount")["bellman"]
            shown = values.rename(columns={"numeric": "value numeric", "bellman": "value bellman"})
            shown.insert(1, f"{state} bellman", values["discount"].map(stocks))
            yield View(shown, _BELLMAN_CAPTION)

    def _draw(self) -> Figure:
        from bioecon.results.plots import optimum as plots

        return plots.paths(
            self._model, self._details["paths"], (), "free runs beside the steady states"
        )


def _by_program(model: Model, table: pd.DataFrame) -> list[pd.DataFrame]:
    """Return the rows of each program, indexed by quantity. They begin with the first state."""
    program = (table["quantity"] == model.equations.state_names[0]).cumsum()
    return [rows.set_index("quantity") for _, rows in table.groupby(program)]


def _program_summary(model: Model, rows: pd.DataFrame) -> dict[str, Any]:
    """Return one program's first state by both methods, and its largest error of each kind."""
    states = model.equations.state_names
    first = rows.iloc[0]
    errors = rows["relative_error"]
    summary = {
        "discount": first["discount"],
        "kind": first["kind"],
        f"{states[0]} analytic": first["analytic"],
        f"{states[0]} numeric": first["numeric"],
        "state_error": errors[states].max(),
        "control_error": errors[model.equations.control_names].max(),
        "shadow_error": errors.filter([f"shadow_{name}" for name in states]).max(),
    }
    if first["check"] == "free":
        summary["years"] = first["horizon"]
    else:
        summary["value_lost"] = first["value_lost"]
    return summary


def _by_steady_state(model: Model, table: pd.DataFrame) -> list[pd.DataFrame]:
    """Return the rows of each pinned program, and of each free run that ends somewhere else.

    A free run is left out if a steady state of its kind was pinned at its rate.
    """
    pinned = table[table["check"] == "pinned"]
    pinned_kinds = set(zip(pinned["discount"], pinned["kind"]))
    programs = []
    for rows in _by_program(model, table):
        first = rows.iloc[0]
        if first["check"] == "pinned" or (first["discount"], first["kind"]) not in pinned_kinds:
            programs.append(rows)
    return programs


def _published_state(published: pd.DataFrame | None, row: pd.Series) -> pd.Series | None:
    """Return the paper's steady state at the row's discount rate, or None if it has none.

    A paper's steady states are taken to be the interior ones.
    """
    if published is None or row["kind"] != "interior":
        return None
    at_rate = published[np.isclose(published["discount"], row["discount"])]
    return at_rate.iloc[0].drop("discount") if len(at_rate) else None


def _side_by_side(
    model: Model, table: pd.DataFrame, published: pd.DataFrame | None, source: str
) -> pd.DataFrame:
    """Return each steady state's analytic, numeric and published values, in a row for each.

    The states of each kind come under a row that names it, the interior ones first. A state that is
    the same at every rate, to seven figures, is shown once, with the program that matches it worst.
    """
    names = model.equations.variable_names
    # The programs by kind, and then by the steady state's figures and verdict.
    groups: dict[str, dict[tuple[str, ...], list[pd.DataFrame]]] = {}
    for program in _by_steady_state(model, table):
        first = program.iloc[0]
        values = program["analytic"].fillna(program["numeric"])[names]
        figures = [f"{value:.7g}" for value in values]
        of_kind = groups.setdefault(first["kind"], {})
        of_kind.setdefault((*figures, first["verdict"]), []).append(program)

    rows: list[dict[str, Any]] = []
    rate_count = table["discount"].nunique()
    for kind in sorted(groups, key=lambda kind: kind != "interior"):
        rows.append({"discount": kind})
        for programs in groups[kind].values():
            at_any_rate = rate_count > 1 and len(programs) == rate_count
            if at_any_rate:
                programs = [max(programs, key=lambda program: program["relative_error"].max())]
            for program in programs:
                first = program.iloc[0]
                rate = "any" if at_any_rate else first["discount"]
                labels = {"discount": rate, "verdict": first["verdict"]}
                rows.append({**labels, "from": "analytic", **program["analytic"][names]})
                rows.append({"from": "numeric", **program["numeric"][names]})
                paper = _published_state(published, first)
                if paper is not None:
                    rows.append({"from": source, **paper})
    return abridged(model, pd.DataFrame(rows, columns=["discount", "from", *names, "verdict"]))


def comparison(
    model: Model, checks: Sequence[Compared], paper: tuple[str, pd.DataFrame] | None
) -> Comparison:
    """Return the checks at each rate as a result.

    `paper` is the name of a published table of steady states, with that table, if there is one.
    """
    table = pd.DataFrame([row for compared in checks for row in compared.rows], columns=_COLUMNS)
    pinned = table[table["check"] == "pinned"]
    value_rows = [
        {"discount": compared.rate, **compared.values}
        for compared in checks
        if isinstance(compared.values, dict)
    ]
    values = pd.DataFrame(
        value_rows, columns=["discount", "numeric", "bellman", "relative_error", "status"]
    )
    details = {
        "paths": pd.concat([compared.years for compared in checks], ignore_index=True),
        "bellman": values,
    }
    source, published = paper or ("", None)
    if published is not None:
        details["published"] = published
    return Comparison(
        title=f"{model.title}: analytic beside numeric",
        _table=table,
        notes=(
            *_agreement_with_ipopt(pinned),
            *_agreement_with_paper(model, table, published, source),
            *_disagreements(pinned),
            *_destination_notes(model, checks, table),
            *_bellman_notes(model, checks, values),
            _METHOD,
        ),
        _details=details,
        passed="differs" not in {*pinned["status"], *values["status"]},
        _model=model,
        _source=source,
    )


def _list_rates(rates: Iterable[float]) -> str:
    """Return the first few discount rates with commas between them, or "" if there are none."""
    return listing((f"{rate:g}" for rate in rates), 6)


def _agreement_with_ipopt(pinned: pd.DataFrame) -> Iterator[Answer]:
    """Yield a bound on the error if every pinned program agrees, or say that there are none."""
    if not len(pinned):
        yield Answer("No steady state is free of its bounds, so only long runs are compared.")
    elif (pinned["status"] == "agrees").all():
        largest = max(pinned["relative_error"].max(), SMALLEST_ERROR)
        bound = 10 ** math.ceil(math.log10(largest))
        yield Answer(
            "Ipopt returns every steady state that SymPy derived, to a relative error under "
            f"{bound:.0e}."
        )


def _agreement_with_paper(
    model: Model, table: pd.DataFrame, published: pd.DataFrame | None, source: str
) -> Iterator[Answer]:
    """Yield the largest absolute gap between an analytic value and a published one, if any is."""
    gaps = []
    for program in _by_steady_state(model, table):
        paper = _published_state(published, program.iloc[0])
        if paper is not None:
            gaps.append((program["analytic"] - paper).abs().max())
    if gaps:
        yield Answer(
            f"The analytic values are within {math.ceil(max(gaps)):,} of {source} in "
            f"{model.spec.source}."
        )


def _disagreements(pinned: pd.DataFrame) -> Iterator[Answer]:
    """Yield the rates at which a pinned program leaves its steady state, or that is not optimal."""

    def rates_where(column: str, value: str) -> str:
        return _list_rates(pinned.loc[pinned[column] == value, "discount"].unique())

    if rates := rates_where("status", "differs"):
        yield Answer(
            f"FAILED: at discount {rates}, the pinned program does not return the steady state."
        )
    if rates := rates_where("status", "beaten"):
        yield Answer(
            f"At discount {rates}, even the pinned program leaves a steady state to earn more."
        )
    if rates := rates_where("verdict", "not optimal"):
        yield Answer(f"At discount {rates}, a steady state is not optimal; `steady` says why.")


def _destination_notes(
    model: Model, checks: Sequence[Compared], table: pd.DataFrame
) -> Iterator[str]:
    """Yield where the free runs go, with one note for all the rates that share a destination."""
    rates_by_course: dict[str, list[float]] = {}
    for compared in checks:
        destination = compared.goes
        course = describe_destination(model, destination)
        if destination.kind == "steady" and destination.point:
            course += f" {describe(model, destination.point.values)}"
        rates_by_course.setdefault(course, []).append(compared.rate)
    all_settle = (table.loc[table["check"] == "free", "status"] == "agrees").all()
    if len(rates_by_course) > FEW_DESTINATIONS and all_settle:
        yield "From the initial stock the optimum settles at these steady states."
        return
    for course, rates in list(rates_by_course.items())[:MOST_DESTINATIONS]:
        yield f"At discount {_list_rates(rates)}, the optimum from the initial stock {course}."


def _bellman_notes(model: Model, checks: Sequence[Compared], values: pd.DataFrame) -> Iterator[str]:
    """Yield how well Bellman's values match Ipopt's, and why any rate has no such value."""
    differing = values[values["status"] == "differs"]
    if len(differing):
        yield Answer(
            f"FAILED: at discount {_list_rates(differing['discount'])}, Bellman's value is not "
            "that of Ipopt's path."
        )
    elif len(values):
        yield (
            "Bellman's equation, a third method, gives the value of Ipopt's path to a relative "
            f"error of {values['relative_error'].max():.0e}."
        )
    rates_by_cause: dict[str, list[float]] = {}
    for compared in checks:
        if isinstance(compared.values, BioeconError):
            rates_by_cause.setdefault(_cause_of(model, compared.values), []).append(compared.rate)
    for cause, rates in rates_by_cause.items():
        yield f"At discount {_list_rates(rates)}, Bellman's method is left out: {cause}."


def _cause_of(model: Model, error: BioeconError) -> str:
    """Return an error's message as a clause, without the model's name or the last full stop.

    An InputError goes on to give advice, so only its first sentence is kept.
    """
    message = str(error).removeprefix(f"{model.name}: ")
    if isinstance(error, InputError):
        return message.partition(". ")[0]
    return message[:-1]
