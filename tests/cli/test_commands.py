import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import synthetic


@pytest.mark.slow
def test_the_headline_command_reads_well_at_80_columns(cli):
    run = cli("steady harp-seal --discount 0:0.1:0.02")
    assert run.status == 0 and max(map(len, run.out.splitlines())) <= 80
    assert re.search(
        r"0\.04 +1,228,387 +340,461 +167,430 +45,373 +1,319,288 .* not optimal", run.out
    )
    assert re.search(r"any +2,208,489 .* 1,385,056 .* optimal", run.out)
    assert len(re.findall("^[-\u2500]+$", run.out, re.M)) == 1


def test_a_small_value_is_not_rounded_away_beside_large_ones(cli):
    assert re.search(r"\b0\.06\b", cli("reconstruct bering-bowhead --vary target=0.06,5000").out)


@pytest.mark.parametrize(
    ("command", "columns"),
    [
        ("steady harp-seal", "discount X P H Y payoff shadow_X shadow_P kind verdict"),
        ("optimize harp-seal --horizon 5", "discount year X P H Y payoff shadow_X shadow_P"),
        (
            "compare log-utility",
            "discount check kind verdict quantity analytic numeric relative_error",
        ),
        ("simulate harp-seal", "year X P H Y"),
        ("equilibria harp-seal", "kind abundance harvest X P H Y stable"),
        ("scenarios harp-seal --horizon 5", "scenario npv value_lost"),
        ("quota harp-seal --replicates 100", "quota quota_error probability"),
        ("reconstruct bering-bowhead --vary r=0.04,0.05", "r K nadir nadir_year"),
        ("reconstruct bering-bowhead --trajectory", "K year N C"),
        (
            "sensitivity bering-bowhead --vary r=0.04 --model schaefer",
            "changed value bering-bowhead schaefer",
        ),
        ("fit schaefer --catch data.csv", "name estimate lower upper"),
        ("fit schaefer --catch data.csv --table residuals", "survey year observed fitted residual"),
        (
            "montecarlo fox --catch data.csv --index data.csv --draw K=uniform(500,3000)",
            "name mean sd median lower upper",
        ),
    ],
)
@pytest.mark.slow
def test_each_command_gives_its_columns_and_its_picture(cli, command, columns):
    synthetic.fishery().to_csv("data.csv", index=False)
    run = cli(f"{command} --format csv --plot picture.png")
    assert run.status == 0 and list(run.table.columns[: len(columns.split())]) == columns.split()
    assert Path("picture.png").read_bytes().startswith(b"\x89PNG")
    assert [list(row) for row in json.loads(cli(f"{command} --format json").out)] == [
        list(run.table.columns)
    ] * len(run.table)
    assert max(map(len, cli(command).out.splitlines())) <= 80


@pytest.mark.parametrize(("suffix", "mark"), [("svg", b"<svg"), ("pdf", b"%PDF")])
def test_other_picture_formats(cli, suffix, mark):
    cli(f"simulate harp-seal --plot history.{suffix}")
    assert mark in Path(f"history.{suffix}").read_bytes()[:400]


def test_what_was_read_is_said_on_standard_error(cli, write):
    write("c.csv", "Year,Boats,Shore\n1990,10,1\n1991,20,2\n")
    run = cli("simulate schaefer --catch c.csv --catch-column 'boats + 2*shore' --format csv")
    assert "1990-1991" in run.err and "'Boats' (total 30)" in run.err
    assert run.table["C"][:2].tolist() == [12, 24]


