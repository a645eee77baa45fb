"""These commands write reports and problem files, and list and check the bundled problems."""

import logging
import os
from pathlib import Path
from typing import Annotated

import typer

import bioecon
from bioecon import defaults
from bioecon.cli import options as shared
from bioecon.cli.flags import as_flags
from bioecon.cli.options import Problem, Result, option, pairs
from bioecon.cli.printing import deliver
from bioecon.cli.running import NOTHING_TO_DRAW, command
from bioecon.cli.steps import (
    catches_and_surveys,
    one_rate,
    payoff,
    shown,
    start,
    zones,
)
from bioecon.errors import InputError


@command(
    payoff, one_rate, catches_and_surveys, start, zones, shown, without=("output", "plot", "table")
)
def report(
    problem: Problem,
    output: Annotated[
        Path, option("--output", "FILE", "The HTML file. Default: report.html.")
    ] = Path("report.html"),
    horizon: shared.Horizon = None,
    replicates: shared.Replicates = None,
    seed: shared.Seed = defaults.SEED,
) -> Result:
    """One HTML file with all that the problem supports."""
    from bioecon.report.html import write_report

    return write_report(problem._model, output, horizon, replicates, seed, as_flags)


@command(without=("plot", "table"))
def verify(
    name: Annotated[
        str | None, typer.Argument(help="A bundled problem. Default: all.", show_default=False)
    ] = None,
    settings: shared.Set = None,
) -> Result:
    """Check the papers' published values."""
    logging.getLogger("bioecon").setLevel(logging.WARNING)  # it reads only bundled files
    return bioecon.verify(name, pairs(settings, "--set"))


@command(without=NOTHING_TO_DRAW)
def list_problems() -> Result:
    """The bundled problems."""
    return bioecon.problems()


def new(
    file: Annotated[
        Path | None, typer.Argument(help="Default: standard output.", show_default=False)
    ] = None,
    output: Annotated[Path | None, option("--output", "FILE", "The same as FILE.")] = None,
    source: Annotated[str | None, option("--from", "NAME", "Copy this bundled problem.")] = None,
) -> None:
    """A commented problem file to start from."""
    file = file or output
    if file is not None and os.path.lexists(file):
        raise InputError(f"{file}: the file exists. Choose another name.")
    from bioecon.model.portable import copy_of

    template = Path(__file__).parents[1] / "template.toml"
    text = copy_of(source) if source else template.read_text(encoding="utf-8")
    deliver(text, file, for_people=False)
