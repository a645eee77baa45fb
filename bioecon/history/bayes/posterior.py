"""Draws from the posterior, and what follows from each."""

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

RHAT, EFFECTIVE = 1.01, 400  # the most and the least that are accepted
SCATTER = 0.5  # the sd of the coordinates of a chain's first point
UNJUDGED = ("nadir_year",)  # a year is no continuous quantity


@dataclass(frozen=True)
class Draws:
    """The last axis of each array is the draw, chain after chain."""

    values: dict[str, np.ndarray]  # of what is estimated
    states: dict[str, np.ndarray]  # [year, draw], of those with process error
    errors: dict[str, np.ndarray]  # likewise, in logs
    levels: np.ndarray  # the log abundance
    sighted: list[np.ndarray]  # the same at the time of each index
    raws: np.ndarray  # [coordinate, draw]
    points: np.ndarray  # the same, as the sampler had them
    heights: np.ndarray  # the log density
    diverged: np.ndarray
    chains: int
    gradients: int

    def by_chain(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(*values.shape[:-1], self.chains, -1)

    def then(self, later: "Draws") -> "Draws":
        """With each chain continued by one of the `later` ones."""

        def joined(first: Any, second: Any) -> Any:
            if isinstance(first, dict):
                return {name: joined(first[name], second[name]) for name in first}
            if isinstance(first, list):
                return [*map(joined, first, second)]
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
    """Chains start at some `earlier` draws' `raws`, or else about the centre."""
    starts = np.random.default_rng(seed).normal(0, SCATTER, (settings.chains, density.size))
    if earlier is not None:
        picked = np.linspace(0, earlier.shape[1] - 1, settings.chains + 1).astype(int)[1:]
        starts[:, : density.count] = earlier[:, picked].T
        starts = density.whitened(starts)
    points, diverged, gradients = nuts.sample(density, starts, settings, seed, most)
    return draws_at(density, points.reshape(-1, density.size), diverged, gradients)


def draws_at(density: Density, points: np.ndarray, diverged: np.ndarray, gradients: int) -> Draws:
    """From `points` [draw, coordinate], and whether each `diverged`, as [chain, draw]."""
    space = density.space
    views = [density[f"value {name}"] for name in space.priors]
    views += [density.opening(name) for name in space.errors]
    views += [density.by_year(f"error {name}") for name in space.errors]
    views += [density.by_year("log abundance"), density["mixing"][: density.count, -1]]
    views += [density.by_year(f"sighted {k}") for k in range(len(space.indices))]
    rows = np.empty((len(points), sum(map(len, views))))
    heights = np.empty(len(points))
    for k, point in enumerate(points):
        heights[k], _ = density(point)
        np.concatenate(views, out=rows[k])
    parts = iter(np.split(rows.T, np.cumsum([len(view) for view in views])[:-1]))
    values = {name: next(parts)[0] for name in space.priors}
    states, errors = ({name: next(parts) for name in space.errors} for _ in range(2))
    levels, raws, *sighted = parts
    return Draws(
        values=values,
        states=states,
        errors=errors,
        levels=levels,
        sighted=sighted,
        raws=raws,
        points=points.T,
        heights=heights,
        diverged=diverged.ravel(),
        chains=len(diverged),
        gradients=gradients,
    )


@dataclass(frozen=True)
class Posterior:
    space: StateSpace
    draws: Draws

    @cached_property
    def batch(self) -> dict[str, np.ndarray]:
        return {name: self.draws.values[name] for name in self.space.parameters}

    @cached_property
    def model(self) -> Model:
        """At the median of each parameter."""
        return self.space.model.with_parameters({n: np.median(v) for n, v in self.batch.items()})

    @cached_property
    def replay(self) -> Replay:
        return Replay(self.model, known=self.draws.states)

    @cached_property
    def _each(self) -> dict[str, np.ndarray]:
        return self.batch or {
            PROCESS_SD.name: np.full(
                len(self.draws.diverged), self.model.parameters[PROCESS_SD.name]
            )
        }

    @cached_property
    def records(self) -> np.ndarray:
        """The abundance, the harvest, and whether that was cut, as [what, year, draw]."""
        equations = self.model.equations
        return self.replay.run(
            self._each, recorded=[equations.abundance, equations.harvest, CUT]
        ).records

    def final(self) -> dict[str, np.ndarray]:
        return self.replay.final(self._each)

    def fitted(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each index, the log that it should show and that log's sd, as [year, draw]."""
        values = self.model.values({**self.space.constants, **self.draws.values})
        found = []
        for index, levels in zip(self.space.indices, self.draws.sighted):
            stated = evaluate(index.stated, values.plus({CV.name: index.cv[:, None]}))
            sd = np.hypot(stated, values[index.sigma]) + np.zeros(levels.shape)
            found.append((levels + (np.log(values[index.q]) if index.q else 0), sd))
        return found

    @cached_property
    def quantities(self) -> dict[str, np.ndarray]:
        """As the rows of a fit."""
        size, harvest, _ = self.records[:, -2]
        derived = derived_quantities(self.replay, self._each, scales_of(self.model), size, harvest)
        own = {name: values for name, values in self.batch.items() if name != PROCESS_SD.name}
        found = own | {
            name + "_" * (name in own): v for name, v in derived.items() if np.isfinite(v).any()
        }
        found |= {name: values for name, values in self.draws.values.items() if name not in found}
        if self.space.indices:
            found["nll"] = -self.log_likelihood.sum(axis=0)
        return found

    @cached_property
    def log_likelihood(self) -> np.ndarray:
        """Of the log of each survey value, as [observation, draw]."""
        parts = []
        for index, (logs, sd) in zip(self.space.indices, self.fitted()):
            terms = ((index.logs[:, None] - logs) / sd) ** 2 / 2 + np.log(sd) + HALF_LOG_2PI
            parts.append(-terms[np.isfinite(index.logs)])
        return np.vstack(parts)

    @cached_property
    def table(self) -> pd.DataFrame:
        rows = []
        for name, values in self.quantities.items():
            ends = np.nanquantile(
                values, [0.5, 0.025, 0.975], method="nearest" if name in UNJUDGED else "linear"
            )
            known = self.draws.by_chain(np.where(np.isfinite(values), values, ends[0]))
            rhat, bulk, tail = (np.nan,) * 3 if name in UNJUDGED else nuts.convergence(known)
            rows.append((name, *ends, bulk, rhat, tail))
        return pd.DataFrame(
            rows, columns=["name", "estimate", "lower", "upper", "ess", "rhat", "ess_tail"]
        )

    @property
    def unconverged(self) -> pd.DataFrame:
        table = self.table
        return table[
            (table["rhat"] >= RHAT) | (table[["ess", "ess_tail"]].min(axis=1) <= EFFECTIVE)
        ]
