"""This module holds the steps that prepare a command's problem.

A step takes a problem and some flags, and returns the problem as those flags change it. A command
that lists a step under `running.command` gets its flags. The steps run in the order listed, after
`load_problem`, so one that needs the catches must come after the one that reads them.
"""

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


def _catch_columns(problem: Problem, texts: Texts) -> str | dict[str, Any] | None:
    """Return the values of --catch-column as one expression, or as one for each control.

    A lone text is for a control only if it begins by setting one, or their total. An equals sign
    alone does not tell, since an expression may compare columns.
    """
    from bioecon.model.records import TOTAL

    if not texts:
        return None
    left, equals, _ = texts[0].partition("=")
    sets_control = equals and left.strip() in (*problem.controls, TOTAL)
    if len(texts) > 1 or sets_control:
        return pairs(texts, "--catch-column")
    return texts[0] or None


def _with_catches(
    problem: Problem,
    table: Any,
    columns: Texts,
    loss: Texts,
    basis: str | None,
    layout: dict[str, Any],
) -> Problem:
    """Give the problem the catches in `table`, which is a file or a table that has been read.

    With no table, any other argument applies to the problem's own table of catches.
    """
    if table is None and not (columns or loss or basis or layout):
        return problem
    column = _catch_columns(problem, columns)
    return problem.with_catches(table, column, loss=losses(loss), loss_basis=basis, **layout)


def catches(
    problem: Problem,
    layout: dict[str, Any],
    catch: Catch = None,
    catch_column: CatchColumn = None,
    loss: Losses = None,
    loss_basis: LossBasis = None,
) -> Problem:
    """Give the problem the catches that the flags describe."""
    return _with_catches(problem, catch, catch_column, loss, loss_basis, layout)


def _read_together(
    problem: Problem,
    catch_file: Path | None,
    catch_answers: dict[str, Any],
    survey_files: list[Path],
    survey_answers: dict[str, Any],
) -> tuple[Any, list[Any]]:
    """Return the table of catches, or None, and a table for each of the `survey_files`.

    Each table takes those answers about its layout that it can. One that none takes is an error.
    """
    from bioecon.history.catches import default_layout
    from bioecon.tables.layout import Layout
    from bioecon.tables.reader import read_tables

    requests: list[Any] = [(file, Layout().but(survey_answers), "index") for file in survey_files]
    catch_layout = default_layout(problem._model).but(catch_answers)
    if catch_file:
        requests.append((catch_file, catch_layout, "catch"))
    # They are read last to first, so that the catches are reported first.
    tables = read_tables(requests[::-1])[::-1]
    catch_table = tables.pop() if catch_file else None
    return catch_table, tables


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
        Path | None, option("--index-errors", "FILE", "A table of the surveys' CVs or log errors.")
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
    """Give the problem the catches and the surveys that the flags describe.

    The files are read together, since a layout flag may be meant for any of them. One that no file
    is there to take applies to the problem's own table of catches.
    """
    survey_files = list(index or ())
    if index_errors:
        survey_files.append(index_errors)
    overrides = {"sheet": index_sheet, "where": rows_wanted(index_where, "--index-where")}
    overrides = {name: answer for name, answer in overrides.items() if answer}
    if overrides and not survey_files:
        raise InputError("--index-sheet and --index-where describe an --index file. Give one.")
    catches_only = {"missing", "repeated", *overrides}
    shared = {name: answer for name, answer in layout.items() if name not in catches_only}
    catch_table, survey_tables = _read_together(
        problem, catch, layout, survey_files, shared | overrides
    )

    unused_layout: dict[str, Any]
    if catch:
        unused_layout = {}
    elif survey_files:
        unused_layout = {name: answer for name, answer in layout.items() if name in catches_only}
    else:
        unused_layout = layout
    problem = _with_catches(problem, catch_table, catch_column, loss, loss_basis, unused_layout)
    if not (survey_files or index_column or absolute or timing or zeros):
        return problem
    errors = survey_tables.pop() if index_errors else None
    return problem.with_surveys(
        *survey_tables,
        columns=index_column or (),
        absolute=absolute or (),
        errors=errors,
        timing=pairs(timing, "--timing"),
        zeros=zeros,
    )


def payoff(problem: Problem, payoff: Payoff = None) -> Problem:
    """Give or replace the payoff."""
    return problem if payoff is None else problem.with_payoff(payoff)


def one_rate(problem: Problem, discount: Rate = None) -> Problem:
    """Give or replace the discount rate, for a command that takes no list of them."""
    if discount is None:
        return problem
    if "," in discount or ":" in discount:
        raise InputError("--discount: this command takes one rate, like 0.05.")
    return problem.with_discount(discount)  # type: ignore[arg-type]


def zones(problem: Problem, zone: Zones = None) -> Problem:
    """Set the levels of the healthy and the critical zone."""
    return problem.with_zones(**pairs(zone, "--zone")) if zone else problem


def shown(
    problem: Problem,
    show: Annotated[
        Texts, option("--show", "NAME", "Give this definition a column and a panel. Repeatable.")
    ] = None,
) -> Problem:
    """Add to the definitions that get a column and a panel."""
    return problem.with_shown(*show) if show else problem


def start(
    problem: Problem,
    initial: Initial = None,
    from_history: Annotated[
        bool, option("--from-history", None, "Start where the recorded catches end.")
    ] = False,
) -> Problem:
    """Choose the starting stock: where the catches end, and then as any --initial changes it."""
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
    """Set the zones, and warn of flags that matter only in a saved file if none is to be saved.

    The steps `payoff` and `one_rate` act on their own flags, which are only looked at here.
    """
    if save is None and (payoff or discount or zone):
        tell("--payoff, --discount and --zone only go into a saved file. Add --save.")
    return zones(problem, zone)


def note_unused_catches(problem: Problem) -> Problem:
    """Warn if catches were given but the run does not start where they end. Nothing changes."""
    if problem._model.own_history and not problem._model.elapsed:
        tell(
            "The catches are not run through the stock. Add --from-history to start where they end."
        )
    return problem


def _complete_problem(incomplete: str) -> list[str]:
    """Return the bundled problems and TOML files whose names begin so, for the shell to offer.

    Where none fits, it offers its own files.
    """
    from bioecon.model.problem_file import bundled_problems

    names = [*bundled_problems(), *sorted(path.name for path in Path().glob("*.toml"))]
    return [name for name in names if name.startswith(incomplete)]


def load_problem(
    problem: Annotated[
        str,
        typer.Argument(
            metavar="PROBLEM",
            autocompletion=_complete_problem,
            help="A problem file, or a name from `bioecon list`.",
            show_default=False,
        ),
    ],
    settings: Set = None,
) -> Problem:
    """Load the problem that a command names, and change its parameters by any --set."""
    return bioecon.load(problem).with_parameters(**pairs(settings, "--set"))
