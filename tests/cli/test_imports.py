import subprocess
import sys

import pytest

SLOW = {"scipy.stats", "pyomo", "matplotlib", "matplotlib.pyplot"}


@pytest.mark.parametrize(
    ("command", "needed"),
    [
        ("compare log-utility", {"pyomo"}),
        ("optimize log-utility --horizon 5 --plot path.png", {"pyomo", "matplotlib"}),
        ("policy log-utility", set()),
        ("scenarios harp-seal --only pbr --horizon 3", {"pyomo"}),
        ("report log-utility --horizon 5", {"pyomo", "matplotlib"}),
        ("simulate harp-seal", set()),
    ],
)
@pytest.mark.long
def test_a_command_loads_only_the_slow_libraries_that_it_uses(tmp_path, command, needed):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "bioecon", *command.split()],
        capture_output=True,
        text=True,
        cwd=tmp_path,
    )
    loaded = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert run.returncode == 0
    assert loaded & SLOW == needed
