"""This module's decorator gives a command its shared flags, runs it, and delivers its result.

Typer makes a command's flags from the parameters of one function. Most flags here are shared, so
each is declared once, on the function that acts on it, and `command` joins their signatures. So

    @command(payoff, start)
    def compare(problem: Problem, discount: Rates = None) -> Result: ...

becomes one function with the parameters of five, each of which gets only its own:

1. `load_problem` takes PROBLEM and --set, and returns the problem.
2. The step `payoff` takes that problem and --payoff, and returns a changed one.
3. The step `start` does the same with --initial and --from-history.
4. `compare` takes the problem and --discount, and returns a result.
5. `_run_and_deliver` takes --format, --output, --jobs and so on. It surrounds the other four.
"""

import inspect
import logging
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

import bioecon
from bioecon.cli.options import Format, Problem, Result, layout, option, procedure
from bioecon.cli.printing import show, tell
from bioecon.cli.steps import load_problem
from bioecon.display import doing
from bioecon.errors import InputError

NOTHING_TO_DRAW = ("plot", "table", "jobs", "scheduler")  # flags that a plain command lacks

# A parameter of one of these names stands for that function's flags, and gets what it returns.
_GROUPS: dict[str, Callable[..., Any]] = {"layout": layout, "procedure": procedure}
_CLUSTER_LOGGERS = ("distributed", "tornado", "asyncio")


def _run_and_deliver(
    analyse: Callable[[], Result],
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
    """Call `analyse` on the chosen cores, and then draw and write its result as the flags ask.

    Exit with 1 afterwards if the result has not passed its own checks.
    """
    if plot is not None:
        from bioecon.results.plots.figures import format_of

        format_of(plot)  # refuses an unknown suffix before the work is done
    with bioecon.parallel(jobs, scheduler):
        if scheduler:
            _silence_cluster_logs()
        result = analyse()
    _check_destinations(output, plot)  # again, now that every file has been read
    shown = result._detail(table) if table else result
    if plot is not None:
        with doing("Drawing the plot"):
            result.plot(plot)
        tell(f"Wrote {plot}.")
    show(shown, form or _format_for(output), output, verbose)
    if not result.passed:
        raise typer.Exit(1)


def _silence_cluster_logs() -> None:
    """Keep Dask from logging a traceback for each connection that it loses.

    The error that follows says enough.
    """
    for name in list(logging.root.manager.loggerDict):
        if name.startswith(_CLUSTER_LOGGERS):
            logging.getLogger(name).disabled = True


def _format_for(output: Path | None) -> str:
    """Return "csv" or "json" if the name of `output` ends so, and otherwise "table"."""
    suffix = output.suffix.lower().lstrip(".") if output else ""
    return suffix if suffix in ("csv", "json") else "table"


def _check_destinations(*destinations: Path | None) -> None:
    """Raise InputError if a file cannot be written, is an input, or is named for two outputs."""
    from bioecon.output.files import check_writable

    paths = [path for path in destinations if path is not None]
    for path in paths:
        check_writable(path)
        real_paths = [os.path.realpath(other) for other in paths]
        if real_paths.count(os.path.realpath(path)) > 1:
            raise InputError(f"{path}: two outputs would go to that file. Choose another name.")


def _flags_of(function: Callable[..., Any], skip: int = 0) -> list[inspect.Parameter]:
    """Return the parameters of `function` after the first `skip`, with groups written out."""
    flags: list[inspect.Parameter] = []
    for parameter in list(inspect.signature(function).parameters.values())[skip:]:
        if parameter.name in _GROUPS:
            flags += _flags_of(_GROUPS[parameter.name])
        else:
            flags.append(parameter)
    return flags


def _call(function: Callable[..., Any], flags: Mapping[str, Any], *leading: object) -> Any:
    """Call `function` with the `leading` arguments, and then the `flags` that it names.

    A parameter that names a group gets what that group's function makes of its own flags.
    """
    names = list(inspect.signature(function).parameters)[len(leading) :]
    arguments = {name: flags[name] for name in names if name in flags}
    for name, group in _GROUPS.items():
        if name in names:
            arguments[name] = _call(group, flags)
    return function(*leading, **arguments)


def _joined_flags(
    function: Callable[..., Result],
    takes_problem: bool,
    steps: tuple[Callable[..., Problem], ...],
    without: tuple[str, ...],
) -> list[inspect.Parameter]:
    """Return all the flags of a command as keyword parameters, in the order of its `--help`.

    Its own come first. A flag that several of its functions take is listed once.
    """
    shared: list[inspect.Parameter] = []
    if takes_problem:
        shared += _flags_of(load_problem)
        for step in steps:
            shared += _flags_of(step, skip=1)
    shared += _flags_of(_run_and_deliver, skip=1)
    flags = _flags_of(function, skip=1 if takes_problem else 0)
    flags += [flag for flag in shared if flag.name not in without]
    by_name = {flag.name: flag for flag in flags}
    return [flag.replace(kind=flag.KEYWORD_ONLY) for flag in by_name.values()]


def command(
    *steps: Callable[..., Problem], without: tuple[str, ...] = ()
) -> Callable[[Callable[..., Result]], Callable[..., None]]:
    """Return a decorator that makes a function which returns a result into a command for Typer.

    If the function's first parameter is called `problem`, it gets the loaded problem, after each of
    the `steps` has changed it in turn. `without` names shared flags that the command lacks. It may
    then have a flag of its own by such a name, as `report` has --output.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., None]:
        """Return a function that takes all the flags, and runs `function` with its steps."""
        takes_problem = "problem" in inspect.signature(function).parameters
        name = function.__name__.partition("_")[0]  # `list_problems` is the command `list`

        @doing(f"Running {name}")
        def run(**flags: Any) -> None:
            """Run the command with the values that Typer has parsed."""
            from bioecon.output.files import reading

            shared = {flag: value for flag, value in flags.items() if flag not in without}

            def analyse() -> Result:
                """Prepare the problem, check that the outputs can be written, and do the work."""
                with doing("Reading the problem"):
                    if takes_problem:
                        problem = _call(load_problem, shared)
                        for step in steps:
                            problem = _call(step, shared, problem)
                _check_destinations(flags.get("output"), flags.get("plot"), flags.get("save"))
                if takes_problem:
                    return _call(function, flags, problem)
                return _call(function, flags)

            with reading():  # so that no output can overwrite a file that has been read
                _call(_run_and_deliver, shared, analyse)

        # Typer reads the flags from these, and the help from the docstring.
        parameters = _joined_flags(function, takes_problem, steps, without)
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        run.__name__ = function.__name__
        run.__doc__ = function.__doc__
        return run

    return decorate
