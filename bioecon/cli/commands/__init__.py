"""This package holds the commands, and lists them in the manual's groups.

Each names its own flags and calls one method of `Problem`. Its docstring is its line in `--help`.
"""

from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

import bioecon
from bioecon.cli.commands import files, histories, optimum, policies

GROUPS: dict[str, dict[str, Callable[..., None]]] = {
    "The optimum": {
        "steady": optimum.steady,
        "optimize": optimum.optimize,
        "compare": optimum.compare,
        "derive": optimum.derive,
        "equilibria": optimum.equilibria,
    },
    "Policies": {
        "policy": policies.policy,
        "scenarios": policies.scenarios,
        "tune": policies.tune,
        "quota": policies.quota,
        "kobe": policies.kobe,
    },
    "Histories": {
        "simulate": histories.simulate,
        "assess": histories.assess,
        "fit": histories.fit,
        "reconstruct": histories.reconstruct,
        "sensitivity": histories.sensitivity,
        "montecarlo": histories.montecarlo,
        "classical": histories.classical,
    },
    "Reports and files": {
        "report": files.report,
        "verify": files.verify,
        "list": files.list_problems,
        "new": files.new,
    },
}


class _GroupedHelp(TyperGroup):
    """The top-level command, whose `--help` lists the others under the headings of `GROUPS`."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for heading, names in GROUPS.items():
            rows = [(name.ljust(width), self.commands[name].help) for name in names]
            with formatter.section(heading):
                formatter.write_dl(rows)


app = typer.Typer(
    cls=_GroupedHelp,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for group in GROUPS.values():
    for name, function in group.items():
        app.command(name)(function)


def _version(asked: bool) -> None:
    """Print the version and exit, if --version was given."""
    if asked:
        print(f"bioecon {bioecon.__version__}")
        raise typer.Exit


@app.callback()
def overview(
    _: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Optimal harvests, stock histories and policy risks, from one set of equations.

    Try: bioecon steady harp-seal --discount 0:0.1:0.02
    """
