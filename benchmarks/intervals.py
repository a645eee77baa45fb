"""How often `assess`, with its default priors, holds the truth. All data here are synthetic.

It takes the first seed, and the one after the last. Seeds below 200 were seen while the default
priors were chosen, so the usual run leaves them out.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bioecon

TESTS = str(Path(__file__).parents[1] / "tests")


def trial(process_sd: float, seed: int) -> dict[str, float]:
    sys.path[:] = [TESTS, *(path for path in sys.path if path != TESTS)]
    from synthetic import noisy_fishery

    data, truth = noisy_fishery(process_sd, seed)
    found = {"process_sd": process_sd, "failed": 0.0}
    try:
        rows = bioecon.load("schaefer").with_catches(data).assess(peels=0).table.set_index("name")
    except bioecon.SolveError:
        return found | {"failed": 1.0, "final held": 0.0, "msy held": 0.0}
    for name in ("final", "msy"):
        lower, upper = rows.loc[name, ["lower", "upper"]]
        found |= {f"{name} held": lower <= truth[name] <= upper, f"{name} width": upper / lower}
    return found


if __name__ == "__main__":
    seeds = range(*map(int, sys.argv[1:] or (200, 400)))
    tasks = (delayed(trial)(sd, seed) for seed in seeds for sd in (0, 0.1, 0.2))
    trials = pd.DataFrame(Parallel(-1, verbose=1)(tasks)).astype(float)
    ways = {name: np.nanmedian if "width" in name else np.mean for name in trials.columns[1:]}
    print("Shares of the stocks, and the median of upper over lower:")
    print(
        trials.groupby("process_sd").agg({n: lambda v, way=way: way(v) for n, way in ways.items()})
    )
