"""The manual's commands and code, and the examples, all run."""

import json
import re
import runpy
from pathlib import Path

import pytest

import bioecon
from bioecon import limits
from bioecon.cli.commands import app
from bioecon.model import schema

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)(?: (\S+))?\n(.*?)^```", re.M | re.S)
RUNNABLE = [
    page for page in PAGES if re.search("^```(console|python)", page.read_text("utf-8"), re.M)
]


def is_about(shown, printed):
    """A sampler's draws differ between processors, so its figures match only roughly."""
    figure = r"(?:under )?(\d(?:[\d,.]*\d)?)"
    parts = re.split(figure, " ".join(shown.split()))
    found = re.search(figure.join(map(re.escape, parts[::2])), " ".join(printed.split()))
    ours, theirs = (
        [float(n.replace(",", "")) for n in side] for side in (parts[1::2], found.groups())
    )
    return ours == pytest.approx(theirs, rel=0.25, abs=0.05)


def as_case(page):
    is_long = page.name in ("tutorial.md", "procedures.md")
    return pytest.param(page, id=page.name, marks=pytest.mark.long if is_long else pytest.mark.slow)


@pytest.mark.parametrize("page", [*map(as_case, RUNNABLE)])
def test_a_page_runs_from_top_to_bottom(cli, page):
    """A block with a file name is saved. Output shown under a command must be its real output."""
    names = {}
    for language, file, text in BLOCK.findall(page.read_text("utf-8")):
        if file:
            Path(file).write_text(text, "utf-8")
        elif language == "python":
            exec(text, names)
        elif language == "console":
            for command, shown in re.findall(
                r"^\$ bioecon (.*)\n((?:(?!\$ ).*\n)*)", text.replace("\\\n", ""), re.M
            ):
                run = cli(command)
                assert run.status == 0, run.err
                if page.name == "tutorial.md":
                    assert all(is_about(part, run.out) for part in shown.split("...\n")), run.out
                else:
                    assert set(shown.splitlines()) - {"..."} <= set(run.out.splitlines()), command


@pytest.mark.parametrize(
    "script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name
)
@pytest.mark.long
def test_an_example_runs(cli, capsys, script):
    runpy.run_path(script)
    assert len(capsys.readouterr().out) > 100


@pytest.mark.long
def test_the_notebook_runs_and_its_results_can_be_shown(cli):
    names = {}
    for cell in json.loads((ROOT / "examples/tour.ipynb").read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            *statements, last = cell["source"]
            exec("".join(statements), names)
            shown = eval(last, names)
            display = getattr(shown, "_repr_png_", None) or getattr(
                shown, "_repr_html_", shown.__repr__
            )
            assert len(display()) > 50


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_every_command_flag_key_and_limit_is_documented(cli):
    commands, keys, stated = (
        (ROOT / "docs" / f"{name}.md").read_text("utf-8")
        for name in ("commands", "problem-file", "limits")
    )
    commands += (ROOT / "docs/data-files.md").read_text("utf-8")
    for command in app.registered_commands:
        name = command.name or command.callback.__name__
        flags = set(re.findall(r"^  (--[a-z-]+)", cli(f"{name} --help").out, re.M))
        assert f"`{name}" in commands and not [flag for flag in flags if flag not in commands]
    sections = [
        value
        for value in vars(schema).values()
        if isinstance(value, type) and issubclass(value, schema.Section)
    ]
    assert not [
        key
        for section in sections
        for key, field in section.model_fields.items()
        if not re.search(rf"\b{field.alias or key}\b", keys)
    ]
    assert not [
        name
        for name, value in vars(limits).items()
        if name.isupper() and f"{value:,}" not in stated
    ]


def test_the_gallery_is_up_to_date():
    made = runpy.run_path(str(ROOT / "docs/gallery.py"))["page"]()
    assert made == (ROOT / "docs/gallery.md").read_text("utf-8"), "run docs/gallery.py"


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    public = [getattr(bioecon, name) for name in bioecon.__all__ if name != "__version__"]
    assert sorted(listed) == sorted(f"{thing.__module__}.{thing.__name__}" for thing in public)
