import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
import synthetic
from distributed import LocalCluster

import bioecon
from bioecon.workers import spread


def all_kinds_of_work():
    seal, stock = (
        bioecon.load("harp-seal"),
        bioecon.load("schaefer").with_catches(synthetic.fishery()),
    )
    results = [
        seal.steady_state(vary={"a": [15, 25]}),
        bioecon.load("gordon-schaefer").optimize([0.02, 0.05, 0.1], horizon=20),
        seal.scenarios(only=["pbr", "optimum"], horizon=3, replicates=20_000, seed=1),
        bioecon.load(Path(__file__).with_name("stored") / "release-0.2.0-assess.toml").scenarios(
            {"mine": {"procedure": lambda data: 0.9 * data.quota}},
            only=["refit ices", "2-over-3"],
            horizon=3,
            replicates=1030,
        ),
        stock.fit(bootstrap=300, seed=1),
        stock.montecarlo({"K": "uniform(800, 2000)"}, draws=12_000, seed=1),
        stock.reconstruct("2010=400", vary={"r": "0.1:0.4:0.002"}),
    ]
    return [result.table for result in results]


@pytest.mark.long
def test_results_are_identical_on_one_core_two_cores_and_a_cluster():
    alone = all_kinds_of_work()
    with bioecon.parallel(jobs=2):
        on_cores = all_kinds_of_work()
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        with bioecon.parallel(scheduler=cluster.scheduler_address):
            on_cluster = all_kinds_of_work()
        assert cluster.scheduler.n_tasks >= 10  # the rates of a short sweep are one task
    for one, two, three in zip(alone, on_cores, on_cluster):
        pd.testing.assert_frame_equal(one, two, check_exact=True)
        pd.testing.assert_frame_equal(one, three, check_exact=True)


@pytest.mark.skipif(os.name != "posix", reason="uses a terminal and process groups")
@pytest.mark.parametrize(
    "work",
    [
        "scenarios harp-seal --replicates 5000000 --jobs 2",
        "optimize seal-and-cod --discount 0:0.1:0.0001 --horizon 30",
    ],
)
@pytest.mark.long
def test_long_work_shows_progress_and_ctrl_c_stops_it_cleanly(tmp_path, work):
    import pty

    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "bioecon", *work.split(), "--output", "out.csv"]
    process = subprocess.Popen(
        command,
        stderr=theirs,
        cwd=tmp_path,
        start_new_session=True,
        env=os.environ | {"TERM": "xterm"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    os.close(theirs)
    shown = b""
    while b"%" not in shown:
        shown += os.read(ours, 4096)
    time.sleep(0.3)
    os.killpg(process.pid, signal.SIGINT)
    try:
        while chunk := os.read(ours, 4096):  # ends when no process is left to write
            shown += chunk
    except OSError:
        pass
    assert process.wait(60) == 130
    assert b"Traceback" not in shown and not list(tmp_path.iterdir())


def test_a_killed_worker_is_an_error():
    with bioecon.parallel(jobs=2), pytest.raises(bioecon.SolveError, match="worker was killed"):
        list(spread(os._exit, [(1,), (1,)], "Dying"))


@pytest.mark.long
def test_a_lost_scheduler_gets_one_line(tmp_path):
    command = [sys.executable, "-m", "bioecon", "scenarios", "harp-seal", "--replicates", "5000000"]
    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        silence_logs=100,
    ) as cluster:
        command += ["--only", "pbr", "--horizon", "10", "--scheduler", cluster.scheduler_address]
        process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, cwd=tmp_path)
        while not cluster.scheduler.tasks and process.poll() is None:
            time.sleep(0.05)
    said = process.communicate(timeout=120)[1]
    assert process.returncode == 1 and re.fullmatch("Error: the Dask scheduler was lost.*\n", said)
