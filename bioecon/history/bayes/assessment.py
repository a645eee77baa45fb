"""The work behind the `assess` command: a posterior, its tables and its checks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bioecon import limits
from bioecon.history.bayes import checks
from bioecon.history.bayes.density import Density
from bioecon.history.bayes.posterior import Posterior
from bioecon.history.bayes.statespace import state_space
from bioecon.history.bayes.tries import posterior
from bioecon.history.derived import HighStock, high_stock
from bioecon.history.priors import Stated, as_texts, names_to_estimate, read_priors
from bioecon.history.retrospective import mohns_rho
from bioecon.history.saved import SAVED_DRAWS, Estimates
from bioecon.model.expression import Text
from bioecon.model.model import Model
from bioecon.model.shocks import PROCESS_SD


@dataclass(frozen=True)
class Assessed:
    """A sample of the posterior, with the tables that describe and check it."""

    posterior: Posterior
    table: pd.DataFrame  # a row for each parameter and derived quantity
    details: Mapping[str, pd.DataFrame]
    peels: int  # as many as were asked for; the surveys may allow fewer
    seed: int
    high_stock: HighStock | None
    shortfall_share: float  # the share of the draws in which the stock cannot supply some catch

    def estimates(self) -> Estimates:
        """Return what is to be saved: evenly spaced draws, each with its last stock."""
        posterior = self.posterior
        space = posterior.space
        count = len(posterior.draws.diverged)
        kept = np.linspace(0, count - 1, min(SAVED_DRAWS, count)).astype(int)
        parameters = {name: values[kept] for name, values in posterior.batch.items()}
        draws = pd.DataFrame(parameters, index=range(len(kept)))
        priors: Stated = {**space.priors, **space.constants}
        priors.setdefault(PROCESS_SD.name, posterior.model.parameters[PROCESS_SD.name])
        sections = {
            "fit": {"estimate": [name for name in space.parameters if name != PROCESS_SD.name]},
            "priors": as_texts(priors),
        }
        finals = {name: values[kept] for name, values in posterior.final().items()}
        sampled: dict[str, Any] = {**space.constants, **posterior.draws.values}

        def kept_draws(name: str | None) -> list[float]:
            """Return the draws of `name`. An absolute survey's catchability has none, and is 1."""
            return np.broadcast_to(sampled[name] if name else 1.0, count)[kept].tolist()

        surveys = {
            index.survey: {"q": kept_draws(index.q), "sigma": kept_draws(index.sigma)}
            for index in space.indices
        }
        return Estimates(posterior.model, draws, "assess", self.seed, sections, finals, surveys)


def assess(
    model: Model,
    estimate: Sequence[str] | str,
    priors: Mapping[str, Text] | None,
    draws: int,
    peels: int,
    seed: int,
) -> Assessed:
    """Sample the posterior of the state-space model, and run its checks and its retrospective."""
    draws = limits.count("`draws`", draws, limits.CHAIN_DRAWS, least=100)
    seed = limits.seed(seed)
    peels = limits.count("`peels`", peels, limits.PEELS, least=0)
    model.need_history()
    stated = read_priors(model, priors)
    density = Density(state_space(model, names_to_estimate(model, estimate, stated), stated))
    sample = posterior(density, draws, seed)
    details = {
        "priors": checks.against_priors(sample),
        "trajectory": checks.trajectory(sample),
        "residuals": checks.residuals(sample),
        "process_errors": checks.process_errors(sample),
        "draws": pd.DataFrame(sample.quantities),
    }
    retrospective, hindcast = checks.retrospective(sample, density, peels, seed)
    details["retrospective"] = retrospective
    details["hindcast"] = hindcast
    details["checks"] = checks.summary(sample, details)
    if "bmsy" in sample.quantities:
        details["kobe"] = checks.quadrants(sample)
    table = sample.table.drop(columns="ess_tail")
    if len(retrospective):
        rho = mohns_rho(retrospective, details["trajectory"])
        table.loc[len(table)] = {"name": "mohns_rho", "estimate": rho}
    stock = details["trajectory"].set_index("year")["abundance"]
    peak = high_stock(sample.model, sample.batch, stock)
    return Assessed(sample, table, details, peels, seed, peak, checks.shortfall_share(sample))