@pytest.mark.parametrize(
    ("command", "status", "said"),
    [
        ("steady harp-sael", 2, "Did you mean 'harp-seal'?"),
        ("steady missing.toml", 2, "no such file"),
        ("steady harp-seal --set rr=1", 2, "Did you mean 'r'?"),
        ("steady harp-seal --set r", 2, "NAME=VALUE"),
        ("steady harp-seal --set r=nan", 2, "not a finite number"),
        ("steady harp-seal --set X=5", 2, "--initial"),
        ("steady harp-seal --discount 5", 2, "For 5%, write 0.05"),
        ("steady harp-seal --discount 5%", 2, "0.05"),
        ("steady harp-seal --discount 0:0.1:0", 2, "FIRST:LAST:STEP"),
        ("steady harp-seal --discount 0:0.5:1e-12", 2, "10,000"),
        ("steady harp-seal --vary r=0:1:0.001 --vary a=0:1:0.001", 2, "10,000"),
        ("steady schaefer", 2, "--payoff"),
        ("steady schaefer --payoff C", 2, "--discount"),
        ("steady harp-seal --plot out.bmp", 2, ".png"),
        ("steady harp-seal --output nowhere/out.csv", 2, "does not exist"),
        ("optimize harp-seal --horizon -5", 2, "from 1 to 10,000"),
        ("optimize harp-seal --horizon 9000 --discount 0.5", 2, "at most 1,590 years"),
        ("optimize harp-seal --initial X=-1", 2, "X starts at -1"),
        ("optimize harp-seal --terminal stedy", 2, "free, steady"),
        ("optimize harp-seal --constraint X", 2, "compares nothing"),
        ("optimize harp-seal --constraint \"__import__('os') > 0\"", 2, "not allowed"),
        ("optimize harp-seal --constraint 'X >= 5e6'", 1, "no feasible path"),
        ("simulate schaefer", 2, "--catch"),
        ("scenarios harp-seal --replicates 99999999999", 2, "5,000,000"),
        ("scenarios harp-seal --replicates 10 --seed -1", 2, "seed"),
        ("scenarios log-utility --replicates 10", 2, "[risk]"),
        ("scenarios harp-seal --jobs 0", 2, "--jobs"),
        ("quota harp-seal --probability 80", 2, "0.8 for 80%"),
        ("reconstruct bering-bowhead --target 1915", 2, "YEAR=SIZE"),
        ("reconstruct bering-bowhead --target 2050=10", 2, "1849-1992"),
        ("classical --peak-catch 100 --loss 0.2", 2, "--loss-basis"),
        ("verify whale", 2, "unknown published problem"),
    ],
)
def test_bad_input_gets_one_short_message(cli, command, status, said):
    run = cli(command)
    message = run.err.splitlines()[-1]
    assert (run.status, run.out) == (status, "")
    assert message.startswith("Error: ") and said in message and len(message) < 300


@pytest.mark.long
def test_a_new_problem_works_and_is_never_overwritten(cli):
    assert cli("new mine.toml").status == 0
    assert cli("steady mine.toml --format csv").table["verdict"].tolist() == ["optimal"]
    assert cli("scenarios mine.toml --replicates 50").status == 0
    assert cli("new mine.toml").status == cli("steady mine.toml --output mine.toml").status == 2
    assert Path("mine.toml").read_text() == cli("new").out


@pytest.mark.slow
def test_labels_stay_text_in_spreadsheets_and_terminals(cli, write):
    write(
        "p.toml",
        'extends = "schaefer"\ntitle = "\\u001b[31m[bold]$x^$"\n[scenarios."=1+1"]\nrule = '
        '"msy"\n[scenarios."@[red]\\u001b"]\nrule = "msy"',
    )
    assert cli("scenarios p.toml --output out.csv --plot out.png").status == 0
    assert [line[:2] for line in Path("out.csv").read_text().splitlines()[1:]] == ["'=", "'@"]
    shown = cli("scenarios p.toml").out
    assert "\x1b" not in shown and "[bold]" in shown and "[red]" in shown


def test_help_loads_no_numerical_library():
    code = (
        "import sys, bioecon.cli; print({'numpy', 'sympy', 'pandas', 'pyomo'} & set(sys.modules))"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
        == "set()\n"
    )


@pytest.mark.slow
def test_a_terminal_without_unicode(tmp_path):
    run = subprocess.run(
        [sys.executable, "-m", "bioecon", "equilibria", "harp-seal"],
        capture_output=True,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
        cwd=tmp_path,
    )
    assert run.returncode == 0 and b"-----" in run.stdout and b"harp seal" in run.stdout


@pytest.mark.long
def test_steady_states_of_a_concave_problem_do_not_wait_for_pyomo():
    code = "import sys, bioecon; bioecon.load('harp-seal').steady_state(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "sympy" in loaded.split() and "pyomo" not in loaded.split()


def test_help_groups_the_commands_as_the_manual_does(cli):
    manual = (Path(__file__).parents[2] / "docs/commands.md").read_text("utf-8")
    sections = dict(part.partition("\n")[::2] for part in manual.split("\n## "))
    groups = re.findall(r"^(\w.*):\n((?:  \w.*\n)+)", cli("--help").out, re.M)
    listed = {heading: re.findall(r"^  (\w+)", rows, re.M) for heading, rows in groups}
    assert sum(map(len, listed.values())) == 21
    for heading, names in listed.items():
        assert not [name for name in names if f"`{name}" not in sections[heading]]
