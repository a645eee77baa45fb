"""Options that several commands share, and the decorator that gives a command its share.

A step is a function from a problem and some options to a problem. `command(step, ...)` adds the
steps' options to a command, and hands it the problem that they produce.
"""

import inspect
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import bioecon
from bioecon.cli.printing import show, tell
from bioecon.errors import InputError

if TYPE_CHECKING:
    from bioecon import Problem, Result
else:  # Typer reads annotations when it starts, and these would import SymPy and pandas
    Problem = Result = Any


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


def option(flag: str, metavar: str | None, text: str) -> typer.models.OptionInfo:
    return typer.Option(flag, metavar=metavar, help=text, show_default=False)


Texts = list[str] | None
Set = Annotated[Texts, option("--set", "NAME=VALUE", "Change a parameter. Repeatable.")]
Rates = Annotated[
    str | None, option("--discount", "LIST", "Rates, like 0.05 or 0,0.02,0.04 or 0:0.1:0.02.")
]
Vary = Annotated[Texts, option("--vary", "NAME=LIST", "Run for each value. Several give a grid.")]
Horizon = Annotated[int | None, option("--horizon", "N", "Years. Default: the problem's, or 100.")]
Seed = Annotated[int, option("--seed", "N", "The same seed gives the same result. Default: 0.")]
Replicates = Annotated[
    int | None, option("--replicates", "N", "Runs under the problem's risks; 0 for none.")
]
Target = Annotated[str | None, option("--target", "YEAR=SIZE", "A known size of the stock.")]
Solve = Annotated[str | None, option("--solve", "NAME", "The parameter to solve for. Default: K.")]
Save = Annotated[
    Path | None,
    option("--save", "FILE", "Write a problem file with the estimates and their draws."),
]
Initial = Annotated[Texts, option("--initial", "STATE=VALUE", "Start from this stock. Repeatable.")]
Catch = Annotated[
    Path | None, option("--catch", "FILE", "Catches by year: CSV, text or a workbook.")
]
CatchColumn = Annotated[
    Texts, option("--catch-column", "[CONTROL=]EXPR", "A column, or an expression in columns.")
]
Stock = Annotated[str | None, option("--stock", "NAME", "One stock from a table of many.")]
Sheet = Annotated[str | None, option("--sheet", "NAME", "The workbook's sheet.")]
YearColumn = Annotated[str | None, option("--year-column", "NAME", "The column of years.")]
Decimal = Annotated[
    str | None, option("--decimal", "point|comma", "The decimal mark, where 1,234 reads two ways.")
]
Missing = Annotated[
    str | None, option("--missing", "zero", "Take absent years and blank catches as zero.")
]
Repeated = Annotated[str | None, option("--repeated", "sum", "Add up the rows of one year.")]
Losses = Annotated[
    Texts, option("--loss", "[FIRST-LAST=]RATE", "A rate of loss, for all years or a period.")
]
LossBasis = Annotated[
    str | None, option("--loss-basis", "kill|landed", "kill: catch/(1 - L). landed: catch*(1 + L).")
]


def pairs(texts: Texts, flag: str) -> dict[str, Any]:
    from bioecon.errors import located
    from bioecon.model.lists import pair

    with located(flag):
        found = [pair(text) for text in texts or ()]
        for name in (name for name, value in found if dict(found)[name] != value):
            raise InputError(f"{name} is given twice. Keep one.")
    return dict(found)


def losses(texts: Texts) -> Any:
    return (
        texts[0]
        if texts and len(texts) == 1 and "=" not in texts[0]
        else pairs(texts, "--loss") or 0.0
    )


def catches(
    problem: Problem,
    catch: Catch = None,
    catch_column: CatchColumn = None,
    stock: Stock = None,
    sheet: Sheet = None,
    year_column: YearColumn = None,
    decimal: Decimal = None,
    missing: Missing = None,
    repeated: Repeated = None,
    loss: Losses = None,
    loss_basis: LossBasis = None,
) -> Problem:
    from bioecon.model.records import TOTAL

    layout = {
        "stock": stock,
        "sheet": sheet,
        "year_column": year_column,
        "decimal": decimal,
        "missing": missing,
        "repeated": repeated,
    }
    if not catch and (sheet or year_column or missing or repeated):
        raise InputError(
            "--sheet, --year-column, --missing and --repeated describe a --catch file. For the "
            "problem's own, set them under [history]."
        )
    if not (catch or catch_column or loss):
        return problem
    first, *others = catch_column or [""]
    named = others or (
        "=" in first and first.partition("=")[0].strip() in (*problem.controls, TOTAL)
    )
    column = pairs(catch_column, "--catch-column") if named else first or None
    return problem.with_catches(catch, column, loss=losses(loss), loss_basis=loss_basis, **layout)


