"""Procedures: refits beside SciPy, a closed loop beside its known results, and the tutorial.

Give any of `refits`, `table` and `tutorial` to run only those. All the data are synthetic.
"""

import math
import os
import re
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from commands import IMPORTS
from scipy.optimize import least_squares
from timing import agree, show, timed

import bioecon

ROOT = Path(__file__).resolve().parents[1]
KNOWN = runpy.run_path(str(ROOT / "tests/policy/test_procedures.py"))
ERRORS, LOOP, MEASURES, NOISY = (KNOWN[name] for name in ("ERRORS", "LOOP", "MEASURES", "NOISY"))

LAST_YEAR = 70  # of the 50 over which a recommendation is judged
DECISIONS = range(21, LAST_YEAR + 1, 3)


def predicted(r, size, catches):
    stocks = [size]
    for catch in catches:
        stocks.append(max(stocks[-1] * (1 + r - r * stocks[-1] / size) - catch, 0.001 * size))
    return stocks


def residuals(point, logs, catches):
    r, size = math.exp(point[0]), math.exp(point[1])
    gaps = logs - np.log(predicted(r, size, catches[: len(logs) - 1]))
    return np.append((gaps - gaps.mean()) / 0.2, (point - np.log([0.3, 1500])) / 0.5)


def by_scipy(noise):
    """One replicate's last stock. Each fit starts from the one before."""
    stock, logs, catches, point = 1000.0, [], [], np.log([0.3, 1500])
    for year in range(1, LAST_YEAR + 1):
        logs.append(math.log(0.01 * stock) + 0.2 * noise[year, 0])
        if year < 21:
            quota = 0.015 * year * stock
        elif year in DECISIONS:
            point = least_squares(
                residuals, point, method="lm", args=(np.array(logs[:-2]), catches)
            ).x
            r, size = np.exp(point)
            estimate = predicted(r, size, catches)[-1]
            advice = 0.4 * r * estimate * np.clip((estimate / size - 0.1) / 0.3, 0, 1)
            quota = float(np.clip(advice, 0.75 * quota, 1.25 * quota))
        catches.append(min(quota, stock / 2))
        stock = (stock * (1.4 - 0.4 * stock / 1000) - catches[-1]) * math.exp(0.1 * noise[year, 1])
    return stock


def refits():
    """Each side's time covers its whole loop."""
    problem = bioecon.load(LOOP)
    exact = problem.scenarios(only="refit", horizon=LAST_YEAR).table["final"][0]
    agree("the last stock without noise", abs(exact / by_scipy(np.zeros((71, 2))) - 1), 1e-4)
    noise = np.random.default_rng(0).standard_normal((100, LAST_YEAR + 1, 2))
    theirs = timed(lambda: [by_scipy(one) for one in noise], 3)[0] / len(noise)
    ours = (
        timed(lambda: problem.scenarios(only="refit", horizon=LAST_YEAR, replicates=2048), 3)[0]
        / 2048
    )
    show("a refit, with its share of the loop", 1000 * ours / len(DECISIONS), "ms")
    show("the same by SciPy's least_squares", 1000 * theirs / len(DECISIONS), "ms")
    show("  ratio", theirs / ours, "")


def table():
    for (name, creep), expected in NOISY.items():
        problem = bioecon.load(LOOP).with_parameters(creep=creep)
        replicates = 20_000 if name == "refit" else 100_000
        row = problem.scenarios(only=name, horizon=50, replicates=replicates).table.iloc[0]
        print(name, creep, *(f"{key} {row[key]:.4g}" for key in [*MEASURES, "failed_fits"]))
        # Both sides are samples, so their difference has the larger error.
        gaps = np.abs(row[MEASURES].astype(float) - expected) / (ERRORS * math.sqrt(2))
        agree("  in standard errors", gaps.max(), 3)


def command(*arguments):
    """Its time, and its peak memory in MB. Linux only."""

    def run():
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        _, status, usage = os.wait4(subprocess.Popen([sys.executable, *arguments], **quiet).pid, 0)
        if status:
            raise SystemExit(f"{arguments} failed")
        return usage.ru_maxrss / 1000

    return timed(run)


def tutorial():
    page = (ROOT / "docs/tutorial.md").read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder:
        catches, saved = Path(folder, "catches.csv"), Path(folder, "stock.toml")
        catches.write_text(re.search(r"```csv.*?\n(.*?)```", page, re.S)[1])
        stock = bioecon.load("schaefer").with_catches(catches).with_discount(0.05)
        stock = stock.with_payoff("900*C - 0.2*C^2 - 1500000*C/N")
        stock.with_zones(healthy="0.8*bmsy", critical="0.4*bmsy").assess(peels=0).save(saved)
        show("the bare imports", command("-c", IMPORTS)[0])
        for replicates in (1000, 10_000):
            words = ["scenarios", saved, "--horizon", "50", "--replicates", str(replicates)]
            seconds, megabytes = command("-m", "bioecon", *words)
            show(f"the tutorial's scenarios, {replicates:,} replicates", seconds)
            show("  peak memory", megabytes, "MB")


if __name__ == "__main__":
    for part in (refits, table, tutorial):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
