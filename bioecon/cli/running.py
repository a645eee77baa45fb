"""The decorator that gives a command the flags of its steps, runs them, and delivers the result."""

import inspect
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import bioecon
from bioecon.cli.options import Format, Problem, Result, layout, option, procedure
from bioecon.cli.printing import show, tell
from bioecon.cli.steps import loaded
from bioecon.display import doing
from bioecon.errors import InputError

NOTHING_TO_DRAW = ("plot", "table", "jobs", "scheduler")  # flags that a plain command lacks

# A parameter of one of these names stands for that function's flags.
_GROUPS: dict[str, Callable[..., Any]] = {"layout": layout, "procedure": procedure}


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
    verbose: Annotated[bool, option("--verbose", None, "Show every table and note.")] = False,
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
        for name in [*logging.root.manager.loggerDict] if scheduler else ():
            # Dask logs a traceback for each connection that it loses. The error says enough.
            logging.getLogger(name).disabled |= name.startswith(
                ("distributed", "tornado", "asyncio")
            )
        result = run()
    _check_destinations(output, plot)  # again, now that every file has been read
    suffix = output.suffix.lower().lstrip(".") if output else ""
    shown = result._detail(table) if table else result
    if plot is not None:
        with doing("Drawing the plot"):
            result.plot(plot)
        tell(f"Wrote {plot}.")
    show(shown, form or (suffix if suffix in ("csv", "json") else "table"), output, verbose)
    if not result.passed:
        raise typer.Exit(1)


def _check_destinations(*given: Path | None) -> None:
    from bioecon.output.files import check_writable

    paths = [path for path in given if path is not None]
    for path in paths:
        check_writable(path)
        if [*map(os.path.realpath, paths)].count(os.path.realpath(path)) > 1:
            raise InputError(f"{path}: two outputs would go to that file. Choose another name.")


def _options(function: Callable[..., Any], first: int = 0) -> list[inspect.Parameter]:
    own = list(inspect.signature(function).parameters.values())[first:]
    return [q for p in own for q in (_options(_GROUPS[p.name]) if p.name in _GROUPS else [p])]


def command(
    *steps: Callable[..., Problem], without: tuple[str, ...] = ()
) -> Callable[[Callable[..., Result]], Callable[..., None]]:
    """The command's first parameter receives the problem, if it is called `problem`."""

    def decorate(function: Callable[..., Result]) -> Callable[..., None]:
        takes_problem = "problem" in inspect.signature(function).parameters
        chain: list[Callable[..., Problem]] = [loaded, *steps] if takes_problem else []

        @doing(f"Running {function.__name__.partition('_')[0]}")
        def run(**given: Any) -> None:
            from bioecon.output.files import reading

            def call(step: Callable[..., Any], *first: object) -> Any:
                names = list(inspect.signature(step).parameters)[len(first) :]
                found = {
                    n: given[n]
                    for n in names
                    if n in given and (step is function or n not in without)
                }
                groups = {name: call(flags) for name, flags in _GROUPS.items() if name in names}
                return step(*first, **found, **groups)

            def analyse() -> Result:
                problem = None
                with doing("Reading the problem"):
                    for step in chain:
                        problem = call(step, problem)
                _check_destinations(*map(given.get, ("output", "plot", "save")))
                return call(function, *[problem][: len(chain)])

            with reading():
                call(_delivered, analyse)

        stages: list[Callable[..., Any]] = [*chain, _delivered]
        shared = [p for step in stages for p in _options(step, 1) if p.name not in without]
        parameters = {p.name: p for p in [*_options(function, takes_problem), *shared]}
        keywords = [p.replace(kind=p.KEYWORD_ONLY) for p in parameters.values()]
        run.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in keywords}
        run.__name__ = function.__name__
        run.__doc__ = function.__doc__
        return run

    return decorate
