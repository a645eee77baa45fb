"""Steps that commands share. Each is a function from a problem and some flags to a problem."""

from pathlib import Path
from typing import Annotated, Any

import typer

import bioecon
from bioecon.cli.options import (
    Catch,
    CatchColumn,
    Initial,
    LossBasis,
    Losses,
    Payoff,
    Problem,
    Rate,
    Save,
    Set,
    Texts,
    Zones,
    losses,
    option,
    pairs,
    rows_wanted,
)
from bioecon.cli.printing import tell
from bioecon.errors import InputError


def _with_catches(
    problem: Problem,
    table: Any,
    columns: Texts,
    loss: Texts,
    basis: str | None,
    answers: dict[str, Any],
) -> Problem:
    from bioecon.model.records import TOTAL

    if table is None and not (columns or loss or basis or answers):
        return problem
    first, *others = columns or [""]
    named = others or (
        "=" in first and first.partition("=")[0].strip() in (*problem.controls, TOTAL)
    )
    column = pairs(columns, "--catch-column") if named else first or None
    return problem.with_catches(table, column, loss=losses(loss), loss_basis=basis, **answers)


def catches(
    problem: Problem,
    layout: dict[str, Any],
    catch: Catch = None,
    catch_column: CatchColumn = None,
    loss: Losses = None,
    loss_basis: LossBasis = None,
) -> Problem:
    return _with_catches(problem, catch, catch_column, loss, loss_basis, layout)


def catches_and_surveys(
    problem: Problem,
    layout: dict[str, Any],
    catch: Catch = None,
    catch_column: CatchColumn = None,
    loss: Losses = None,
    loss_basis: LossBasis = None,
    index: Annotated[
        list[Path] | None, option("--index", "FILE", "Surveys by year. Repeatable.")
    ] = None,
    index_column: Annotated[
        Texts,
        option(
            "--index-column",
            "NAME[:FIRST-LAST]",
            "This survey, or one like catch/effort. Repeatable.",
        ),
    ] = None,
    absolute: Annotated[
        Texts, option("--absolute", "NAME", "This survey counts the whole stock. Repeatable.")
    ] = None,
    index_errors: Annotated[
        Path | None, option("--index-errors", "FILE", "A like table of CVs or log-scale errors.")
    ] = None,
    index_sheet: Annotated[
        str | None, option("--index-sheet", "NAME", "In place of --sheet, for the surveys.")
    ] = None,
    index_where: Annotated[
        Texts, option("--index-where", "COLUMN=VALUE", "In place of --where, for the surveys.")
    ] = None,
    timing: Annotated[
        Texts, option("--timing", "NAME=PART", "When in the year a survey is taken, like cpue=0.5.")
    ] = None,
    zeros: Annotated[str | None, option("--zeros", "skip", "Leave out a survey's zeros.")] = None,
) -> Problem:
    """The files are read together, since a layout flag may be meant for any of them."""
    from bioecon.history.catches import default_layout
    from bioecon.tables.layout import Layout
    from bioecon.tables.reader import read_tables

    files = [*(index or ()), *filter(None, [index_errors])]
    own = {"sheet": index_sheet, "where": rows_wanted(index_where, "--index-where")}
    own = {name: answer for name, answer in own.items() if answer}
    if own and not files:
        raise InputError("--index-sheet and --index-where describe an --index file. Give one.")
    shared = {n: a for n, a in layout.items() if n not in (*own, "missing", "repeated")}
    requests: list[Any] = [(file, Layout().but(shared | own), "index") for file in files]
    requests += [(catch, default_layout(problem._model).but(layout), "catch")] * bool(catch)
    tables: list[Any] = read_tables(requests[::-1])[::-1]
    rest = {} if catch else {n: a for n, a in layout.items() if not (files and n in shared)}
    table = tables.pop() if catch else None
    problem = _with_catches(problem, table, catch_column, loss, loss_basis, rest)
    if not (files or index_column or absolute or timing or zeros):
        return problem
    errors = tables.pop() if index_errors else None
    return problem.with_surveys(
        *tables,
        columns=index_column or (),
        absolute=absolute or (),
        errors=errors,
        timing=pairs(timing, "--timing"),
        zeros=zeros,
    )


def payoff(problem: Problem, payoff: Payoff = None) -> Problem:
    return problem if payoff is None else problem.with_payoff(payoff)


def one_rate(problem: Problem, discount: Rate = None) -> Problem:
    if discount is None:
        return problem
    if "," in discount or ":" in discount:
        raise InputError("--discount: this command takes one rate, like 0.05.")
    return problem.with_discount(discount)  # type: ignore[arg-type]


def zones(problem: Problem, zone: Zones = None) -> Problem:
    return problem.with_zones(**pairs(zone, "--zone")) if zone else problem


def shown(
    problem: Problem,
    show: Annotated[
        Texts, option("--show", "NAME", "Give this definition a column and a panel. Repeatable.")
    ] = None,
) -> Problem:
    return problem.with_shown(*show) if show else problem


def start(
    problem: Problem,
    initial: Initial = None,
    from_history: Annotated[
        bool, option("--from-history", None, "Start where the recorded catches end.")
    ] = False,
) -> Problem:
    if from_history:
        problem = problem.after_history()
    return problem.with_initial(**pairs(initial, "--initial"))


def for_saving(
    problem: Problem,
    payoff: Payoff = None,
    discount: Rate = None,
    zone: Zones = None,
    save: Save = None,
) -> Problem:
    if save is None and (payoff or discount or zone):
        tell("--payoff and --discount only go into a saved file, as does --zone. Add --save.")
    return zones(problem, zone)


def projected(problem: Problem) -> Problem:
    if problem._model.own_history and not problem._model.elapsed:
        tell(
            "The catches are not run through the stock. Add --from-history to start where they end."
        )
    return problem


def _problems(incomplete: str) -> list[str]:
    """For the shell to complete. Where none fits, it offers its own files."""
    from bioecon.model.problem_file import bundled_problems

    names = [*bundled_problems(), *sorted(path.name for path in Path().glob("*.toml"))]
    return [name for name in names if name.startswith(incomplete)]


def loaded(
    _: None,
    problem: Annotated[
        str,
        typer.Argument(
            metavar="PROBLEM",
            autocompletion=_problems,
            help="A problem file, or a name from `bioecon list`.",
            show_default=False,
        ),
    ],
    settings: Set = None,
) -> Problem:
    return bioecon.load(problem).with_parameters(**pairs(settings, "--set"))
