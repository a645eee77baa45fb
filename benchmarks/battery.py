"""Optima and verdicts on random problems, against brute force. It takes a range of seeds."""

import sys
from collections import Counter
from pathlib import Path

from joblib import Parallel, delayed
from timing import timed

import bioecon

TESTS = str(Path(__file__).parents[1] / "tests")


def run(seed):
    sys.path[:] = [TESTS, *(path for path in sys.path if path != TESTS)]
    from battery import faults, random_case

    def checked():
        try:
            return faults(case)
        except bioecon.BioeconError as error:
            return [f"error: {error}"], 0

    case = random_case(seed)
    seconds, (found, proofs) = timed(checked)
    return seed, case.kind, found + [f"slow: {seconds:.0f} s"] * (seconds > 30), proofs, seconds


if __name__ == "__main__":
    seeds, counts, longest = range(*map(int, sys.argv[1:] or (0, 512))), Counter(), 0
    for seed, kind, found, proofs, seconds in Parallel(-1, return_as="generator")(
        map(delayed(run), seeds)
    ):
        counts.update({"problems": 1, "proofs": proofs} | {f.partition(":")[0]: 1 for f in found})
        longest = max(longest, seconds)
        for fault in found:
            print(seed, kind, fault, flush=True)
    print(dict(counts), f"longest {longest:.0f} s")