def surveys(
    problem: Problem,
    index: Annotated[
        list[Path] | None, option("--index", "FILE", "Surveys by year. Repeatable.")
    ] = None,
    index_column: Annotated[
        Texts, option("--index-column", "NAME[:FIRST-LAST]", "Use only this survey. Repeatable.")
    ] = None,
    absolute: Annotated[
        Texts, option("--absolute", "NAME", "This survey counts the whole stock. Repeatable.")
    ] = None,
    index_errors: Annotated[
        Path | None, option("--index-errors", "FILE", "A like table of CVs or log-scale errors.")
    ] = None,
    index_sheet: Annotated[
        str | None, option("--index-sheet", "NAME", "The survey workbook's sheet.")
    ] = None,
    stock: Stock = None,
    decimal: Decimal = None,
) -> Problem:
    if not (index or index_column or absolute or index_errors):
        return problem
    return problem.with_surveys(
        *index or (),
        columns=index_column or (),
        absolute=absolute or (),
        errors=index_errors,
        sheet=index_sheet,
        stock=stock,
        decimal=decimal,
    )


def payoff(
    problem: Problem,
    payoff: Annotated[
        str | None, option("--payoff", "EXPR", 'The yearly payoff, like "10*C - 500*C/N".')
    ] = None,
) -> Problem:
    return problem if payoff is None else problem.with_payoff(payoff)


def one_rate(
    problem: Problem,
    discount: Annotated[
        str | None, option("--discount", "RATE", "The discount rate, like 0.05.")
    ] = None,
) -> Problem:
    if discount is None:
        return problem
    if "," in discount or ":" in discount:
        raise InputError("--discount: this command takes one rate, like 0.05.")
    return problem.with_discount(discount)  # type: ignore[arg-type]


def start(
    problem: Problem,
    initial: Initial = None,
    from_history: Annotated[
        bool, option("--from-history", None, "Start where the recorded catches end.")
    ] = False,
) -> Problem:
    return (problem.after_history() if from_history else problem).with_initial(
        **pairs(initial, "--initial")
    )


def _loaded(
    _: None,
    problem: Annotated[
        str,
        typer.Argument(
            metavar="PROBLEM",
            help="A problem file, or a name from `bioecon list`.",
            show_default=False,
        ),
    ],
    settings: Set = None,
) -> Problem:
    return bioecon.load(problem).with_parameters(**pairs(settings, "--set"))


def _delivered(
    run: Callable[[], Result],
    form: Annotated[
        Format | None,
        option("--format", "table|csv|json", "Default: table, or as --output's name says."),
    ] = None,
    output: Annotated[Path | None, option("--output", "FILE", "Write to this file.")] = None,
    table: Annotated[
        str | None, option("--table", "NAME", "Give one of the result's further tables.")
    ] = None,
    plot: Annotated[
        Path | None, option("--plot", "FILE", "Draw the result, as PNG, SVG or PDF.")
    ] = None,
    jobs: Annotated[int, option("--jobs", "N", "Cores to use; -1 for all. Default: 1.")] = 1,
    scheduler: Annotated[
        str | None, option("--scheduler", "ADDRESS", "Run on this Dask cluster.")
    ] = None,
) -> None:
    if plot is not None:
        from bioecon.results.plots.figures import format_of

        format_of(plot)
    with bioecon.parallel(jobs, scheduler):
        result = run()
    suffix = output.suffix.lower().lstrip(".") if output else ""
    shown = result._detail(table) if table else result
    if plot is not None:
        result.plot(plot)
        tell(f"Wrote {plot}.")
    show(shown, form or (suffix if suffix in ("csv", "json") else "table"), output)
    if not result.passed:
        raise typer.Exit(1)


def _check_destinations(given: dict[str, Any]) -> None:
    from bioecon.output.files import check_writable

    read = [
        given.get("problem"),
        given.get("catch"),
        given.get("index_errors"),
        *(given.get("index") or ()),
    ]
    taken = [Path(path).resolve() for path in read if path and Path(path).suffix]
    for path in filter(None, map(given.get, ("output", "plot", "save"))):
        check_writable(path)
        if path.resolve() in taken:
            raise InputError(
                f"{path}: this command already uses that file, and would overwrite it. Choose "
                "another name."
            )
        taken.append(path.resolve())


def command(
    *steps: Callable[..., Problem], without: tuple[str, ...] = ()
) -> Callable[[Callable[..., Any]], Callable[..., None]]:
    """The command's first parameter receives the problem, if it is called `problem`."""

    def decorate(function: Callable[..., Any]) -> Callable[..., None]:
        own = dict(inspect.signature(function).parameters)
        chain: list[Callable[..., Any]] = [_loaded, *steps] if own.pop("problem", None) else []
        takes = {
            step: list(inspect.signature(step).parameters.values())[1:]
            for step in (*chain, _delivered)
        }

        def run(**given: Any) -> None:
            def options_of(step: Callable[..., Any]) -> dict[str, Any]:
                return {p.name: given[p.name] for p in takes[step] if p.name not in without}

            def analyse() -> Result:
                problem = None
                for step in chain:
                    problem = step(problem, **options_of(step))
                return function(*[problem][: len(chain)], **{name: given[name] for name in own})

            _check_destinations(given)
            _delivered(analyse, **options_of(_delivered))

        parameters = {
            **own,
            **{p.name: p for group in takes.values() for p in group if p.name not in without},
        }
        keywords = [p.replace(kind=p.KEYWORD_ONLY) for p in parameters.values()]
        run.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in keywords}
        run.__name__, run.__doc__ = function.__name__, function.__doc__
        return run

    return decorate
