"""What a release offered, every later one offers: commands, flags, columns, signatures, members.

`python tests/test_release.py > tests/stored/release-VERSION.json` records the installed release.
"""

import contextlib
import inspect
import json
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import pytest
import synthetic
import typer

import bioecon
from bioecon.cli.commands import app

STORED = Path(__file__).with_name("stored")
RELEASES = {path.stem: path for path in sorted(STORED.glob("release-*.json"))}
SAVED = sorted(STORED.glob("*.toml"))


def commands():
    return {
        name: {
            "arguments": [p.name for p in command.params if p.param_type_name == "argument"],
            "flags": {
                p.opts[0]: "switch" if p.is_flag else "repeatable" if p.multiple else "value"
                for p in command.params
                if p.param_type_name == "option"
            },
        }
        for name, command in typer.main.get_command(app).commands.items()
    }


def members(thing):
    """Each public member, with its parameters if it is a function."""
    found = {}
    for name in (name for name in dir(thing) if not name.startswith("_")):
        member = getattr(thing, name)
        parameters = inspect.signature(member).parameters if inspect.isroutine(member) else None
        found[name] = parameters and [
            f"{p.name} {p.kind.name} {'required' if p.default is p.empty else repr(p.default)}"
            for p in parameters.values()
        ]
    return {name: [] if parameters == {} else parameters for name, parameters in found.items()}


def results(folder):
    seal, whale = bioecon.load("harp-seal"), bioecon.load("bering-bowhead")
    stock = bioecon.load("schaefer").with_catches(synthetic.fishery())
    saved = bioecon.load(STORED / "format-1-fit.toml")
    higdon = bioecon.load("canada-greenland-bowhead").with_catches(synthetic.fishery())
    logs = bioecon.load("log-utility")
    return {
        "steady": seal.steady_state(vary={"a": [15]}, elasticities=True),
        "steady of a saved fit": saved.steady_state(),
        "optimize": seal.optimize(horizon=5, vary={"a": [15]}),
        "optimize of a saved fit": saved.optimize(horizon=3),
        "program": seal.program(horizon=5).solve(),
        "compare": logs.compare(),
        "derive": logs.derive(),
        "equilibria": seal.equilibria(),
        "simulate": seal.simulate(vary={"r": [0.4]}),
        "scenarios": seal.scenarios(only="pbr", horizon=5),
        "scenarios under risk": seal.scenarios(only="pbr", horizon=5, replicates=20),
        "quota": seal.quota(replicates=100),
        "reconstruct": whale.reconstruct(vary={"r": [0.05]}),
        "sensitivity": whale.sensitivity(vary={"r": [0.04]}, models="schaefer"),
        "fit": stock.fit(),
        "fit with a bootstrap": stock.fit(bootstrap=20),
        "montecarlo": whale.montecarlo({"r": "uniform(0.01, 0.05)"}, target="1915=1000", draws=50),
        "montecarlo with cases": higdon.montecarlo(draws=50),
        "classical": bioecon.classical(synthetic.fishery(), r=0.05),
        "verify": bioecon.verify("bering-bowhead"),
        "report": whale.report(Path(folder, "report.html")),
        "list": bioecon.problems(),
        "optimize for ever": logs.optimize(horizon="inf"),
        "optimize in continuous time": bioecon.load("stock-pollutant").optimize(horizon=5),
        "policy": logs.policy({"X": 1.1}),
        "tune": seal.tune("rate(f)", {"f": (0, 0.2)}, horizon=5, replicates=20),
        "kobe": saved.kobe(horizon=3),
        "assess": stock.assess(draws=100, peels=1),
    }


def surface(folder):
    seal, found = bioecon.load("harp-seal"), results(folder)
    objects = {"bioecon": bioecon, "Problem": seal, "Program": seal.program(horizon=2), **found}
    return {
        "commands": commands(),
        "members": {name: members(thing) for name, thing in objects.items()},
        "columns": {
            name: {key: list(table) for key, table in {"": result.table, **result.details}.items()}
            for name, result in found.items()
        },
        "problems": found["list"].table["name"].tolist(),
    }


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    return surface(tmp_path_factory.mktemp("release"))


@pytest.fixture(params=RELEASES)
def released(request):
    return json.loads(RELEASES[request.param].read_text())


@pytest.mark.slow
def test_commands_and_flags_remain(released, today):
    assert set(released["problems"]) <= set(today["problems"])
    for name, command in released["commands"].items():
        assert today["commands"][name]["arguments"] == command["arguments"]
        assert command["flags"].items() <= today["commands"][name]["flags"].items(), name


@pytest.mark.slow
def test_columns_remain_in_their_order(released, today):
    for name, tables in released["columns"].items():
        for key, columns in tables.items():
            assert [c for c in today["columns"][name][key] if c in columns] == columns, (name, key)


@pytest.mark.slow
def test_calls_that_worked_still_do(released, today):
    """Old parameters keep their names, kinds, defaults and positions. New ones are optional."""
    for owner, old in released["members"].items():
        for name, parameters in old.items():
            now = today["members"][owner][name]
            assert (now is None) == (parameters is None), (owner, name)
            positional = [p for p in parameters or () if "POSITIONAL" in p]
            assert (now or [])[: len(positional)] == positional, (owner, name)
            assert set(parameters or ()) <= set(now or ()), (owner, name)
            assert not [p for p in set(now or ()) - set(parameters or ()) if "required" in p]


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.name)
@pytest.mark.slow
def test_stored_files_of_every_format_still_open_whole(path):
    document, problem = tomllib.loads(path.read_text()), bioecon.load(path)
    saved = document["estimates"]
    assert dict(problem.parameters) == document["parameters"]
    history = problem.simulate().table
    assert history["year"].tolist() == [*document["history"]["data"]["year"], saved["year"]]
    if saved["method"] != "assess":  # whose stock also has process errors
        assert history["N"].iloc[-1] == pytest.approx(saved["final"]["N"])
    resumed = problem.scenarios(only="moratorium", horizon=1, replicates=0).details["paths"]
    assert resumed["N"].iloc[0] == saved["final"]["N"]
    result = problem.scenarios(only="moratorium", horizon=1, replicates=20_000)
    first = result.details["paths"].iloc[0]
    assert result.passed and first["year"] == saved["year"]
    draws = np.array(saved["draws"]["N"])
    assert draws.min() <= first["lower"] < np.median(draws) < first["upper"] <= draws.max()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        parts = surface(scratch)
    lines = [
        f' "{part}": {json.dumps(entries)}'
        if isinstance(entries, list)
        else f' "{part}": {{\n'
        + ",\n".join(f'  "{name}": {json.dumps(entry)}' for name, entry in entries.items())
        + "\n }"
        for part, entries in parts.items()
    ]
    print("{\n" + ",\n".join(lines) + "\n}")
