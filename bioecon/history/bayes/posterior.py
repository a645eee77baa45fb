"""Draws from an assessment's posterior, and the quantities and diagnostics that follow."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bioecon.compile.tape import evaluate
from bioecon.dynamics.replay import Replay
from bioecon.dynamics.scales import scales_of
from bioecon.dynamics.year import CUT
from bioecon.history.bayes import nuts
from bioecon.history.bayes.density import Density
from bioecon.history.bayes.statespace import CV, StateSpace
from bioecon.history.derived import derived_quantities
from bioecon.history.likelihood import HALF_LOG_2PI
from bioecon.model.model import Model
from bioecon.model.shocks import PROCESS_SD

RHAT = 1.01  # chains have converged if every R-hat is below this,
EFFECTIVE = 400  # and every effective sample size is above this
QUANTILES = [0.5, 0.025, 0.975]  # an estimate, and the ends of its interval
SCATTER = 0.5  # the sd of the coordinates of a chain's first point
DISCRETE = ("nadir_year",)  # quantities that are neither interpolated nor judged for convergence


@dataclass(frozen=True)
class Draws:
    """Draws from a posterior. The last axis of each array is the draw, chain after chain."""

    values: dict[str, np.ndarray]  # of each estimated quantity
    states: dict[str, np.ndarray]  # [year, draw], of each state with process error
    errors: dict[str, np.ndarray]  # [year, draw], the process errors of those, in logs
    levels: np.ndarray  # [year, draw], the log abundance at the start of the year
    sighted: list[np.ndarray]  # [year, draw], the log abundance at the time of each index
    raws: np.ndarray  # [quantity, draw], the unbounded form of the `values`
    points: np.ndarray  # [coordinate, draw], as the sampler had them
    log_densities: np.ndarray
    diverged: np.ndarray
    chains: int
    gradients: int  # the number of evaluations that the draws cost

    def by_chain(self, values: np.ndarray) -> np.ndarray:
        """Return `values` [..., draw] as [..., chain, draw]."""
        return values.reshape(*values.shape[:-1], self.chains, -1)

    def then(self, later: "Draws") -> "Draws":
        """Return these draws with each chain continued by one of the `later` chains."""

        def joined(first: Any, second: Any) -> Any:
            if isinstance(first, dict):
                return {name: joined(first[name], second[name]) for name in first}
            if isinstance(first, list):
                return list(map(joined, first, second))
            both = np.concatenate([self.by_chain(first), later.by_chain(second)], axis=-1)
            return both.reshape(*first.shape[:-1], -1)

        names = vars(self).keys() - {"chains", "gradients"}
        arrays = {name: joined(getattr(self, name), getattr(later, name)) for name in names}
        return replace(self, gradients=self.gradients + later.gradients, **arrays)


def drawn(
    density: Density,
    settings: nuts.Settings,
    seed: Sequence[int],
    earlier: np.ndarray | None = None,
    most: float = np.inf,
) -> Draws:
    """Return draws by NUTS. No chain begins once `most` gradients have been used.

    Chains start at evenly spaced draws among the `earlier` raw parameters [quantity, draw], or
    else about the centre of the whitening.
    """
    starts = np.random.default_rng(seed).normal(0, SCATTER, (settings.chains, density.size))
    if earlier is not None:
        picked = np.linspace(0, earlier.shape[1] - 1, settings.chains + 1).astype(int)[1:]
        starts[:, : density.estimated] = earlier[:, picked].T
        starts = density.whitened(starts)
    points, diverged, gradients = nuts.sample(density, starts, settings, seed, most)
    return draws_at(density, points.reshape(-1, density.size), diverged, gradients)


def draws_at(density: Density, points: np.ndarray, diverged: np.ndarray, gradients: int) -> Draws:
    """Return the draws at `points` [draw, coordinate]. `diverged` is [chain, draw]."""
    space = density.space
    buffer = density.buffer
    views: dict[Any, np.ndarray] = {("value", n): buffer.parameters[n] for n in space.priors}
    views |= {("state", name): buffer.states[name] for name in space.errors}
    views |= {("error", name): buffer.process_errors[name] for name in space.errors}
    views |= {"levels": buffer.log_abundance, "raws": buffer.raws}
    views |= {("sighted", k): sighted for k, sighted in enumerate(buffer.sighted)}
    log_densities, recorded = density.record(points, views)
    return Draws(
        values={name: recorded["value", name][0] for name in space.priors},
        states={name: recorded["state", name] for name in space.errors},
        errors={name: recorded["error", name] for name in space.errors},
        levels=recorded["levels"],
        sighted=[recorded["sighted", k] for k in range(len(space.indices))],
        raws=recorded["raws"],
        points=points.T,
        log_densities=log_densities,
        diverged=diverged.ravel(),
        chains=len(diverged),
        gradients=gradients,
    )


@dataclass(frozen=True)
class Posterior:
    """The `draws` from the posterior of a `space`, with what follows from each draw."""

    space: StateSpace
    draws: Draws

    @cached_property
    def batch(self) -> dict[str, np.ndarray]:
        """The draws of each estimated parameter of the model."""
        return {name: self.draws.values[name] for name in self.space.parameters}

    @cached_property
    def model(self) -> Model:
        """The model with each estimated parameter at its median."""
        return self.space.model.with_parameters({n: np.median(v) for n, v in self.batch.items()})

    @cached_property
    def replay(self) -> Replay:
        """The run through the catches that starts each year from each draw's own states."""
        return Replay(self.model, known=self.draws.states)

    @cached_property
    def _nonempty_batch(self) -> dict[str, np.ndarray]:
        """The `batch`, or else a fixed parameter repeated, so that each draw gets a run."""
        if self.batch:
            return self.batch
        process_sd = self.model.parameters[PROCESS_SD.name]
        return {PROCESS_SD.name: np.full(len(self.draws.diverged), process_sd)}

    @cached_property
    def records(self) -> np.ndarray:
        """The abundance, the harvest, and whether that was cut, as [what, year, draw]."""
        equations = self.model.equations
        recorded = [equations.abundance, equations.harvest, CUT]
        return self.replay.run(self._nonempty_batch, recorded=recorded).records

    def final(self) -> dict[str, np.ndarray]:
        """Return each draw's states and lags in the year after the last catch."""
        return self.replay.final(self._nonempty_batch)

    def fitted(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return, for each index, its expected log and that log's sd, each as [year, draw]."""
        values = self.model.values({**self.space.constants, **self.draws.values})
        fits = []
        for index, levels in zip(self.space.indices, self.draws.sighted):
            stated_sd = evaluate(index.stated, values.plus({CV.name: index.cv[:, None]}))
            sd = np.hypot(stated_sd, values[index.sigma]) + np.zeros(levels.shape)
            log_q = np.log(values[index.q]) if index.q else 0
            fits.append((levels + log_q, sd))
        return fits

    @cached_property
    def quantities(self) -> dict[str, np.ndarray]:
        """The draws of each quantity that is reported, named and ordered as the rows of a fit.

        A derived quantity that has the name of a parameter gains an underscore.
        """
        size, harvest, _ = self.records[:, -2]  # in the last year that has a catch
        scales = scales_of(self.model)
        derived = derived_quantities(self.replay, self._nonempty_batch, scales, size, harvest)
        parameters = {name: draws for name, draws in self.batch.items() if name != PROCESS_SD.name}
        quantities = dict(parameters)
        for name, draws in derived.items():
            if np.isfinite(draws).any():
                quantities[f"{name}_" if name in parameters else name] = draws
        for name, draws in self.draws.values.items():
            quantities.setdefault(name, draws)
        if self.space.indices:
            quantities["nll"] = -self.log_likelihood.sum(axis=0)
        return quantities

    @cached_property
    def log_likelihood(self) -> np.ndarray:
        """The normal log likelihood of the log of each survey value, as [observation, draw]."""
        by_index = []
        for index, (logs, sd) in zip(self.space.indices, self.fitted()):
            nll = ((index.logs[:, None] - logs) / sd) ** 2 / 2 + np.log(sd) + HALF_LOG_2PI
            by_index.append(-nll[np.isfinite(index.logs)])
        return np.vstack(by_index)

    @cached_property
    def table(self) -> pd.DataFrame:
        """Each quantity's median, 95% interval, R-hat, and bulk and tail effective sample sizes.

        For those diagnostics, a draw in which the quantity has no value takes the median.
        """
        rows = []
        for name, draws in self.quantities.items():
            if name in DISCRETE:
                median, lower, upper = np.nanquantile(draws, QUANTILES, method="nearest")
                rhat = bulk = tail = np.nan
            else:
                median, lower, upper = np.nanquantile(draws, QUANTILES)
                filled = np.where(np.isfinite(draws), draws, median)
                rhat, bulk, tail = nuts.convergence(self.draws.by_chain(filled))
            rows.append((name, median, lower, upper, bulk, rhat, tail))
        return pd.DataFrame(
            rows, columns=["name", "estimate", "lower", "upper", "ess", "rhat", "ess_tail"]
        )

    @property
    def unconverged(self) -> pd.DataFrame:
        """The rows of the `table` whose R-hat is too high or effective sample size too low."""
        table = self.table
        effective = table[["ess", "ess_tail"]].min(axis=1)
        return table[(table["rhat"] >= RHAT) | (effective <= EFFECTIVE)]
