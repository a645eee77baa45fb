import ast
import inspect
import re
from pathlib import Path

import pytest
import typer

import bioecon
from bioecon.cli.commands import app
from bioecon.cli.flags import FLAGS, as_flags
from bioecon.tables.layout import Layout

PACKAGE = Path(bioecon.__file__).parent


@pytest.mark.parametrize(
    ("python", "shell"),
    [
        ("Shorten `horizon`, or set `min`.", "Shorten --horizon, or set `min`."),
        ('`missing="zero"` or `optimal = true`', "--missing zero or `optimal = true`"),
        ('`vary["r"]`: `with_catches()`', "--vary r: --catch"),
        ('`with_payoff("10*C")` `with_initial(X=5)`', '--payoff "10*C" --initial X=5'),
        ('`draw={"r": "normal(1, 2)"}`', '--draw "r=normal(1, 2)"'),
    ],
)
def test_an_argument_becomes_its_flag(python, shell):
    assert as_flags(python) == shell


def test_every_spelling_is_a_real_argument_and_a_real_flag():
    commands = typer.main.get_command(app).commands.values()
    flags = {flag for command in commands for option in command.params for flag in option.opts}
    assert {flag.split()[0] for flag in FLAGS.values()} <= flags
    methods = [m for _, m in inspect.getmembers(bioecon.Problem, inspect.isfunction)]
    callables = [*methods, bioecon.classical, bioecon.parallel, Layout]
    arguments = {name for one in callables for name in inspect.signature(one).parameters}
    assert FLAGS.keys() <= {*arguments, *dir(bioecon.Problem), ".table", ".text"}


def test_only_the_command_line_and_the_reports_commands_name_a_flag():
    for path in PACKAGE.rglob("*.py"):
        texts = [
            n.value
            for n in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(n, ast.Constant)
        ]
        named = [text for text in texts if re.search(r"(?<![\w-])--[a-z]", str(text))]
        is_allowed = path.is_relative_to(PACKAGE / "cli") or path.name == "sections.py"
        assert not named or is_allowed, path


def test_the_same_fault_in_python_and_on_the_command_line(cli, seal):
    with pytest.raises(bioecon.InputError, match=r"^`probability` is 80"):
        seal.quota(80)
    assert "--probability is 80" in cli("quota harp-seal --probability 80").err
    assert "`replicates=1000`" in repr(seal.scenarios(only="pbr", horizon=2))
    assert "--replicates 1000" in cli("scenarios harp-seal --only pbr --horizon 2").out
