import os
import re
import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

import bioecon
from bioecon import InputError
from bioecon.output import files


def test_a_failed_write_leaves_the_old_file_alone(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    (tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr(Path, "replace", full)
    with pytest.raises(InputError, match="No space"):
        files.write_whole(tmp_path / "out.csv", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.fixture
def inputs(write):
    """A problem with no suffix, its parent, and the catches and prices that the parent names."""
    write("c.csv", "year,catch,price\n2001,5,2\n")
    write("parent.toml", 'extends = "schaefer"\n[history]\nfile = "c.csv"\n')
    write("rival.toml", 'extends = "grand.toml"').with_name("grand.toml").write_text(
        'extends = "fox"'
    )
    os.link(
        write("stock", 'extends = "parent.toml"').with_name("c.csv"),
        write("x", "").with_name("link.csv"),
    )
    return write("plain", "year,catch\n2001,5\n").parent


@pytest.mark.parametrize(
    "command",
    [
        "simulate stock --output c.csv",
        "equilibria stock --output c.csv",
        "simulate stock --output link.csv",
        "simulate stock --output parent.toml",
        "simulate stock --output ./stock",
        "simulate schaefer --catch plain --output plain",
        "classical --catch plain --output plain",
        "sensitivity stock --target 2002=50 --model rival.toml --output grand.toml",
        "montecarlo stock --draw K=uniform(50,60) --draws 10 --save c.csv",
        "report stock --output parent.toml",
    ],
)
def test_no_file_that_a_run_uses_is_written_over(cli, inputs, command):
    before = {path: path.read_bytes() for path in inputs.iterdir()}
    run = cli(command)
    assert run.status == 2 and "would overwrite it" in run.err
    assert {path: path.read_bytes() for path in inputs.iterdir()} == before


@pytest.mark.long
def test_python_protects_a_problems_files_too(inputs):
    problem = bioecon.load(inputs / "stock").with_catches(inputs / "plain")
    drawn = problem.montecarlo({"K": "uniform(50, 60)"}, draws=10)
    for name in ("plain", "parent.toml", "stock"):
        for save in (drawn.save, problem.report):
            with pytest.raises(InputError, match="would overwrite it"):
                save(inputs / name)
    drawn.save(inputs / "saved.toml")
    bioecon.load(inputs / "saved.toml").montecarlo().save(inputs / "saved.toml")


def test_a_read_only_file_is_left_alone(cli, write):
    write("out.csv", "old").chmod(0o444)
    assert "read-only" in cli("list --output out.csv").err and Path("out.csv").read_text() == "old"


@pytest.mark.skipif(os.name != "posix", reason="uses links and long names")
@pytest.mark.parametrize("name", ["x" * 300, "loop", "file/below"])
@pytest.mark.parametrize(
    "command", ["list --output", "new", "simulate", "simulate schaefer --catch"]
)
def test_a_bad_path_gets_one_line(cli, write, command, name):
    os.symlink("loop", write("file", "").with_name("loop"))
    run = cli(f"{command} {name}")
    assert run.status == 2 and len(run.err.splitlines()) == 1


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs Linux's devices")
@pytest.mark.long
def test_standard_output_is_added_to_and_may_be_full(tmp_path):
    def run(flags):
        command = f"{shlex.quote(sys.executable)} -m bioecon list {flags}"
        return subprocess.run(command, shell=True, cwd=tmp_path, capture_output=True, text=True)

    (tmp_path / "log").write_text("earlier\n")
    assert run("--output /dev/stdout >> log").returncode == 0
    assert (tmp_path / "log").read_text().startswith("earlier\nBundled problems")
    for flags in ("> /dev/full", "--output /dev/full"):
        full = run(flags)
        assert full.returncode == 2 and re.fullmatch("Error: .*No space left.*\n", full.stderr)


@pytest.mark.parametrize(
    "line", ['abundance = "1e304*N"', 'harvest = "C*exp(N)"', 'abundance = "1.7e304*N"']
)
@pytest.mark.parametrize("command", ["equilibria", "scenarios --only moratorium --horizon 3"])
def test_an_absurd_magnitude_is_drawn_or_refused_in_one_line(cli, write, line, command):
    write("p.toml", f'{line}\nextends = "schaefer"')
    name, _, flags = command.partition(" ")
    with warnings.catch_warnings(action="ignore"):
        run = cli(f"{name} p.toml {flags} --plot p.png")
    assert Path("p.png").exists() == (run.status == 0) and len(run.err.splitlines()) == 1
