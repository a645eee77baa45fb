import io
import os
import shlex
import shutil
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest
import tomli_w
from hypothesis import HealthCheck, settings

import bioecon
from bioecon.cli import main

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, which fill the cores
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def seal():
    return bioecon.load("harp-seal")


@pytest.fixture
def write(tmp_path):
    def write_file(name, content):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write_file


@pytest.fixture
def make(write):
    """A problem from its equations; by default logistic growth in X with harvest H."""

    def make_problem(
        following="X + r*X*(1 - X/K) - H",
        payoff="p*H",
        initial=60,
        most="X",
        discount=0.05,
        sections=None,
        **parameters,
    ):
        document = {
            "parameters": {"r": 0.5, "K": 100, "p": 5, "c": 100} | parameters,
            "definitions": {"S": "X - H"},
            "states": {"X": {"initial": initial, "next": following}},
            "controls": {"H": {"max": most} if most else {}},
            "economics": {"payoff": payoff, "discount": discount} if payoff else {},
        }
        for name, value in (sections or {}).items():
            document[name] = document.get(name, {}) | value if isinstance(value, dict) else value
        return bioecon.load(write("problem.toml", tomli_w.dumps(document)))

    return make_problem


@pytest.fixture
def case(cli):
    """Copy one of `cases`, and the catches that several share, to where commands run."""

    def copy(name):
        folder = Path(__file__).with_name("cases")
        shutil.copytree(folder / name, ".", dirs_exist_ok=True)
        shutil.copy(folder / "catches.csv", ".")

    return copy


@dataclass
class Run:
    status: int
    out: str
    err: str

    @property
    def table(self):
        assert self.status == 0 or self.out, self.err
        return pd.read_csv(io.StringIO(self.out))

    @property
    def estimates(self):
        return self.table.set_index("name")["estimate"]


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder. Anything but an orderly exit fails the test."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")

    def run(command):
        with pytest.raises(SystemExit) as ended:
            main(shlex.split(command))
        return Run(ended.value.code, *capsys.readouterr())

    return run
