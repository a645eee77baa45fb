"""`assess` beside JAGS, which must be on the path, and the cost of a longer series.

The stock is synthetic. Both sides have the same priors, which are like JABBA's.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import nutpie  # noqa: F401  imports are not timed
from timing import agree, show, timed

import bioecon
from bioecon.history.bayes.nuts import convergence

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from synthetic import noisy_fishery

DATA, TRUTH = noisy_fishery(0.1, 0)
SIZE, JUDGED = (
    round(8 * DATA["catch"].max()),
    ["r", "K", "q", "process_sd", "sigma", "msy", "final"],
)
PRIORS = {"r": "lognormal(0.3, 0.5)", "K": f"lognormal({SIZE}, 0.8)", "q": "loguniform(1e-5, 10)"}
PRIORS |= {"process_sd^2": "invgamma(4, 0.04)", "sigma^2": "invgamma(2, 0.03)"}
MODEL = f"""model {{
  r ~ dlnorm(log(0.3), 4)
  K ~ dlnorm(log({SIZE}), 1/0.64)
  logq ~ dunif(log(1.0E-5), log(10))
  process ~ dgamma(4, 0.04)
  observation ~ dgamma(2, 0.03)
  P[1] ~ dlnorm(0, process)
  for (t in 1:{len(DATA)}) {{
    P[t + 1] ~ dlnorm(log(max(P[t] + r*P[t]*(1 - P[t]) - C[t]/K, 0.001)), process)
    I[t] ~ dlnorm(logq + log(K*P[t]), observation)
  }}
  out <- c(r, K, exp(logq), 1/sqrt(process), 1/sqrt(observation), r*K/4, K*P[{len(DATA) + 1}])
}}"""


def with_jags() -> tuple[float, np.ndarray]:
    """CPU seconds, and draws as [quantity, chain, draw]."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model").write_text(MODEL)
        vectors = (
            f"{n} <- c({', '.join(map(repr, DATA[c]))})" for n, c in (("C", "catch"), ("I", "cpue"))
        )
        (folder / "data").write_text("\n".join(vectors))
        script = ['model in "model"', 'data in "data"', "compile, nchains(4)"]
        for chain in range(1, 5):
            start = (
                f'.RNG.name <- "base::Mersenne-Twister"\n.RNG.seed <- {chain}\nK <- '
                f"{SIZE}\nr <- 0.4"
            )
            (folder / f"start{chain}").write_text(start)
            script.append(f'parameters in "start{chain}", chain({chain})')
        script += ["initialize", "update 5000", "monitor out, thin(10)", "update 50000", "coda *"]
        (folder / "script").write_text("\n".join(script))
        before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
        subprocess.run(["jags", "script"], cwd=folder, check=True, capture_output=True)
        seconds = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before
        chains = [
            np.loadtxt(folder / f"CODAchain{k}.txt")[:, 1].reshape(len(JUDGED), -1)
            for k in range(1, 5)
        ]
    return seconds, np.stack(chains, axis=1)


def whole_command(years: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        noisy_fishery(0.1, 0, years)[0].to_csv(file := Path(folder, "stock.csv"), index=False)
        command = [sys.executable, "-m", "bioecon", "assess", "schaefer", "--catch", file]
        return timed(lambda: subprocess.run(command, check=True, capture_output=True))[0]


def main() -> None:
    convergence(np.arange(16.0).reshape(2, 8))
    began = time.process_time()
    draws = bioecon.load("schaefer").with_catches(DATA).assess(priors=PRIORS, peels=0).posterior
    ours = time.process_time() - began, np.array([draws[name] for name in JUDGED])
    peer, rates = with_jags(), []
    for label, (seconds, chains) in (("bioecon", ours), ("JAGS", peer)):
        rates.append(min(convergence(one)[1] for one in chains) / seconds)
        show(f"Least effective draws per CPU second: {label}", rates[-1], "")
    show("  bioecon over JAGS", rates[0] / rates[1], "")
    agree(
        "  medians",
        np.abs(np.median(ours[1], axis=(1, 2)) / np.median(peer[1], axis=(1, 2)) - 1).max(),
        0.05,
    )
    short, long = whole_command(30), whole_command(300)
    show("The whole command, 30 years", short)
    show("  300 years, times as long", long / short, "")


if __name__ == "__main__":
    main()
