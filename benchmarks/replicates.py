"""100,000 replicates beside a cache-blocked NumPy loop, and the memory of a million."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from timing import agree, peak_megabytes, show, timed

import bioecon
import bioecon.results.scenarios

YEARS, BLOCK = 512, 8192
PROBLEM = """
extends = "schaefer"
[scenarios.rate]
rule = { C = "0.15*N" }
[risk]
shocks = { N = "lognormal(1, 0.1)" }
"""


def with_numpy(count: int) -> np.ndarray:
    """The mean harvest, lowest stock and final stock, with the same tallies kept."""
    random, totals = np.random.default_rng(1), np.zeros(3)
    for first in range(0, count, BLOCK):
        size = min(BLOCK, count - first)
        stock = np.full(size, 1e4)
        lowest, taken, healthy, shock = stock.copy(), np.zeros(size), np.zeros(size), np.empty(size)
        for _ in range(YEARS):
            catch = 0.15 * stock
            taken += catch
            random.standard_normal(out=shock)
            shock *= 0.1
            stock *= 1.3 - 3e-5 * stock
            stock -= catch
            stock *= np.exp(shock, out=shock)
            np.minimum(lowest, stock, out=lowest)
            healthy += stock >= 7000
        totals += taken.sum() / YEARS, lowest.sum(), stock.sum()
    return totals / count


def with_bioecon(count: int) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "stock.toml")
        path.write_text(PROBLEM)
        table = bioecon.load(path).scenarios(horizon=YEARS, replicates=count).table
    return table[["mean_harvest", "lowest", "final"]].to_numpy()[0]


def in_new_process(case: str) -> float:
    return float(
        subprocess.run([sys.executable, __file__, case], capture_output=True, check=True).stdout
    )


def main() -> None:
    # In turns, since the machine's speed drifts; and afresh, so that compiling is counted.
    pairs = [(in_new_process("time"), timed(lambda: with_numpy(100_000))[0]) for _ in range(5)]
    ours, peer = np.median(pairs, axis=0)
    found, expected = with_bioecon(100_000), with_numpy(100_000)
    show("100,000 replicates of 512 years: bioecon, compiling included", ours)
    show("  NumPy loop", peer)
    show("  ratio", ours / peer, "")
    agree("  means, on different random numbers", np.abs(found / expected - 1).max(), 0.01)
    for case, label in (("one", "one rule, 512 years"), ("seal", "the 8 harp seal scenarios")):
        show(f"1,000,000 replicates, {label}: peak memory", in_new_process(case), "MB")


if __name__ == "__main__":
    if sys.argv[1:] == ["time"]:
        bioecon.load("log-utility").equilibria()  # so that imports are not timed
        print(timed(lambda: with_bioecon(100_000))[0])
    elif sys.argv[1:] == ["one"]:
        with_bioecon(1_000_000)
        print(peak_megabytes())
    elif sys.argv[1:] == ["seal"]:
        bioecon.load("harp-seal").scenarios(replicates=1_000_000)
        print(peak_megabytes())
    else:
        main()
